"""Dynamics and articulation by structured variational inference, as a differentiable layer."""

import math

import torch
from torch import Tensor, nn

from torchbow._internal.dependencies import torchscript_optional
from torchbow._internal.devices import cast_like, to_float64
from torchbow._internal.precision import Layer, full_precision
from torchbow.expression.dynamics import model as priors
from torchbow.expression.dynamics.em import fit_primitives
from torchbow.expression.dynamics.frames import make_frames
from torchbow.expression.dynamics.inference import CORRECTION, infer, primitive_table
from torchbow.expression.dynamics.model import MOST_MEMORY, ORDER, Primitives, Split
from torchbow.expression.dynamics.outline import DYNAMICS
from torchbow.ops.bridge import nan_where_invalid
from torchbow.ssm.base import assign
from torchbow.ssm.inference.partly_switching import lower_bound

_BAND = 1.645  # standard deviations that hold 90%
_FIRST_COEFFICIENTS = 1.5, -0.8, 0.2  # a smooth articulation that returns to zero
_FIRST_NOISES = 0.005, 5  # the primitives start spread between these
_LEAST_COUNT = 0.01  # keeps a Dirichlet draw off zero


class SwitchingDynamics(Layer):
    """The switching linear dynamical system of Koizumi (2013, chapter 5), for frames 10 ms apart.

    A call outlines the dynamics from the levels of whole notes, and then infers the primitives and a correction
    by the mean-field rounds of :mod:`torchbow.ssm`. Gradients pass through every round
    to the inputs and the parameters. Fit the parameters by gradient, by :meth:`adapt`, or with Pyro
    through :meth:`model`.

    Args:
        primitives: The most playing primitives.
        features: Timbre features a frame.
        steps: Rounds of inference.

    Example:
        >>> import torch
        >>> from torchbow import expression
        >>> crescendo = torch.linspace(-40, -20, 400)
        >>> strokes = 3 * torch.sin(2 * torch.pi * torch.arange(400) / 25)
        >>> split = expression.SwitchingDynamics()(crescendo + strokes, torch.zeros(400, 3))
        >>> bool((split.dynamics - crescendo).abs().median() < 1)
        True
    """

    def __init__(self, *, primitives: int = 8, features: int = 3, steps: int = 10) -> None:
        super().__init__()
        self.steps = steps
        self.coefficients = nn.Parameter(torch.tensor(_FIRST_COEFFICIENTS).repeat(primitives, 1))
        self.log_noise = nn.Parameter(
            torch.linspace(math.log(_FIRST_NOISES[0]), math.log(_FIRST_NOISES[1]), primitives)
        )
        self.timbre_mean = nn.Parameter(torch.zeros(primitives, features))
        self.log_timbre_variance = nn.Parameter(torch.zeros(primitives, features))
        self.transition_logits = nn.Parameter(4 * torch.eye(primitives))
        self.log_unevenness = nn.Parameter(torch.tensor([1.0, 1.0, 0.0]))  # of the notes' levels and swells, and bends

    @property
    def primitives(self) -> Primitives:
        return Primitives(
            coefficients=_forgetful(to_float64(self.coefficients)),
            noise=to_float64(self.log_noise).exp(),
            timbre_mean=to_float64(self.timbre_mean),
            timbre_variance=to_float64(self.log_timbre_variance).exp(),
            log_transition=to_float64(self.transition_logits).log_softmax(-1),
        )

    @property
    def _unevenness(self) -> Tensor:
        return to_float64(self.log_unevenness).exp()

    @full_precision
    def forward(
        self,
        loudness: Tensor,
        timbre: Tensor,
        *,
        sounding: Tensor | None = None,
        onsets: Tensor | None = None,
        lengths: Tensor | None = None,
        pitches: Tensor | None = None,
    ) -> Split:
        """Split loudness.

        Args:
            loudness: In dB, ``(..., frames)``.
            timbre: Of about unit variance, ``(..., frames, features)``.
            sounding: False in rests, ``(..., frames)``.
            onsets: True where a note begins, which is where the dynamics may jump, ``(..., frames)``.
            lengths: Frames in use of a padded batch.
            pitches: The MIDI number that sounds in each frame. With it, pitches that a body or a room makes louder are
                not taken for dynamics.

        Returns:
            The dynamics with a credible band, the articulation, and the primitives' probabilities.
        """
        frames = make_frames(loudness, timbre, sounding, onsets, pitches, lengths)
        outline, belief = infer(self.primitives, frames, self._unevenness, self.steps)
        states = belief.states.smoothed
        valid = (states.log_likelihood + frames.loudness.sum(1)).isfinite()
        mean = outline.states.means[..., DYNAMICS] + states.means[..., CORRECTION]
        dynamics = nan_where_invalid(mean, valid).reshape(loudness.shape)
        variance = outline.states.covariances[..., DYNAMICS, DYNAMICS] + states.covariances[..., CORRECTION, CORRECTION]
        margin = _BAND * variance.clamp(min=1e-12).sqrt().reshape(loudness.shape)
        responsibilities = nan_where_invalid(belief.responsibilities, valid).reshape(
            *loudness.shape, len(self.log_noise)
        )
        parts = dynamics, to_float64(loudness) - dynamics, dynamics - margin, dynamics + margin, responsibilities
        return Split(*(cast_like(part, loudness) for part in parts))

    def model(
        self, loudness: Tensor, timbre: Tensor, *, sounding: Tensor | None = None, onsets: Tensor | None = None
    ) -> None:
        """A Pyro model: the priors of the primitives, and the evidence lower bound as a factor.

        Its sites are ``usage`` (β), ``transition``, ``noise``, ``coefficients``, ``timbre_variance`` and
        ``timbre_mean``.
        """
        with torchscript_optional():
            import pyro
            import pyro.distributions as dist

        ones = torch.ones_like(to_float64(self.timbre_mean))
        one = ones[:, 0]
        usage = pyro.sample("usage", dist.Dirichlet(priors.PRIOR.diversity / len(one) * one))
        counts = priors.PRIOR.pseudo_counts(usage) + _LEAST_COUNT
        transition = pyro.sample("transition", dist.Dirichlet(counts).to_event(1))
        noise = pyro.sample("noise", dist.InverseGamma(priors.NOISE_SHAPE * one, priors.NOISE_RATE * one).to_event(1))
        spread = (noise[:, None] / priors.RIDGE).sqrt().expand(-1, ORDER)
        coefficients = pyro.sample("coefficients", dist.Normal(0 * spread, spread).to_event(2))
        variance = pyro.sample(
            "timbre_variance", dist.InverseGamma(priors.TIMBRE_SHAPE * ones, priors.TIMBRE_RATE * ones).to_event(2)
        )
        mean = pyro.sample("timbre_mean", dist.Normal(0 * ones, (variance / priors.TIMBRE_COUNT).sqrt()).to_event(2))
        primitives = Primitives(_forgetful(coefficients), noise, mean, variance, transition.clamp(min=1e-30).log())
        frames = make_frames(loudness, timbre, sounding, onsets)
        _, belief = infer(primitives, frames, self._unevenness, self.steps)
        table = primitive_table(primitives, frames, belief.model, belief.states.moments)
        pyro.factor("loudness", lower_bound(primitives.regimes(), belief.model, belief.states, table).sum())

    @torch.no_grad()
    @full_precision
    def adapt(
        self,
        loudness: Tensor,
        timbre: Tensor,
        *,
        sounding: Tensor | None = None,
        onsets: Tensor | None = None,
        steps: int = 12,
        pitches: Tensor | None = None,
    ) -> int:
        """Fit the primitives to a performance by variational EM, and return how many of them it needs.

        Those that do not earn their parameters, by the Bayesian information criterion, are switched off.
        """
        frames = make_frames(loudness, timbre, sounding, onsets, pitches)
        if not (frames.loudness.sum() + frames.timbre.sum()).isfinite():
            raise ValueError("the loudness or the timbre is NaN or infinite: mark such frames as not sounding")
        primitives, unevenness, count = fit_primitives(self.primitives, frames, self._unevenness, steps)
        assign(self.coefficients, primitives.coefficients)
        assign(self.log_noise, primitives.noise.log())
        assign(self.timbre_mean, primitives.timbre_mean)
        assign(self.log_timbre_variance, primitives.timbre_variance.log())
        assign(self.transition_logits, primitives.log_transition)
        assign(self.log_unevenness, unevenness.log())
        return count


def _forgetful(coefficients: Tensor) -> Tensor:
    return coefficients - (coefficients.sum(-1, keepdim=True) - MOST_MEMORY).clamp(min=0) / ORDER
