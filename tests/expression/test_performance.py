import numpy as np
import pytest
import torch
from sounds import RATE, cents, dominant_hz, hz, level_db, play

from torchbow import expression
from torchbow.alignment import detect_onsets
from torchbow.expression import analysis
from torchbow.fitting import fit_violin
from torchbow.music import Notes, Score

PITCHES = [62, 64, 66, 69, 67, 71, 74, 73, 69, 64, 67, 66, 61, 62, 66, 69]
EVEN = 0.3 + 0.45 * np.arange(17)
SLIPPED = EVEN + np.r_[0, 0.04 * np.tile([1, -1, 0, -1, 1], 3), 0]
SCORE = Score.from_notes(Notes.from_rows((k / 2, (k + 1) / 2, pitch) for k, pitch in enumerate(PITCHES)))


def take(times=EVEN, held=0.95, detune=0.0, crescendo=0.0, **timbre):
    audio = play(np.c_[times[:-1], times[:-1] + held * np.diff(times), np.add(PITCHES, detune)], **timbre)
    return audio * 10 ** (crescendo * torch.linspace(-1, 0, len(audio)) / 20)


def test_analyze_measures_what_was_played():
    audio = take(SLIPPED, detune=0.25 * (np.arange(16) == 5), crescendo=12, vibrato=0.2)
    played = expression.analyze(audio, RATE, SCORE)
    details, sounding = played.details, played.sounding
    assert (details.intonation - details.intonation.median()).numpy() == pytest.approx(25 * (np.arange(16) == 5), abs=7)
    assert (details.vibrato_rate.median(), details.vibrato_depth.median()) == pytest.approx((5.5, 20), rel=0.1)
    assert details.level[-1] == pytest.approx(level_db(audio[round(7.15 * RATE) : round(7.4 * RATE)]), abs=0.5)
    assert (played.split.dynamics - 12 * played.times / played.times[-1])[sounding].std() < 0.3
    assert played.tempo.curve.slips.numpy() == pytest.approx((SLIPPED - EVEN)[:-1], abs=0.015)
    assert played.tempo.curve.bpm.numpy() == pytest.approx(60 / 0.45, rel=0.02)
    order = torch.stack([played.notes.onsets, details.attack_end, details.release_start, played.notes.offsets])
    assert (order.diff(dim=0) >= 0).all()


def test_sections_join_up_and_no_score_is_needed(monkeypatch):
    whole = expression.analyze(take(crescendo=10), RATE)
    monkeypatch.setattr(analysis, "_SECTION", 300)
    assert (whole.notes.pitches.tolist(), whole.tempo) == (PITCHES, None)
    assert (expression.analyze(take(crescendo=10), RATE).split.dynamics - whole.split.dynamics)[
        whole.sounding
    ].std() < 0.2


@pytest.mark.parametrize(("method", "amount"), [("default", 1), ("default", 0.5), ("paper", 1)])
def test_retime_moves_the_notes_and_keeps_their_pitch(method, amount):
    audio = expression.retime(take(SLIPPED, attack=0.003), RATE, SCORE, method=method, amount=amount)
    errors = detect_onsets(audio, RATE).numpy() - (SLIPPED + amount * (EVEN - SLIPPED))[:-1]
    assert errors.std() < (0.01 if method == "default" else 0.015)  # Griffin-Lim smears the attacks
    found = [dominant_hz(audio[round((time + 0.05) * RATE) :][:5000]) for time in EVEN[:-1]]
    assert np.abs(cents(found, hz(PITCHES))).max() < (3 if method == "default" else 20)


def test_retime_keeps_channels_and_attacks_sample_for_sample():
    mono = take(SLIPPED, attack=0.003)
    stereo = torch.stack([mono, -0.5 * mono])
    retimed = expression.retime(stereo, RATE, SCORE)
    assert retimed.shape == stereo.shape
    assert torch.allclose(retimed[1], -0.5 * retimed[0])
    attack = mono[round(SLIPPED[4] * RATE) :][:640]
    assert (retimed[0].unfold(0, 640, 1)[round(2 * RATE) : round(2.2 * RATE)] - attack).abs().amax(-1).min() < 1e-5
    assert torch.allclose(expression.retime(stereo, RATE, SCORE, amount=0), stereo, atol=1e-6)


def test_three_notes_are_left_as_they_are():
    audio = take()[: round(1.6 * RATE)]
    with pytest.warns(UserWarning, match="fewer than four"):
        assert torch.equal(expression.retime(audio, RATE, SCORE[:3]), audio)


@pytest.fixture(scope="module")
def fit():
    return fit_violin(take(crescendo=8, vibrato=0.25, rolloff=2), RATE, steps=0)


def test_a_new_score_takes_over_the_vibrato_and_the_timbre(fit):
    score = Score.from_notes(Notes.from_rows([(0.2, 1.7, 65), (1.7, 2.3, 72), (2.3, 2.9, 72), (3.5, 4.5, 60)]))
    audio = expression.play_score(score, fit).render()
    played = expression.analyze(audio, RATE)
    assert np.array(played.notes.rows())[:, [0, 2]] == pytest.approx(np.array(score.notes.rows())[:, [0, 2]], abs=0.04)
    assert played.details.vibrato_rate.numpy() == pytest.approx(5.5, abs=0.4)
    assert played.details.vibrato_depth.numpy() == pytest.approx(25, abs=6)
    spectrum = torch.fft.rfft(audio[RATE // 2 :][:RATE] * torch.hann_window(RATE)).abs().square()
    assert 10 * torch.log10(spectrum[300:400].sum() / spectrum[650:750].sum()) == pytest.approx(12, abs=3)
    assert level_db(audio[round(3.2 * RATE) : round(3.45 * RATE)]) < level_db(audio) - 50


def test_the_manners_differ_as_their_names_say():
    takes = {name: expression.play_score(SCORE[:6], name) for name in ("dolce", "marcato", "feroce")}
    dolce, marcato, feroce = (expression.analyze(fit.render(), fit.sample_rate, SCORE[:6]) for fit in takes.values())
    assert dolce.details.level.mean() + 4 < feroce.details.level.mean()
    assert (dolce.details.attack_end - dolce.notes.onsets).mean() > (
        marcato.details.attack_end - marcato.notes.onsets
    ).mean()
    assert marcato.sounding.sum() < 0.95 * dolce.sounding.sum()
    assert all(fit.render().abs().max() < 1 for fit in takes.values())


def test_a_chord_is_broken_on_an_instrument_that_reaches_it():
    fit = expression.play_score(Score.from_notes(Notes.from_rows((0, 1, pitch) for pitch in (43, 50, 59))))
    assert fit.instrument == "cello"
    assert np.abs(cents([string.f0_hz[:10].median() for string in fit.strings], hz([43, 50]))).max() < 20
    assert np.abs(cents([string.f0_hz[20:100].median() for string in fit.strings], hz([59, 50]))).max() < 20


@pytest.mark.parametrize("factor", [0, 2])
def test_widening_scales_the_crescendo(fit, factor):
    def rise(audio):
        return level_db(audio[round(7.15 * RATE) :][:4000]) - level_db(audio[round(0.4 * RATE) :][:4000])

    assert rise(expression.widen_dynamics(fit, factor).render()) == pytest.approx(factor * rise(fit.render()), abs=1.2)


def test_exchanged_articulation_shortens_the_notes_and_keeps_the_crescendo(fit):
    short = fit_violin(take(0.8 * EVEN, held=0.5), RATE, steps=0)
    before, after = fit.render(), expression.exchange_articulation(fit, short).render()
    for time in EVEN[1:-1:4]:
        early, late = (slice(round((time + at) * RATE), round((time + at + 0.05) * RATE)) for at in (0.08, 0.33))
        assert level_db(after[early]) == pytest.approx(level_db(before[early]), abs=1.5)
        assert level_db(after[late]) < level_db(before[late]) - 20
