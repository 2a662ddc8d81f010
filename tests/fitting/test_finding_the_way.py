import pytest
import torch
from sounds import RATE
from torch.distributions import constraints

from torchbow.fitting import SpectralLoss, TransportLoss, fit

TIME = torch.arange(RATE // 2) / RATE


def blip(pitch=64.0, start=0.2, width=0.04):
    pitch, start, width = (torch.as_tensor(x)[..., None] for x in (pitch, start, width))
    phase = 2 * torch.pi * 440 * 2 ** ((pitch - 69) / 12) * TIME
    return sum(torch.sin(k * phase) / k for k in (1, 2, 3)) * torch.exp(-(((TIME - start) / width) ** 2))


def test_transport_measures_octaves_and_seconds():
    loss = TransportLoss(RATE)
    assert loss(blip(88.0), blip(76.0)).item() == pytest.approx(1, abs=0.05)
    assert loss(blip(start=0.35), blip()).item() == pytest.approx(0.15, abs=0.02)
    assert loss(blip(), blip()) == 0


@pytest.mark.parametrize("pitch", [46, 85])
def test_transport_leads_pitch_and_timing_home_together(pitch):
    options = {"sample_rate": RATE, "steps": 150, "learning_rate": {"pitch": 0.5, "start": 0.01}}
    found = fit(blip, blip(), {"pitch": pitch, "start": 0.4}, loss="transport", **options).controls
    assert found["pitch"].item() == pytest.approx(64, abs=0.05)
    assert found["start"].item() == pytest.approx(0.2, abs=0.003)


@pytest.mark.parametrize("start", [0.02, 0.1])
def test_a_start_on_a_bound(start):
    options = {"sample_rate": RATE, "learning_rate": 0.3, "constraints": {"width": constraints.interval(0.02, 0.1)}}
    assert fit(blip, blip(), {"width": start}, **options).controls["width"].item() == pytest.approx(0.04, rel=0.02)
    with pytest.raises(ValueError, match="width starts outside"):
        fit(blip, blip(), {"width": 0.2}, **options)


def test_padded_items_each_keep_their_best_step():
    lengths, target = torch.tensor([RATE // 2, RATE // 4]), blip(width=torch.tensor([0.04, 0.06]))
    target[1, RATE // 4 :] = 1
    start = {"width": torch.tensor([0.04001, 0.03])}
    found = fit(blip, target, start, sample_rate=RATE, steps=25, learning_rate=0.006, lengths=lengths).controls
    loss = SpectralLoss(RATE, reduction="none")
    assert loss(blip(**found), target, lengths)[0] <= loss(blip(**start), target, lengths)[0]
    assert found["width"][1].item() == pytest.approx(0.06, rel=0.05)


@pytest.mark.parametrize(
    ("synthesiser", "start", "said"),
    [
        (lambda x: blip() * (1 + (0 * x).sqrt()) / 2, 1.0, "gradient of x was NaN"),
        (lambda x: blip(x.round()), 60.0, "x cannot move"),
        (lambda x: blip(60.0), 60.0, "x cannot move"),
        (lambda x: blip(x), torch.tensor(60), "whole numbers"),
    ],
)
def test_a_control_that_cannot_move_is_named(synthesiser, start, said):
    with pytest.warns(UserWarning, match=said):
        fit(synthesiser, blip(), {"x": start}, sample_rate=RATE, steps=2)
