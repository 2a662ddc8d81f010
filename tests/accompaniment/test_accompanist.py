from dataclasses import replace

import numpy as np
import pytest
import torch
from sounds import RATE, noise, play

from torchbow import io
from torchbow.accompaniment import Accompanist, BeatController, Degrees, extract_expression, written_expression
from torchbow.accompaniment.extraction import natural_observation
from torchbow.accompaniment.recorded import hear_audio, hear_notes, performed, play_along
from torchbow.alignment import AudioFollower, MidiFollower, ScoreMismatch
from torchbow.music import Notes, Score

TUNE = [72, 74, 76, 79, 77, 74, 71, 72, 81, 79, 79, 76, 78, 75, 73, 70, 83, 80, 82, 77, 75, 72, 69, 76]
SOLO = Score.from_notes(Notes.from_rows((k / 2, (k + 1) / 2, pitch) for k, pitch in enumerate(TUNE)))
PART = Score.from_notes(Notes.from_rows((k / 4, (k + 1) / 4, 40 + 5 * k % 17) for k in range(48)))
LENGTHS = 0.5 + 0.1 * np.sin(np.arange(25) / 3) + 0.5 * (np.arange(25) == 11)
RUBATO, EVEN = 1 + np.r_[0, LENGTHS.cumsum()], 1 + 0.5 * np.arange(26)


def timed(score, beat_times, swing=0.0):
    def at(beats):
        return torch.tensor(np.interp(beats + swing * (beats % 1 == 0.5), np.arange(len(beat_times)), beat_times))

    return replace(
        score.notes,
        onsets=at(score.beats),
        offsets=at(score.end_beats) - 0.03,
        velocities=40 + torch.arange(len(score)),
    )


def accompany(played, expression=None, solo=SOLO, **options):
    accompanist = Accompanist(solo, expression or written_expression(PART), **options)
    return performed(play_along(accompanist, hear_notes(MidiFollower(solo), played)))


@pytest.fixture(scope="module")
def human():
    played = timed(PART, RUBATO, swing=0.1)
    return played, extract_expression(played, PART, pedal=torch.tensor([[2.0, 127], [4.0, 0]]).double())


def test_extraction_finds_the_three_kinds_despite_slips(human):
    rows = human[0].rows()
    expression = extract_expression(Notes.from_rows([*rows[:7], *rows[8:], (3.0, 3.1, 90, 50)]), PART)
    assert expression.beat_times[:24].numpy() == pytest.approx(RUBATO[:24])
    assert expression.outliers.nonzero().flatten().tolist() == [11]
    assert expression.local_lengths[2:21].numpy() == pytest.approx(0.5 * (np.arange(2, 21) == 11), abs=0.02)
    assert (expression.notes.onsets[1::2] % 1).median() == pytest.approx(0.6)
    with pytest.raises(ScoreMismatch):
        extract_expression(timed(SOLO, EVEN), PART)


def test_the_observation_filters_add_up_to_the_signal():
    values, weights = torch.randn(30).double(), [1, 8, 28, 56, 70, 56, 28, 8, 1]
    assert torch.allclose(
        sum(w * natural_observation(values, degree=m) for m, w in enumerate(weights))[:-4], values[4:]
    )


@pytest.mark.parametrize("method", ["default", "paper"])
def test_full_expression_gives_back_the_accompanist(human, method):
    notes, pedal = accompany(timed(SOLO, RUBATO), human[1], method=method, latency=0.05)
    assert notes.onsets[1:].numpy() == pytest.approx(human[0].onsets[1:].numpy(), abs=0.006)
    assert torch.equal(notes.velocities, human[0].velocities)
    assert pedal.numpy() == pytest.approx(np.array([[2, 127], [4, 0]]), abs=0.006)


def test_expression_grows_steadily_from_even_playing(human):
    takes = [accompany(timed(SOLO, EVEN), human[1], degrees=Degrees(1, x, x, x))[0] for x in (0, 0.25, 0.5, 0.75, 1)]
    unevenness = [float(notes.onsets.diff().std()) for notes in takes]
    assert unevenness == pytest.approx(np.linspace(0, unevenness[-1], 5), abs=0.006)
    assert unevenness[-1] > 0.07


def test_it_starts_with_the_soloist_follows_and_waits():
    times = 4 + np.r_[0, (0.62 - 0.005 * np.arange(25) + 3 * (np.arange(25) == 11)).cumsum()]
    notes, _ = accompany(timed(SOLO, times), solo=replace(SOLO, fermatas=(12.0,)), latency=0.05)
    assert np.abs(notes.onsets[::2].numpy() - times[:24])[3:].max() < 0.056
    assert notes.onsets[0] == pytest.approx(4.05)
    unmarked, _ = accompany(timed(SOLO, times), latency=0.05)
    assert (unmarked.onsets < times[12]).sum() <= 25


def test_it_plays_an_introduction_and_through_rests_and_wrong_notes():
    kept = torch.tensor([k for k in range(4, 24) if not 10 <= k < 16])
    played = timed(SOLO, EVEN - 1)[kept]
    played.pitches[[3, 9]] += 1
    assert accompany(played, solo=SOLO[kept])[0].onsets.numpy() == pytest.approx(np.arange(48) / 4, abs=0.006)


@pytest.mark.parametrize("order", [[*range(8), *range(15, 24)], [*range(14), *range(2, 24)]], ids=["skip", "repeat"])
@pytest.mark.parametrize("medium", ["midi", "audio"])
def test_the_followers_find_their_place_again(order, medium):
    rows = [(0.5 + k / 2, 0.97 + k / 2, TUNE[chord]) for k, chord in enumerate(order)]
    hearing = (
        hear_notes(MidiFollower(SOLO), Notes.from_rows(rows))
        if medium == "midi"
        else hear_audio(AudioFollower(SOLO), play(rows))
    )
    arrivals = [arrival for _, arrival in hearing if arrival]
    assert [arrival.chord for arrival in arrivals[-5:]] == order[-5:]
    assert [arrival.time for arrival in arrivals[-5:]] == pytest.approx([row[0] for row in rows[-5:]], abs=0.03)


@pytest.mark.parametrize("tuning", [0, -1])
def test_the_audio_follower_keeps_its_delay_over_a_wrong_note_and_at_baroque_pitch(tuning):
    rows = np.array(timed(SOLO, RUBATO).rows())[:, :3] + np.outer(tuning + 3 * (np.arange(24) == 5), [0, 0, 1])
    heard = [
        (now, arrival) for now, arrival in hear_audio(AudioFollower(SOLO), 1e-3 * play(rows, vibrato=0.2)) if arrival
    ]
    delays = np.array([now - rows[arrival.chord, 0] for now, arrival in heard])
    assert len(heard) >= 23
    assert delays.min() > 0
    assert np.percentile(delays, 90) < AudioFollower.delay


def test_a_fading_fermata_is_not_put_down_to_a_part_that_was_never_heard():
    pitches = 62, 64, 65, 67, 69, 70, 69, 67, 70, 70, 70, 65
    solo = Score.from_notes(Notes.from_rows((k / 2, (k + 1) / 2, pitch) for k, pitch in enumerate(pitches)))
    part = Score.from_notes(Notes.from_rows([(0, 4, 48), (4, 6, 67)]))
    rows = [(0.3 + k / 2 + 1.5 * (k > 7), 0.77 + k / 2 + 1.5 * (k > 6), pitch) for k, pitch in enumerate(pitches)]
    audio = play(rows)
    audio[round(4.3 * RATE) : round(5.8 * RATE)] *= torch.logspace(0, -3, round(1.5 * RATE))
    arrivals = AudioFollower(solo, accompaniment=part).steps_through((audio + 1e-3 * noise(len(audio))).numpy())
    assert [arrival.chord for arrival in arrivals if arrival] == list(range(12))


def test_no_note_depends_on_what_was_not_yet_heard(human):
    played = timed(SOLO, EVEN + 0.04 * np.random.default_rng(0).normal(size=26))
    plain = accompany(played, human[1], latency=0.2)[0]
    for cut in played.onsets[3::4].tolist():
        other = accompany(replace(played, onsets=played.onsets + 0.3 * (played.onsets >= cut)), human[1], latency=0.2)[
            0
        ]
        assert torch.equal(plain.onsets[plain.onsets < cut + 0.194], other.onsets[other.onsets < cut + 0.194])


def test_the_controller_is_eq_4_and_its_coefficients_come_back():
    solo, lengths, zeros = (
        (0.5 + 0.05 * torch.randn(3, 40)).double().cumsum(-1),
        torch.full((40,), 0.5).double(),
        torch.zeros(40),
    )
    times, length, change = [solo[:, 0]], 0.5, 0
    for beat in range(39):
        change = 0.3 * (solo[:, beat] - times[-1]) - 0.5 * change
        length = length + change
        times.append(times[-1] + length)
    times = torch.stack(times, 1)
    assert torch.allclose(BeatController(alpha=0.3, beta=-0.5)(solo, lengths, zeros), times, atol=1e-5)
    regressed, descended = BeatController().regress(solo, times), BeatController(alpha=0.4, beta=-0.4)
    optimiser = torch.optim.LBFGS(descended.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        error = (descended(solo, lengths, zeros) - times).square().mean()
        error.backward()
        return error

    optimiser.step(loss)
    assert [p.item() for c in (regressed, descended) for p in c.parameters()] == pytest.approx(
        [0.3, -0.5] * 2, abs=0.01
    )


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "Beat;Independence;tempo\r\n0;;0,5\r\n2;1;\r\n"),
        ("a.YAML", "Tempo: 0.5\nbeats:\n  2: {independence: 1}"),
    ],
)
def test_degrees_for_each_beat_from_a_file(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode("utf-16"))
    assert [x.tolist() for x in io.load_degrees(tmp_path / name).each_beat(torch.zeros(4))] == [
        [0, 0, 1, 1],
        [0.5] * 4,
        [1] * 4,
        [1] * 4,
    ]
    (tmp_path / name).write_text(text.replace("1", "7"))
    with pytest.raises(io.FileError, match="independence to 7"):
        io.load_degrees(tmp_path / name)
