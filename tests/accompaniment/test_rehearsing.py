import numpy as np
import pytest
import torch
from engraving import CLOSE, document, notations, note
from sounds import RATE, play

from torchbow import io
from torchbow.accompaniment import Accompanist, written_expression
from torchbow.accompaniment.recorded import hear_audio, hear_notes, performed, play_along
from torchbow.alignment import AudioFollower, MidiFollower
from torchbow.music import Notes, Score
from torchbow.synth.realtime.piano import LivePiano

WORK = 62 + np.random.default_rng(0).integers(1, 8, 4000).cumsum() % 17
TUNE = WORK[:24]
MEDIA = pytest.mark.parametrize("medium", ["midi", "audio"])


def rows(pitches, start=0.5, length=0.3):
    onsets = start + length * np.arange(len(pitches))
    return np.c_[onsets, onsets + length, pitches]


def score_of(*parts):
    return Score.from_notes(Notes.from_rows(np.concatenate(parts)))


def hearing(medium, score, played, **options):
    if medium == "midi":
        return hear_notes(MidiFollower(score, **options), Notes.from_rows(played))
    return hear_audio(AudioFollower(score, **options), play(played).float())


def chords(*arguments, **options):
    return [arrival.chord for _, arrival in hearing(*arguments, **options) if arrival]


def loaded(tmp_path, bars):
    (tmp_path / "a.xml").write_text(document(bars))
    return io.load_score(tmp_path / "a.xml")


@MEDIA
@pytest.mark.parametrize("taken", [True, False])
def test_a_repeat_is_the_soloists_choice(tmp_path, medium, taken):
    bars = [
        "".join(note(int(pitch), 1) for pitch in bar) + CLOSE * (k == 2) for k, bar in enumerate(TUNE.reshape(6, 4))
    ]
    found = chords(medium, loaded(tmp_path, bars), rows(np.r_[TUNE[: 12 * taken], TUNE]), bpm=200)
    assert found == [*range(24 if taken else 12), *range(24, 36)]


@MEDIA
def test_a_trill_is_one_note(tmp_path, medium):
    trill = note(74, 4, notations("<ornaments><trill-mark/></ornaments>"))
    score = loaded(tmp_path, ["".join(note(pitch, 1) for pitch in (67, 69, 71, 72)), trill, note(76, 2) + note(79, 2)])
    played = np.r_[rows([67, 69, 71, 72], 0.5, 0.5), rows([74, 76] * 9 + [74], 2.5, 2 / 19), rows([76, 79], 4.5, 1)]
    times = [arrival.time for _, arrival in hearing(medium, score, played) if arrival]
    assert times == pytest.approx([0.5, 1, 1.5, 2, 2.5, 4.5, 5.5], abs=0.05)


@MEDIA
def test_after_a_stop_the_soloist_is_found_far_away(medium):
    played = np.r_[rows(WORK[:10]), rows(WORK[3000:3020], 6)]
    assert chords(medium, score_of(rows(WORK)), played)[-8:] == list(range(3012, 3020))


@MEDIA
def test_a_jump_into_a_passage_that_is_written_twice_goes_to_the_nearer(medium):
    work = np.r_[WORK[:200], np.tile(WORK[200:260], 2)]
    played = np.r_[rows(work[:10]), rows(work[210:230], 6)]
    assert chords(medium, score_of(rows(work)), played)[-8:] == list(range(222, 230))


@pytest.mark.parametrize("tuning", [0.31, -0.48, -1, 1.2])
def test_double_stops_at_any_tuning_on_a_long_score(tuning):
    played = np.r_[rows(TUNE + tuning), rows(TUNE - 8 + tuning)]
    assert chords("audio", score_of(rows(WORK), rows(WORK - 8)), played)[-20:] == list(range(4, 24))


def test_a_block_gives_what_its_steps_give():
    audio, follower = play(rows(TUNE[:8] + 0.3)).float(), AudioFollower(score_of(rows(TUNE)))
    stepped = [follower.step(hop.numpy()) for hop in audio.unfold(0, 160, 160)]
    assert stepped == [arrival for _, arrival in hear_audio(AudioFollower(score_of(rows(TUNE))), audio)]


def test_its_own_sound_is_not_taken_for_the_soloist():
    """The accompaniment doubles the tune, and goes on for three notes after the soloist has stopped."""
    follower, played = AudioFollower(score_of(rows(TUNE))), rows(TUNE[:9])
    for onset, offset, pitch in played[6:]:
        follower.expect(onset, int(pitch), True)
        follower.expect(offset, int(pitch), False)
    assert [arrival.chord for _, arrival in hear_audio(follower, play(played).float()) if arrival] == list(range(6))


def test_it_says_when_it_is_lost():
    follower = AudioFollower(score_of(rows(TUNE)))
    states = [follower.lost for _ in hear_audio(follower, play(rows(np.r_[TUNE[:8], TUNE[:14] % 5 + 47])).float())]
    assert not any(states[:300]) and states[700]


def test_rehearsal_teaches_tempo_and_breaths():
    solo, part = score_of(rows(TUNE, 0, 0.5)), score_of(rows(TUNE - 24, 0, 0.5))
    manner, random = 0.5 + 0.08 * np.sin(np.arange(24)) + 0.15 * (np.arange(24) % 8 == 7), np.random.default_rng(0)
    takes = [1 + np.cumsum(manner * pace) + random.normal(0, 0.01, 24) for pace in (0.95, 1.05, 1)]
    *earlier, today = (Notes.from_rows(np.c_[times, times + 0.3, TUNE]) for times in takes)

    def asynchrony(rehearsals):
        accompanist = Accompanist(solo, written_expression(part), latency=0.05, rehearsals=rehearsals)
        notes, _ = performed(play_along(accompanist, hear_notes(MidiFollower(solo), today)))
        return (notes.onsets - today.onsets).abs().mean()

    assert asynchrony(earlier) < 0.5 * asynchrony([])


def test_what_lies_before_the_entry_is_played_at_the_given_tempo():
    solo, part = score_of(rows(TUNE[:8], 4, 0.5)), score_of(rows(TUNE[:16] - 24, 0, 0.5))
    accompanist = Accompanist(solo, written_expression(part), bpm=60, start=4)
    notes, _ = performed(play_along(accompanist, hearing("midi", solo, rows(TUNE[:8], 4, 1), bpm=60, start=4)))
    assert notes.pitches.tolist() == (TUNE[4:16] - 24).tolist()
    assert notes.onsets.numpy() == pytest.approx(np.arange(12), abs=0.01)


def test_the_live_piano_is_exact_in_any_blocks_and_has_a_pedal():
    def rendered(block, pedal):
        piano = LivePiano([60], RATE)
        for event in ((0.0, "pedal", 0, pedal), (0.1, "on", 60, 100), (0.3, "off", 60, 0)):
            piano.play(*event)
        return torch.tensor(np.concatenate([piano.render(k / RATE, block) for k in range(0, RATE // 2 + 3200, block)]))

    dry, pedalled = rendered(160, 0), rendered(160, 127)
    assert torch.allclose(dry[:8000], rendered(700, 0)[:8000], atol=1e-6)
    assert dry.nonzero()[0] == pytest.approx(0.1 * RATE, abs=1)
    assert dry[9000:].std() < 0.02 * pedalled[9000:].std()


@pytest.mark.parametrize(("first", "later"), [(0.6, 0.2), (-0.6, -0.2), (0, 1), (1, -1)])
def test_the_tuning_may_drift_or_jump_at_any_time(first, later):
    tuning = np.where(np.arange(60) < 12, first, later)
    found = chords("audio", score_of(rows(WORK)), rows(WORK[:60] + tuning))
    assert found[-40:] == list(range(20, 60))


@MEDIA
def test_wrong_notes_that_a_twin_passage_has_are_no_reason_to_leave(medium):
    twin = WORK[:40] + np.isin(np.arange(40), [15, 17, 18])
    found = chords(medium, score_of(rows(np.r_[WORK[:200], twin])), rows(twin))
    assert max(found) == 39 and found[-18:] == list(range(22, 40))


@pytest.mark.parametrize("shakes", [0, 5, 21])
def test_a_trill_that_is_written_out_may_have_any_number_of_notes(shakes):
    def with_trill(count):
        return np.r_[rows(TUNE[:4]), rows([80, 82] * count or [80], 1.7, 1.6 / max(2 * count, 1)), rows(TUNE[4:], 3.3)]

    assert chords("midi", score_of(with_trill(16)), with_trill(shakes))[-20:] == list(range(36, 56))
