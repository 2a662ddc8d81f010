"""Harmonic clustering (Kameoka et al. 2003) with the extensions that its authors propose.

The spectrum is a mixture on the log-frequency axis, in which each voice has a Gaussian at each of its
harmonics. Here each voice also has a weight, a width and a stiffness of its own, and a flat background
takes the peaks that belong to nobody.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import as_floating
from torchbow._internal.precision import Layer, full_precision, takes_half

_BACKGROUND = 0.02  # density on the natural-log frequency axis
_STIFFNESS_SCALE = 7e-4  # prior deviation of B
_STIFFNESS_PRIOR, _STIFFEST = 0.1, 5e-3  # the share of the peaks that the prior counts for, and the limit of B
_NARROWEST = 0.002  # of a cluster
_LEAST_MASS = 1e-3  # holds a voice without peaks where it is
_LEAST_NEPERS = -40  # subnormal numbers are slow


class Clusters(NamedTuple):
    """Each ``(..., voices)``, but ``responsibilities``, which is ``(..., peaks, voices)``.

    Attributes:
        f0_hz: Frequency of the first harmonic.
        weights: Share of the spectrum. The background has the rest.
        widths: Deviation of the peaks from the harmonics, as a fraction of their frequency.
        inharmonicity: ``B`` in ``f_n ∝ n sqrt(1 + B n²)``.
        responsibilities: How much of each peak belongs to each voice.
    """

    f0_hz: Tensor
    weights: Tensor
    widths: Tensor
    inharmonicity: Tensor
    responsibilities: Tensor


@full_precision
def cluster_harmonics(
    hz: Tensor,
    amplitude: Tensor,
    f0_hz: Tensor,
    *,
    active: Tensor | None = None,
    harmonics: int = 16,
    width: float = 0.02,
    resolution_hz: float = 1.0,
    steps: int = 4,
) -> Clusters:
    """Refine pitches by EM (Kameoka and colleagues 2003, eq. 17 and 18), differentiably in the spectrum.

    Args:
        hz: Frequencies of the peaks or bins, ``(..., peaks)``.
        amplitude: Their sizes, not negative, ``(..., peaks)``.
        f0_hz: Pitches to start from, within about a quarter tone, ``(..., voices)``.
        active: False for voices that only pad the batch, ``(..., voices)``.
        harmonics: Harmonics a voice.
        width: The widths to start from.
        resolution_hz: What the analysis adds to any width: a peak's error, or for bins the window's spread.
        steps: Rounds of EM.

    Returns:
        Each voice's pitch, weight, width and inharmonicity, and the peaks' responsibilities.

    Example:
        >>> import torch
        >>> from torchbow import pitch
        >>> peaks_hz = torch.tensor([220.0, 277, 440, 554, 660, 831])
        >>> pitch.cluster_harmonics(peaks_hz, torch.ones(6), torch.tensor([223.0, 274])).f0_hz.round().tolist()
        [220.0, 277.0]
    """
    hz, f0_hz = as_floating(hz), as_floating(f0_hz)
    hz = hz.clamp(min=1)[..., None]
    mass = (amplitude / (amplitude.sum(-1, keepdim=True) + 1e-12))[..., None]
    log_hz, peak_variance = hz.log(), (resolution_hz / hz).square()
    log_f0 = f0_hz.clamp(min=1).log()[..., None, :]
    present = torch.ones_like(log_f0) if active is None else active[..., None, :].to(log_f0.dtype)
    weights = 0.5 * present
    variance = torch.full_like(log_f0, width**2)
    stiffness = torch.zeros_like(log_f0)

    def total(values: Tensor) -> Tensor:
        return values.sum(-2, keepdim=True)

    for step in range(steps + 1):
        # Harmonics lie many widths apart, so only the nearest one of each voice can claim a peak.
        ratio = (log_hz - log_f0).exp()
        order = (ratio / (1 + stiffness * ratio.square() / 2)).round().clamp(1, harmonics)
        stretch = (order.square() - 1) / 2
        error = log_hz - log_f0 - order.log() - stiffness * stretch
        spread = variance + peak_variance
        closeness = (error.square() / (-2 * spread)).clamp(min=_LEAST_NEPERS).exp() * (2 * math.pi * spread).rsqrt()
        density = weights * closeness / (3 * order)
        responsibilities = density / (density.sum(-1, keepdim=True) + _BACKGROUND)
        share = responsibilities * mass
        weights = total(share)
        if step == steps:
            break
        # Weighted least squares for the pitch and the stiffness.
        precision = share / spread
        mass_0, mass_1 = total(precision) + _LEAST_MASS, total(precision * stretch)
        mass_2 = total(precision * stretch.square()) + _STIFFNESS_PRIOR / _STIFFNESS_SCALE**2
        residual = error + stiffness * stretch
        pull_0, pull_1 = total(precision * residual), total(precision * residual * stretch)
        stiffness = ((pull_1 - pull_0 * mass_1 / mass_0) / (mass_2 - mass_1.square() / mass_0)).clamp(0, _STIFFEST)
        shift = (pull_0 - stiffness * mass_1) / mass_0
        scatter = total(share * (residual - shift - stiffness * stretch).square()) / (weights + 1e-9)
        log_f0, variance = log_f0 + shift, scatter + _NARROWEST**2
    return Clusters(
        f0_hz=log_f0.exp()[..., 0, :].clone(),
        weights=weights[..., 0, :].clone(),
        widths=variance.sqrt()[..., 0, :].clone(),
        inharmonicity=stiffness[..., 0, :].clone(),
        responsibilities=responsibilities.clone(),
    )


class HarmonicClustering(Layer):
    """:func:`cluster_harmonics` as a layer, from peaks and starting pitches to :class:`Clusters`.

    Args:
        harmonics: Harmonics a voice.
        width: The widths to start from, as a fraction of the frequency.
        steps: Rounds of EM.

    Example:
        >>> import torch
        >>> from torchbow import pitch
        >>> peaks_hz = 220 * torch.arange(1.0, 6)
        >>> round(pitch.HarmonicClustering()(peaks_hz, torch.ones(5), torch.tensor([223.0])).f0_hz.item())
        220
    """

    def __init__(self, *, harmonics: int = 16, width: float = 0.02, steps: int = 4) -> None:
        super().__init__()
        self.harmonics, self.width, self.steps = harmonics, width, steps

    @takes_half
    def forward(self, hz: Tensor, amplitude: Tensor, f0_hz: Tensor, active: Tensor | None = None) -> Clusters:
        """Refine pitches, with gradients to the spectrum.

        Args:
            hz: Frequencies of the peaks or bins, ``(..., peaks)``.
            amplitude: Their sizes, not negative, ``(..., peaks)``.
            f0_hz: Pitches to start from, ``(..., voices)``.
            active: False for voices that only pad the batch, ``(..., voices)``.

        Returns:
            Each voice's pitch, weight and width, and the peaks' responsibilities.
        """
        return cluster_harmonics(
            hz, amplitude, f0_hz, active=active, harmonics=self.harmonics, width=self.width, steps=self.steps
        )
