"""The clarinet's ``even_db``, from how far a note's even harmonics stand above the model's."""

import torch
from torch import Tensor

from torchbow.fitting.waveguide.steady_notes import NoteSimulator, band_shares, harmonic_powers
from torchbow.music.units import power_to_db
from torchbow.synth.waveguide.base import BANDS, TOP_HZ

NONE_DB = -60.0

_MOST_DB, _LEAST_DB = 30.0, -35.0
_AUDIBLE, _LACKING = 1e-5, 4.0  # a harmonic's power against the strongest one's, and against the model's
_SMOOTHNESS = 0.05


def even_gains(attempts: NoteSimulator, controls: dict[str, Tensor], cold: bool) -> Tensor | None:
    """The gains ``(bands,)`` for controls with a batch of one, or None if the model lacks nothing."""
    f0_hz = float(attempts.f0_hz.median())
    pairs = max(int(TOP_HZ / f0_hz - 1) // 2, 1)
    levels = attempts.target.new_tensor([[NONE_DB], [0.0]]).expand(-1, BANDS)
    plain, mixed = attempts(cold, **{name: x.expand(2, *x.shape[1:]) for name, x in controls.items()}, even_db=levels)
    wanted, own, added = (
        harmonic_powers(torch.stack([attempts.heard, plain, mixed - plain]), f0_hz, 2 * pairs + 1) + 1e-20
    )
    audible = wanted[1::2] > _AUDIBLE * wanted.max()
    # Each even harmonic is judged beside its odd neighbours, whose own errors the bell's equaliser is still to mend.
    odd_errors = (own[::2] / wanted[::2]).log()
    target = wanted[1::2] * ((odd_errors[:-1] + odd_errors[1:]) / 2).exp()
    if not (audible & (target > _LACKING * own[1::2])).any():
        return None
    gains_db = power_to_db((target - own[1::2]).clamp(min=0) / added[1::2]).clamp(_LEAST_DB, _MOST_DB)
    shares = band_shares(2 * f0_hz * torch.arange(1, pairs + 1).to(gains_db))
    steps = torch.eye(BANDS).to(shares).diff(dim=0)
    return torch.linalg.solve(shares.T @ shares + _SMOOTHNESS * steps.T @ steps, shares.T @ gains_db).clamp(
        NONE_DB, _MOST_DB
    )
