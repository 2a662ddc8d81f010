"""Attack, sustain and release (Koizumi 2013, chapter 4).

Each note is a sticky left-to-right HMM of three states, and each state emits a Dirichlet-process mixture
of Gaussians, truncated and fitted to that note by variational EM. The states differ in their base
measures: loudness rises in one, holds in the next and falls in the last. Their timbres are learned from the note.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.devices import to_float64
from torchbow._internal.precision import Layer, full_precision
from torchbow._internal.tensors import in_use
from torchbow.expression.dynamics.model import check_performance
from torchbow.ops import hmm_posteriors

ATTACK, SUSTAIN, RELEASE = range(3)

_SLOPE_SCALE = 25.0  # dB a second; slopes are compressed beyond it
# Base measures over the compressed slope, by state: mean, the means' spread, and each component's width.
_BASE = ((2.2, 0.9, 0.55), (0.0, 0.7, 0.6), (-2.6, 0.5, 0.4))
_MEAN_COUNT, _WIDTH_COUNT, _CONCENTRATION = 100.0, 12.0, 6.0  # strengths of the priors, in frames
_BASE_COUNT = 1.0  # the same for the base measures of timbre
_TIMBRE_WEIGHT = 0.7  # timbre drifts slowly, so its frames are far from independent
_ATTACK_SECONDS, _SUSTAIN_SECONDS = 0.08, 0.6  # their mean lengths under the prior
_SUSTAINED = 0.95  # the chance that an attack leads to a sustain, and not straight to the release
_LEAST_VARIANCE = 0.005  # of a note's timbre
_MOST_CORNERS = 400  # that the baseline tries


class Phases(NamedTuple):
    """Boundaries in seconds from each note's first frame, and the posteriors behind them.

    Attributes:
        attack_end: Posterior mean, ``(...,)``.
        release_start: Posterior mean, ``(...,)``; the note's end if it has no release.
        states: Probability of attack, sustain and release, ``(..., frames, 3)``.
        boundaries: Probability that each frame is the first after the attack, and the first of the release,
            ``(..., frames, 2)``. What a column lacks of one is the chance that the note ends before.
    """

    attack_end: Tensor
    release_start: Tensor
    states: Tensor
    boundaries: Tensor


class NotePhases(Layer):
    """Loudness in dB ``(..., frames)`` and timbre ``(..., frames, features)`` of notes to their :class:`Phases`.

    It is the sticky hidden Markov model of mixtures of Koizumi (2013, chapter 4).

    Args:
        hop: Seconds between frames.
        components: Where the stick-breaking is truncated.
        steps: Rounds of variational EM.

    Example:
        >>> import torch
        >>> from torchbow import expression
        >>> loudness = torch.cat([torch.linspace(-60, -20, 10), torch.full((60,), -20.0), torch.linspace(-20, -60, 20)])
        >>> phases = expression.NotePhases()(loudness, torch.zeros(90, 3))
        >>> round(phases.attack_end.item(), 1), round(phases.release_start.item(), 1)
        (0.1, 0.7)
    """

    base: Tensor
    log_transition: Tensor

    def __init__(self, *, hop: float = 0.01, components: int = 4, steps: int = 4) -> None:
        super().__init__()
        self.hop, self.components, self.steps = hop, components, steps
        after_attack = min(hop / _ATTACK_SECONDS, 0.5)
        after_sustain = min(hop / _SUSTAIN_SECONDS, 0.5)
        transition = torch.tensor(
            [
                [1 - after_attack, _SUSTAINED * after_attack, (1 - _SUSTAINED) * after_attack],
                [0, 1 - after_sustain, after_sustain],
                [0, 0, 1],
            ]
        )
        self.register_buffer("base", torch.tensor(_BASE), persistent=False)
        self.register_buffer("log_transition", transition.log(), persistent=False)

    @full_precision
    def forward(self, loudness: Tensor, timbre: Tensor, lengths: Tensor | None = None) -> Phases:
        """Divide each note, with gradients.

        Args:
            loudness: In dB, ``(..., frames)``.
            timbre: Of about unit variance, ``(..., frames, features)``.
            lengths: The frames of each note in a padded batch.

        Returns:
            Where each attack ends and each release starts, and their posteriors.
        """
        check_performance(loudness, timbre)
        inside = in_use(loudness, lengths)
        rise = loudness.diff(append=loudness[..., -1:])
        last = inside & ~nn.functional.pad(inside[..., 1:], (0, 1))
        rise = torch.where(last, nn.functional.pad(rise[..., :-1], (1, 0)), rise)
        slope = torch.asinh(rise / (self.hop * _SLOPE_SCALE))
        features = torch.cat([slope[..., None], timbre], -1).where(inside[..., None], 0)

        means, variances = self._base_measures(features, inside)
        weights = nn.functional.pad(features.new_full(timbre.shape[-1:], _TIMBRE_WEIGHT), (1, 0), value=1)
        # The attack is certain in the first frame, so the shortest one survives.
        log_initial = self.log_transition[:, 0]
        mixture = means, variances, torch.zeros_like(means[..., 0]).log_softmax(-1)
        for step in range(self.steps + 1):
            centre, spread, log_weight = (x.unsqueeze(loudness.ndim - 1) for x in mixture)
            errors = (features[..., None, None, :] - centre).square() / spread + spread.log()
            joint = log_weight - errors @ weights / 2
            states = hmm_posteriors(joint.logsumexp(-1), self.log_transition, log_initial, lengths=lengths)
            if step < self.steps:
                means, variances = _learned_bases(features, states, means, variances)
                mixture = _m_step(features, states[..., None] * joint.softmax(-1), means, variances)

        passed = torch.stack([states[..., SUSTAIN] + states[..., RELEASE], states[..., RELEASE]], -1)
        boundaries = (passed - nn.functional.pad(passed[..., :-1, :], (0, 0, 1, 0))).clamp(min=0) * inside[..., None]
        before = self.hop * states.sum(-2).cumsum(-1)
        return Phases(before[..., ATTACK].clone(), before[..., SUSTAIN].clone(), states.clone(), boundaries)

    def _base_measures(self, features: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
        """Prior means and variances, ``(..., 3, components, features)``. Timbre's centre on the note's own."""
        mean, spread, width = self.base.to(features.dtype).T[..., None]
        order = torch.arange(self.components, dtype=features.dtype, device=features.device)
        quantiles = (order + 0.5) / self.components
        slopes = (mean + spread * 2**0.5 * torch.erfinv(2 * quantiles - 1))[..., None]
        count = inside.sum(-1)[..., None, None]
        centre = features.sum(-2, keepdim=True) / count
        variance = ((features - centre).square() * inside[..., None]).sum(-2, keepdim=True) / count + _LEAST_VARIANCE
        is_slope = torch.arange(features.shape[-1], device=features.device) == 0
        means = torch.where(is_slope, slopes, centre[..., None, :])
        return means, torch.where(is_slope, width[..., None].square(), variance[..., None, :]).expand_as(means)


def _learned_bases(features: Tensor, states: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's base measure of timbre, from its own frames (section 4.3.1, step 3). That of the slope stays.

    A sustain thus keeps whatever sounds like the rest of it, even while it fades. The attack shares the sustain's,
    or it would last until the timbre has settled, well after the level has.
    """
    bowed = states[..., :RELEASE].sum(-1, keepdim=True)
    states = torch.cat([bowed, bowed, states[..., RELEASE:]], -1)
    counts = states.sum(-2)[..., None] + _BASE_COUNT
    first, second = (states.mT @ x for x in (features, features.square()))
    overall = first.sum(-2, keepdim=True) / states.sum((-2, -1))[..., None, None]
    centre = (first + _BASE_COUNT * overall) / counts
    spread = (second + _BASE_COUNT * (overall.square() + 1)) / counts - centre.square() + _LEAST_VARIANCE
    is_slope = torch.arange(features.shape[-1], device=features.device) == 0
    return means.where(is_slope, centre[..., None, :]), variances.where(is_slope, spread[..., None, :])


def _m_step(
    features: Tensor, responsibilities: Tensor, means: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each component's normal-gamma posterior, and the expected log weights under stick-breaking."""
    counts = responsibilities.sum(-3)
    first, second = (torch.einsum("...tkj,...tf->...kjf", responsibilities, x) for x in (features, features.square()))
    strength = counts[..., None] + _MEAN_COUNT
    centre = (first + _MEAN_COUNT * means) / strength
    scatter = second + _MEAN_COUNT * means.square() - strength * centre.square()
    taken = 1 + counts
    left = _CONCENTRATION + counts.flip(-1).cumsum(-1).flip(-1) - counts
    kept, passed = (x.digamma() - (taken + left).digamma() for x in (taken, left))
    log_weights = nn.functional.pad(kept[..., :-1], (0, 1)) + passed.cumsum(-1) - passed
    return centre, (scatter + _WIDTH_COUNT * variances) / (counts[..., None] + _WIDTH_COUNT), log_weights


def envelope_phases(loudness: Tensor, *, hop: float = 0.01) -> tuple[Tensor, Tensor]:
    """The baseline for :class:`NotePhases`: the corners of the three lines that best fit one note's loudness.

    Args:
        loudness: In dB, ``(frames,)``.
        hop: Seconds between frames.

    Returns:
        The seconds at which the attack ends, and at which the release starts.

    Example:
        >>> import torch
        >>> from torchbow import expression
        >>> loudness = torch.cat([torch.linspace(-60, -20, 10), torch.full((60,), -20.0), torch.linspace(-20, -60, 20)])
        >>> [round(corner.item(), 1) for corner in expression.envelope_phases(loudness)]
        [0.1, 0.7]
    """
    y, count = to_float64(loudness), len(loudness)
    x = torch.arange(count).to(y)
    sums = nn.functional.pad(torch.stack([x**0, x, y, x * x, x * y, y * y]).cumsum(-1), (1, 0))
    corners = torch.linspace(0, count, min(count, _MOST_CORNERS) + 1).round().long().to(y.device)
    n, sx, sy, sxx, sxy, syy = sums[:, None, corners] - sums[:, corners, None]
    errors = syy - sy**2 / n - (sxy - sx * sy / n).square() / (sxx - sx**2 / n).clamp(min=1e-9)
    errors = errors.where(n > 0, torch.inf)
    first, second = divmod(int((errors[0, :, None] + errors + errors[:, -1]).argmin()), len(corners))
    return hop * corners[first].to(loudness.device), hop * corners[second].to(loudness.device)
