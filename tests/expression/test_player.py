"""The learned player, measured by the analysis that it is to undo."""

import copy
import math
import random
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from engraving import direction, document, notations, note
from sounds import RATE, play
from standin import StandIn

from torchbow import expression, io, music
from torchbow.cli import main
from torchbow.expression.rendering.player.noise import SmoothNoise
from torchbow.expression.rendering.strings import must_be_open, on_two_strings
from torchbow.music import Notes, Score

TUNE = Score.from_notes(Notes.from_rows((0.2 + k, 1.05 + k, pitch) for k, pitch in enumerate([64, 67, 71, 72, 65])))


@pytest.fixture(scope="module")
def player():
    return io.load_player()


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.fixture
def played(tmp_path, player):
    """The likeliest controls for bars at 120 beats a minute."""

    @torch.no_grad()
    def controls(*bars, **options):
        (tmp_path / "a.xml").write_text(document(bars))
        return player(io.load_score(tmp_path / "a.xml"), variation=0, **options)

    return controls


def melody(controls, stop):
    return music.hz_to_midi(controls.f0_hz[0, :stop]).round().long().unique_consecutive().tolist()


def test_an_edited_table_of_notes_is_played_as_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.save_audio("take.wav", play([x[:3] for x in TUNE.notes.rows()]), RATE)
    assert main(["analyze", "take.wav", "-o", "take"]) == 0
    table = np.genfromtxt("take/notes.csv", delimiter=",", names=True)
    edits = {
        "level": [-30, -20, -36, -26, -30],
        "intonation": [0, 25, 0, -25, 0],
        "vibrato_depth": [0, 20, 40, 0, 30],
        "vibrato_rate": [math.nan, 5, 7, math.nan, 6],
    }
    for name, values in edits.items():
        table[name] = values
    np.savetxt("edited.csv", table, "%g", ",", header=",".join(table.dtype.names), comments="")
    assert main(["render", "edited.csv", "--dry", "-o", "a.wav"]) == 0
    found = expression.analyze(*io.load_audio("a.wav"), TUNE)
    assert found.notes.onsets.tolist() == pytest.approx(TUNE.notes.onsets.tolist(), abs=0.05)
    for name, within in (("level", 2.5), ("intonation", 9), ("vibrato_depth", 9), ("vibrato_rate", 0.5)):
        assert getattr(found.details, name).tolist() == pytest.approx(edits[name], abs=within, nan_ok=True), name


def test_attack_release_and_brightness_are_heard():
    even = Score.from_notes(Notes.from_rows((0.2 + 1.5 * k, 1.2 + 1.5 * k, 67) for k in range(4)))
    score = even.with_terms(attack=[0.02, 0.4, 0.02, 0.02], release=[0.02, 0.02, 0.4, 0.02], brightness=[0, 0, 0, 4])
    fit = expression.play_score(score, variation=0).without_room()
    found = expression.analyze(fit.render(), fit.sample_rate, even)
    fading = torch.stack([found.loudness[70 + 150 * k] - found.loudness[110 + 150 * k] for k in range(4)])
    assert ((found.details.attack_end - found.notes.onsets).argmax(), found.brightness.argmax()) == (1, 3)
    assert (fading > 5).tolist() == [False, False, True, False]


def test_terms_that_cannot_be_meant_are_refused_or_named(tmp_path):
    for terms in ({"loudness": 0}, {"level": [0, 0]}, {"level": 80}):
        with pytest.raises(ValueError, match=next(iter(terms))):
            TUNE.with_terms(**terms)
    (tmp_path / "a.csv").write_text("onset,offset,pitch,level\n1,2,62,-30\n0,1,60,loud\n")
    score = io.load_score(tmp_path / "a.csv")
    assert score.terms["level"].tolist() == pytest.approx([math.nan, -30], nan_ok=True)
    with pytest.warns(UserWarning, match="not played.*'loud' in line 3"):
        expression.play_score(score)


def test_a_seed_decides_the_playing(player):
    first, same, other = (player(TUNE, generator=seeded(seed)).level_db for seed in (1, 1, 2))
    assert first.equal(same) and (first - other).abs().max() > 2
    assert player(TUNE, variation=0).f0_hz.equal(player(TUNE, variation=0).f0_hz)


def test_gradients_reach_the_terms_and_the_weights(player):
    exact = copy.deepcopy(player).double()
    given = {
        "level": -25.0,
        "attack": 0.113,
        "release": 0.087,
        "intonation": 5.0,
        "vibrato_rate": 6.0,
        "vibrato_depth": 20.0,
        "brightness": 1.0,
    }
    score = Score.from_notes(Notes.from_rows([(0, 0.3, 64), (0.3, 0.6, 67)]))

    def controls(*values):
        played = exact(score.with_terms(**dict(zip(given, values))), generator=seeded())
        return played.f0_hz, played.level_db, played.brightness

    inputs = [torch.tensor([x, 1.1 * x], dtype=torch.float64, requires_grad=True) for x in given.values()]
    assert torch.autograd.gradcheck(controls, inputs, fast_mode=True)
    violin = io.load_instrument("violin").at_rate(8000)
    violin(*(x.float() for x in exact(score, generator=seeded()))).square().mean().backward()
    for weight in (exact.terms.network[0].weight, exact.curves.weights.weight):
        assert weight.grad.isfinite().all() and weight.grad.any()


def test_it_plays_alike_on_a_device_and_after_saving(player, tmp_path):
    io.save_player(tmp_path / "a.pt", player)
    score = TUNE.with_terms(level=[-20, math.nan, -30, -25, -20], vibrato_rate=5)
    with StandIn():
        moved = [x.cpu() for x in io.load_player(tmp_path / "a.pt").to("cuda")(score, generator=seeded())]
    for there, here in zip(moved, player(score, generator=seeded())):
        assert torch.allclose(there.cpu(), here, atol=0.01)
    with pytest.raises(io.FileError, match="not a player"):
        io.save_instrument(tmp_path / "a.pt", io.load_instrument("flute"))
        io.load_player(tmp_path / "a.pt")


def test_noise_learns_the_smoothness_of_its_data():
    source, learner = SmoothNoise(1, (1.0, 6.0)), SmoothNoise(1, (1.0, 6.0))
    source.logits.data = torch.tensor([[0.2, 0.8]]).log()
    data = source(20000, torch.ones(()), seeded()).detach()
    adam = torch.optim.Adam(learner.parameters(), 0.1)
    for _ in range(60):
        adam.zero_grad()
        learner.loss(data, torch.zeros(len(data))).backward()
        adam.step()
    assert float(data.std()) == pytest.approx(1, abs=0.06)
    assert learner.logits.softmax(-1)[0].tolist() == pytest.approx([0.2, 0.8], abs=0.04)


@pytest.mark.parametrize(("vibrato", "share"), [(0.0, 0), (0.35, 1)])
def test_habits_are_taken_from_a_take(vibrato, share):
    rows = [(0.2 + 0.7 * k, 0.85 + 0.7 * k, 60 + 5 * k % 13) for k in range(24)]
    learned = expression.learn_player(play(rows, vibrato=vibrato), RATE)
    score = Score.from_notes(Notes.from_rows((k, k + 0.8, 70 - k % 5) for k in range(20)))
    fit = expression.play_score(score, io.load_instrument("violin").without_room().at_rate(RATE), player=learned)
    details = expression.analyze(fit.render(), RATE, score).details
    assert float((details.vibrato_depth > 0).float().mean()) == pytest.approx(share, abs=0.15)
    assert details.level.std() < 2  # the shipped player's differ by more
    if vibrato:
        assert float(details.vibrato_depth.median()) == pytest.approx(35, abs=6)
        assert float(details.vibrato_rate.nanmedian()) == pytest.approx(5.5, abs=0.3)


@pytest.mark.parametrize("seed", range(20))
def test_every_note_gets_a_string_and_its_time(seed, player):
    draw = random.Random(seed)
    starts = [draw.randrange(30) / 4 for _ in range(40)]
    rows = {(start, draw.randrange(55, 90)): start + draw.choice([0.01, 0.25, 0.5, 2]) for start in starts}
    score = Score.from_notes(Notes.from_rows((start, end, pitch) for (start, pitch), end in rows.items()))
    placed = on_two_strings(score.notes)
    assert sorted(row[3] for row in placed) == list(range(len(score)))
    controls = player(score, generator=seeded(seed))
    assert all(x.isfinite().all() for x in controls)
    sounding = music.hz_to_midi(controls.f0_hz).where(controls.level_db > -70, 0)
    for onset, _, pitch, _ in score.notes.rows():
        assert ((sounding[:, round(100 * onset) :][:, :30] - pitch).abs() < 1).any(), (onset, pitch)


def test_the_times_of_a_table_are_kept(player):
    rows = [(0.5, 0.93, 64), (0.93, 1.2, 65), (1.5, 14, 67), (14, 15, 69)]
    controls = player(Score.from_notes(Notes.from_rows(rows)), wind=True, variation=0)
    pitch, level = music.hz_to_midi(controls.f0_hz[0]).round(), controls.level_db[0]
    assert pitch[[92, 93, 1399, 1400]].tolist() == [64, 65, 67, 69]
    assert level[[49, 149]].max() < -100 < -60 < min(level[50:120].min(), level[150:1500].min())


@pytest.mark.parametrize(
    ("chord", "open_ones"),
    [([55], [55]), ([62], []), ([57, 62], [62]), ([62, 69], []), ([55, 62, 69, 76], [55, 62, 69, 76])],
)
def test_which_strings_must_be_open(chord, open_ones):
    notes = Notes.from_rows((0, 1, pitch) for pitch in chord)
    assert notes.pitches[must_be_open(notes, (55, 62, 69, 76))].tolist() == open_ones


@pytest.mark.parametrize(
    ("sign", "fifths", "pitches"),
    [
        ("<mordent/>", 0, [64, 62, 64]),
        ("<inverted-mordent/>", 0, [64, 65, 64]),
        ("<inverted-mordent/>", 1, [64, 66, 64]),
        ("<mordent/><accidental-mark>sharp</accidental-mark>", 0, [64, 63, 64]),
        ("<turn/>", 4, [66, 64, 63, 64]),
        ("<inverted-turn/>", 0, [62, 64, 65, 64]),
        ("<delayed-turn/>", -2, [64, 65, 64, 62, 64]),
        ("<trill-mark/>", 0, [64, *[65, 64] * 6]),
    ],
)
def test_ornaments_follow_the_key(played, sign, fifths, pitches):
    key = f"<attributes><key><fifths>{fifths}</fifths></key></attributes>"
    assert melody(played(key + note(64, 2, notations(f"<ornaments>{sign}</ornaments>"))), 100) == pitches


def test_a_glissando_passes_every_pitch_and_arrives_on_time(played):
    controls = played(note(64, 2, notations('<slide type="start"/>')) + note(71, 2))
    assert melody(controls, 101) == list(range(64, 72))


def test_a_mute_and_a_harmonic_are_duller(played):
    words = [direction(f"<words>{text}</words>") for text in ("con sord.", "senza sord.")]
    harmonic = note(74, 1, notations("<technical><harmonic/></technical>"))
    controls = played(note(74, 1) + words[0] + note(74, 1) + words[1] + note(74, 1) + harmonic)
    plain, muted, again, flageolet = controls.brightness[0, 25:200:50].tolist()
    assert max(muted, flageolet) < min(plain, again) - 2


def test_each_stroke_of_a_tremolo_is_heard(played):
    level = played(note(67, 2, notations("<ornaments><tremolo>2</tremolo></ornaments>"))).level_db[0]
    assert all(level[round(12.5 * k)] < level[round(12.5 * k) + 6] - 5 for k in range(1, 8))


def test_winds_breathe_and_strings_do_not(played):
    bars = [note(72, 1) + note(74, 1) + note(76, 2)] * 12
    silences = [played(*bars, wind=wind).level_db[0, 10:2400] < -70 for wind in (False, True)]
    breaths = silences[1].int().diff().eq(-1).nonzero()[:, 0] + 11
    assert not silences[0].any() and len(breaths) >= 2 and (breaths % 200 == 0).all()


def test_marks_that_are_not_played_are_named(tmp_path):
    bars = [
        note(64, 4),
        direction("<words>sul ponticello</words>") + note(64, 4, notations("<articulations><scoop/></articulations>")),
    ]
    (tmp_path / "a.xml").write_text(document(bars))
    with pytest.warns(UserWarning, match=r"not played in Violin: sul ponticello \(bar 2\), scoop \(bar 2\)"):
        expression.play_score(io.load_score(tmp_path / "a.xml"))


@pytest.mark.parametrize(
    ("name", "program", "highest"), [("Flauto 1", None, 96), ("track 1", 71, 94), ("Violoncello", 40, 89), ("", 0, 105)]
)
def test_a_part_gets_the_instrument_that_it_names(name, program, highest):
    with warnings.catch_warnings(action="error"):
        ensemble = expression.play_ensemble(replace(TUNE, name=name, program=program))
    assert ensemble.fits[0].instrument.pitches[1] == highest
