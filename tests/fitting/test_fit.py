import pytest
import torch
from sounds import RATE, cents, level_db, noise, play, tone
from torch.distributions import constraints

from torchbow.fitting import MFCCLoss, SpectralLoss, TimbreLoss, fit, fit_violin
from torchbow.synth import Body, Violin


class Pluck(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.log_gain = torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, decay):
        return self.log_gain.exp() * tone(57, 0.4) * torch.exp(-decay * torch.arange(6400) / RATE)


@pytest.mark.parametrize("loss", ["both", "mfcc", "spectral", torch.nn.functional.l1_loss])
def test_any_module_can_be_fitted(loss):
    pluck, start = Pluck(), {"decay": torch.tensor(2.0)}
    target = 0.5 * pluck(torch.tensor(9.0)).detach()
    result = fit(
        pluck,
        target,
        start,
        sample_rate=RATE,
        loss=loss,
        learning_rate=0.1,
        constraints={"decay": constraints.positive},
    )
    assert (result.controls["decay"].item(), pluck.log_gain.exp().item()) == pytest.approx((9, 0.5), rel=0.02)
    assert start["decay"] == 2


def test_only_named_values_move():
    pluck, arguments = Pluck(), (tone(57, 0.4) / 2, {"decay": torch.tensor(2.0)})
    assert fit(pluck, *arguments, sample_rate=RATE, steps=3, learning_rate={"decay": 0.1}).controls["decay"] != 2
    assert pluck.log_gain == 0
    with pytest.raises(ValueError, match="'decoy'"):
        fit(pluck, *arguments, sample_rate=RATE, learning_rate={"decoy": 0.1})


def test_known_controls_come_back_from_a_wrong_start():
    violin, time = Violin(RATE), torch.arange(60) / 100
    true = {
        "f0_hz": 330 * 2 ** (0.02 * torch.sin(35 * time)),
        "level_db": -30 + 20 * time,
        "playing_db": 4 * torch.randn(12),
    }
    true["playing_db"] -= true["playing_db"].mean()
    start = {"level_db": torch.full((60,), -35.0), "playing_db": torch.zeros(12)}
    rates = {"f0_hz": 0.002, "level_db": 0.5, "playing_db": 0.3}
    options = {
        "sample_rate": RATE,
        "steps": 200,
        "learning_rate": rates,
        "constraints": {"f0_hz": constraints.positive},
    }
    # About one descent in six ends in a local minimum, and rounding decides which. So do as a user would: try again.
    for first_hz in (338.0, 322.0, 336.0):
        found = fit(violin, violin(**true).detach(), start | {"f0_hz": torch.full((60,), first_hz)}, **options).controls
        error = abs(cents(found["f0_hz"], true["f0_hz"])).mean()
        if error < 0.5:
            break
    assert error < 0.5
    heard, played = (c["level_db"][:, None] + c["playing_db"] for c in (found, true))
    assert (heard - played).abs().mean() < 0.5


def test_losses_measure_what_they_say():
    hiss = noise(RATE)
    assert SpectralLoss(RATE)(2 * hiss, hiss).item() == pytest.approx(6.02, abs=0.01)
    assert MFCCLoss(RATE)(10 * hiss, hiss).item() == pytest.approx(40**0.5 / 13, rel=0.01)
    assert TimbreLoss(RATE)(10 * hiss, hiss).item() == pytest.approx(40, rel=0.01)
    other_draw, other_colour = (
        TimbreLoss(RATE, level=False)(x, hiss) for x in (10 * torch.randn(2 * RATE), hiss.cumsum(0))
    )
    assert other_draw < 0.02 * other_colour


PHRASE = [(0.1, 0.5, 62), (0.5, 0.9, 69), (1.0, 1.4, 66)]


def test_descent_improves_on_the_analysis():
    audio, distance = play(PHRASE, vibrato=0.2), SpectralLoss(RATE)
    before, after = (distance(fit_violin(audio, RATE, steps=steps).render(), audio) for steps in (0, 20))
    assert after < min(0.7 * before, 1.5)


def test_the_analysis_finds_a_resonance_of_the_body():
    violin, pitch = Violin(RATE), torch.linspace(55, 79, 400)
    at = violin.body.modes.frequency_hz[15].detach()
    with torch.no_grad():
        violin.body.gain_db[15] += 10
        audio = violin(440 * 2 ** ((pitch - 69) / 12), torch.full((400,), -20.0))
    found = fit_violin(audio, RATE, steps=0).synthesiser().body
    hz = at * torch.tensor([0.8, 1, 1.25])
    assert torch.allclose(found.gain_db_at(hz).diff(), violin.body.gain_db_at(hz).diff(), atol=2)
    assert not torch.allclose(Body(RATE).gain_db_at(hz).diff(), violin.body.gain_db_at(hz).diff(), atol=6)


def test_level_and_offset_change_only_the_level():
    plain, odd = (fit_violin(x, RATE, steps=0) for x in (play(PHRASE), 1e-3 * play(PHRASE) + 1e-3))
    assert (1e3 * odd.render() - plain.render()).norm() < 0.02 * plain.render().norm()


def test_a_measured_body_is_kept_as_it_is():
    response = torch.cat([torch.zeros(500), torch.randn(300) * torch.exp(-torch.arange(300) / 30)])
    fitted = fit_violin(play(PHRASE), RATE, response=response, steps=10)
    assert not fitted.modes.gain_db.any()
    assert SpectralLoss(RATE)(fitted.render(), play(PHRASE)) < 3


@pytest.mark.parametrize(
    "audio", [torch.zeros(8000), 0.1 * noise(8000), torch.ones(1)], ids=["silence", "noise", "a sample"]
)
def test_no_pitch_gives_a_warning_and_the_right_level(audio):
    with pytest.warns(UserWarning, match="no violin pitch"):
        played = fit_violin(audio, RATE, steps=3).render()
    assert max(level_db(played), -140) == pytest.approx(max(level_db(audio - audio.mean()), -140), abs=1.5)


@pytest.mark.parametrize(
    "audio", [tone(69, 0.05), tone(62, 0.5) + tone(69, 0.5), tone(69, 13)], ids=["50 ms", "fifth", "passages"]
)
def test_awkward_takes_keep_their_length_and_level(audio):
    played = fit_violin(audio, RATE, steps=3).render()
    assert played.shape == audio.shape
    assert level_db(played[-3000:]) == pytest.approx(level_db(audio[-3000:]), abs=2)


def test_bad_audio_is_refused():
    for audio in (torch.full((100,), torch.nan), torch.zeros(2, 100), torch.zeros(0)):
        with pytest.raises(ValueError):
            fit_violin(audio, RATE)
