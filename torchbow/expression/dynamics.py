"""Dynamics and articulation by structured variational inference, as a differentiable layer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._devices import narrow, wide
from torchbow._precision import Layer, full_precision
from torchbow._tensors import in_use
from torchbow.expression import loudness_model as lm
from torchbow.expression.jumps import jump_variance, shock_moments
from torchbow.expression.loudness_model import ORDER, Conjugate, Primitives, Split
from torchbow.ops import Smoothed, hmm_log_likelihood, hmm_posteriors, kalman_smoother

# Beyond the paper's state: the dynamics keep a slope, and each note has a level of its own,
# which follows a slow random swell. Both are stationary, so they cannot hold a trend. All swells begin
# with one accent, without which strokes that each die away would pass for a diminuendo broken by jumps.
_DYNAMICS, _SLOPE, _NOTE, _SWELL, _ACCENT, _SIZE = 3, 4, 5, 6, 7, 8
_WALK, _BEND, _LEAST_UNEVENNESS, _ACCENT_VARIANCE = 1e-4, 2e-6, 0.1, 90.0  # variances in dB², at 10 ms a frame
_MOST_UNEVENNESS = 100, 100, 5  # the last in units of _BEND: more would let the dynamics follow single notes
_SLOPE_MEMORY, _NOTE_MEMORY, _SWELL_MEMORY = 0.997, 0.92, 0.985
_SUBITO, _STRICTER = 3.5, 0.4  # standard errors that make a jump, and their rise with each round
_NO_JUMP, _FIRST_JUMP = 1e-3, 4.0  # least and first variance of a jump


class _Data(NamedTuple):
    loudness: Tensor
    timbre: Tensor
    sounding: Tensor
    new_note: Tensor  # whether the step to the next frame enters a note
    swell_row: Tensor  # of each transition
    lengths: Tensor | None
    unevenness: Tensor


class _Belief(NamedTuple):
    """``q(z)`` as each frame's probabilities, the variance of each step's jump, and ``q(x)``."""

    shares: Tensor
    jumps: Tensor
    states: Smoothed
    moments: Tensor


class SwitchingDynamics(Layer):
    """The switching linear dynamical system of Koizumi (2013, chapter 5), for frames 10 ms apart.

    A call alternates between the Kalman smoother and the HMM's posteriors, and gradients pass through every
    round to the inputs and the parameters. Fit the parameters by gradient, by :meth:`adapt`, or with Pyro
    through :meth:`model`.

    Args:
        primitives: The most playing primitives.
        features: Timbre features a frame.
        steps: Rounds of inference.
    """

    def __init__(self, *, primitives: int = 8, features: int = 3, steps: int = 10) -> None:
        super().__init__()
        self.steps = steps
        self.coefficients = nn.Parameter(torch.tensor([1.5, -0.8, 0.2]).repeat(primitives, 1))
        self.log_noise = nn.Parameter(torch.linspace(math.log(0.005), math.log(5), primitives))
        self.timbre_mean = nn.Parameter(torch.zeros(primitives, features))
        self.log_timbre_variance = nn.Parameter(torch.zeros(primitives, features))
        self.transition_logits = nn.Parameter(4 * torch.eye(primitives))
        self.log_unevenness = nn.Parameter(torch.tensor([1.0, 1.0, 0.0]))  # of the notes' levels and swells, and bends

    @property
    def primitives(self) -> Primitives:
        values = _forgetful(self.coefficients), self.log_noise.exp(), self.timbre_mean, self.log_timbre_variance.exp()
        return Primitives(*(wide(x) for x in (*values, self.transition_logits.log_softmax(-1))))

    @full_precision
    def forward(
        self,
        loudness: Tensor,
        timbre: Tensor,
        *,
        sounding: Tensor | None = None,
        onsets: Tensor | None = None,
        lengths: Tensor | None = None,
    ) -> Split:
        """Split loudness.

        Args:
            loudness: In dB, ``(..., frames)``.
            timbre: Of about unit variance, ``(..., frames, features)``.
            sounding: False in rests, ``(..., frames)``.
            onsets: True where a note begins, which is where the dynamics may jump, ``(..., frames)``.
            lengths: Frames in use of a padded batch.
        """
        data = self._data(loudness, timbre, sounding, onsets, lengths)
        belief = _infer(self.primitives, data, self.steps)
        dynamics = belief.states.means[..., _DYNAMICS]
        margin = 1.645 * belief.states.covariances[..., _DYNAMICS, _DYNAMICS].clamp(min=1e-12).sqrt()
        parts = dynamics, wide(loudness) - dynamics, dynamics - margin, dynamics + margin, belief.shares
        return Split(*(narrow(part, loudness) for part in parts))

    def model(
        self, loudness: Tensor, timbre: Tensor, *, sounding: Tensor | None = None, onsets: Tensor | None = None
    ) -> None:
        """A Pyro model: the priors of the primitives, and the evidence lower bound as a factor.

        Its sites are ``usage`` (β), ``transition``, ``noise``, ``coefficients``, ``timbre_variance`` and
        ``timbre_mean``.
        """
        import pyro
        import pyro.distributions as dist

        ones = torch.ones_like(wide(self.timbre_mean))
        one, eye = ones[:, 0], ones[:, 0].diag()
        usage = pyro.sample("usage", dist.Dirichlet(lm.DIVERSITY / len(one) * one))
        transition = pyro.sample(
            "transition", dist.Dirichlet(lm.CONCENTRATION * usage + lm.STICKINESS * eye + 0.01).to_event(1)
        )
        noise = pyro.sample("noise", dist.InverseGamma(lm.NOISE_SHAPE * one, lm.NOISE_RATE * one).to_event(1))
        spread = (noise[:, None] / lm.RIDGE).sqrt().expand(-1, ORDER)
        coefficients = pyro.sample("coefficients", dist.Normal(0 * spread, spread).to_event(2))
        variance = pyro.sample(
            "timbre_variance", dist.InverseGamma(lm.TIMBRE_SHAPE * ones, lm.TIMBRE_RATE * ones).to_event(2)
        )
        mean = pyro.sample("timbre_mean", dist.Normal(0 * ones, (variance / lm.TIMBRE_COUNT).sqrt()).to_event(2))
        primitives = Primitives(_forgetful(coefficients), noise, mean, variance, transition.clamp(min=1e-30).log())
        data = self._data(loudness, timbre, sounding, onsets, None)
        pyro.factor("loudness", _lower_bound(primitives, data, _infer(primitives, data, self.steps)).sum())

    @torch.no_grad()
    def adapt(
        self,
        loudness: Tensor,
        timbre: Tensor,
        *,
        sounding: Tensor | None = None,
        onsets: Tensor | None = None,
        steps: int = 12,
    ) -> int:
        """Fit the primitives to a performance by variational EM, and return how many of them it needs.

        Those that do not earn their parameters, by the Bayesian information criterion, are switched off.
        """
        data, primitives = self._data(loudness, timbre, sounding, onsets, None), self.primitives
        belief, count = _infer(primitives, data, 1), len(primitives.noise)
        used = torch.ones(count, dtype=torch.bool, device=data.loudness.device)
        for step in range(steps):
            primitives = _maximised(primitives, data, belief.moments, used)
            if step >= steps // 2:
                used = _pruned(primitives, data, belief.moments, used)
                primitives = _maximised(primitives, data, belief.moments, used)
            belief = _round(primitives, data, belief.moments, belief.jumps, step + 1)
            data = data._replace(unevenness=_unevenness(data, belief.states))
        logs = primitives._replace(noise=primitives.noise.log(), timbre_variance=primitives.timbre_variance.log())
        for parameter, value in zip(self.parameters(), logs):
            parameter.copy_(narrow(value, parameter))
        self.log_unevenness.copy_(narrow(data.unevenness.log(), self.log_unevenness))
        return int(used.sum())

    def _data(
        self, loudness: Tensor, timbre: Tensor, sounding: Tensor | None, onsets: Tensor | None, lengths: Tensor | None
    ) -> _Data:
        lm.check_performance(loudness, timbre)
        loudness, timbre = wide(loudness), wide(timbre)
        inside = in_use(loudness, lengths)
        sounding = inside if sounding is None else inside & sounding.to(inside.device)
        onsets = torch.zeros_like(inside) if onsets is None else inside & onsets.to(inside.device)
        timbre = timbre.double().where(sounding[..., None], 0)
        new_note = nn.functional.pad(onsets[..., 1:], (0, 1))
        return _Data(
            loudness.double().where(sounding, 0),
            timbre,
            sounding,
            new_note,
            _swell_row(new_note, sounding),
            lengths,
            wide(self.log_unevenness).exp(),
        )


def _swell_row(new_note: Tensor, sounding: Tensor) -> Tensor:
    """A swell starts from the accent and relaxes. The accent's mean is taken off, since that is dynamics."""
    frames = torch.arange(new_note.shape[-1], dtype=torch.float64, device=new_note.device)
    left = _SWELL_MEMORY ** (frames - frames.where(new_note, -torch.inf).cummax(-1).values)
    mean = (left * sounding).sum(-1, keepdim=True) / sounding.sum(-1, keepdim=True).clamp(min=1)
    row = left.new_zeros(*left.shape, _SIZE)
    row[..., _SWELL] = _SWELL_MEMORY * (~new_note).double()
    row[..., _ACCENT] = new_note.double() - mean * (1 - row[..., _SWELL])
    return row


def _forgetful(coefficients: Tensor) -> Tensor:
    return coefficients - (coefficients.sum(-1, keepdim=True) - lm.MOST_MEMORY).clamp(min=0) / ORDER


def _infer(primitives: Primitives, data: _Data, steps: int) -> _Belief:
    start = (data.loudness - lm.moving_average(data.loudness, data.sounding, 150)) * data.sounding
    belief = _round(primitives, data, lm.lag_moments(start), torch.full_like(start, _FIRST_JUMP), 0)
    for number in range(1, steps):
        belief = _round(primitives, data, belief.moments, belief.jumps, number)
    return belief


def _chain(primitives: Primitives, data: _Data, moments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The arguments of the HMM over the primitives."""
    table = primitives.log_likelihoods(moments, data.timbre) * data.sounding[..., None]
    return table, primitives.log_transition, (primitives.log_transition.logsumexp(0)).log_softmax(0)


def _round(primitives: Primitives, data: _Data, moments: Tensor, jumps: Tensor, number: int) -> _Belief:
    """Update ``q(z)``, then ``q(x)``, then the jumps. These are judged leniently at first, so true ones can grow."""
    shares = hmm_posteriors(*_chain(primitives, data, moments), lengths=data.lengths)
    precision, coefficients, doubt = _averaged(primitives, shares)
    transition, variances = lm.articulation_steps(coefficients, 1 / precision, data.sounding, _SIZE)
    transition[..., _DYNAMICS, _SLOPE] = 1
    transition[..., _SLOPE, _SLOPE] = _SLOPE_MEMORY
    held = (~data.new_note).to(jumps.dtype)
    transition[..., _NOTE, _NOTE], transition[..., _NOTE, _SWELL] = _NOTE_MEMORY * held, (1 - _NOTE_MEMORY) * held
    transition[..., _NOTE, _ACCENT] = data.swell_row[..., _ACCENT] * (1 - held)
    transition[..., _SWELL, :], transition[..., _ACCENT, _ACCENT] = data.swell_row, 1
    steps, (fresh, wander, bend) = _WALK + jumps * data.new_note, data.unevenness
    swelling = fresh * (1 - held) + wander * (1 - _SWELL_MEMORY**2) * held
    others = torch.stack([steps, (_BEND * bend).expand_as(steps), fresh * (1 - held), swelling], -1)
    variances = variances + nn.functional.pad(others, (ORDER, 1))

    # The primitives' disagreement about the next value acts as three more observations, of zero.
    eye = torch.eye(_SIZE, dtype=steps.dtype, device=steps.device)
    heard = (eye[0] + eye[_DYNAMICS] + eye[_NOTE]) * data.sounding[..., None]
    doubt = (doubt * data.sounding[..., None, None]).roll(-1, -3) + 1e-6 * eye[:ORDER, :ORDER]
    emission = torch.cat(
        [heard[..., None, :], nn.functional.pad(torch.linalg.cholesky_ex(doubt).L.mT, (0, _SIZE - ORDER))], -2
    )
    level = data.loudness.sum(-1, keepdim=True) / data.sounding.sum(-1, keepdim=True).clamp(min=1)
    spread = 30 * eye[:ORDER].sum(0) + 400 * eye[_DYNAMICS] + 1e-3 * eye[_SLOPE] + _ACCENT_VARIANCE * eye[_ACCENT]
    spread = spread + fresh * (eye[_NOTE] + eye[_SWELL])
    states = kalman_smoother(
        nn.functional.pad(data.loudness[..., None], (0, ORDER)),
        transition,
        variances.diag_embed(),
        emission,
        (1e-4 * eye[0, : ORDER + 1] + eye[1:, : ORDER + 1].sum(0)).diag(),
        level * eye[_DYNAMICS],
        spread.diag(),
        lengths=data.lengths,
    )
    mean, variance = shock_moments(states, transition[..., :-1, _DYNAMICS, :], _DYNAMICS)
    jumps = (
        nn.functional.pad(
            jump_variance(steps[..., :-1], mean, variance, min(1 + _STRICTER * number, _SUBITO)).clamp(max=400), (0, 1)
        )
        + _NO_JUMP
    )
    return _Belief(shares, jumps, states, _moments(states))


def _averaged(primitives: Primitives, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean precision, the precision-weighted coefficients, and their scatter, at each frame."""
    weights, a = shares / primitives.noise + 1e-12, primitives.coefficients
    precision = weights.sum(-1)
    mean = weights @ a / precision[..., None]
    second = (weights @ (a[:, :, None] * a[:, None]).flatten(1)).unflatten(-1, (ORDER, ORDER))
    return precision, mean, second - precision[..., None, None] * mean[..., None] * mean[..., None, :]


def _moments(states: Smoothed) -> Tensor:
    """Second moments of ``(f[t], ..., f[t - 3])``, with zeros for the first frame."""
    means, covs = states.means[..., :ORDER], states.covariances[..., :ORDER, :ORDER]
    cross = states.cross_covariances[..., :ORDER, :1]
    rows = torch.cat([covs[..., 1:, :1, :1], cross.mT], -1), torch.cat([cross, covs[..., :-1, :, :]], -1)
    lags = torch.cat([means[..., 1:, :1], means[..., :-1, :]], -1)
    return nn.functional.pad(torch.cat(rows, -2) + lags[..., None] * lags[..., None, :], (0, 0, 0, 0, 1, 0))


def _lower_bound(primitives: Primitives, data: _Data, belief: _Belief) -> Tensor:
    """The lower bound, up to a constant: the smoother's evidence with its averaged AR terms traded for the HMM's."""
    precision, mean, doubt = _averaged(primitives, belief.shares)
    taps = nn.functional.pad(-mean, (1, 0), value=1)
    form = precision[..., None, None] * taps[..., None] * taps[..., None, :] + nn.functional.pad(doubt, (1, 0, 1, 0))
    averaged = ((precision / (2 * math.pi)).log() - (form * belief.moments).sum((-2, -1))) / 2
    return (
        belief.states.log_likelihood
        - (averaged * data.sounding).sum(-1)
        + hmm_log_likelihood(*_chain(primitives, data, belief.moments))
    )


def _maximised(primitives: Primitives, data: _Data, moments: Tensor, used: Tensor) -> Primitives:
    """One M step of the primitives in use. The likelihood's gradients are the expected counts."""
    table, log_transition, log_initial = _chain(_only(primitives, used), data, moments)
    with torch.enable_grad():
        total = hmm_log_likelihood(table.requires_grad_(), log_transition.requires_grad_(), log_initial).sum()
        shares, moves = torch.autograd.grad(total, (table, log_transition))
    shares = (shares * data.sounding[..., None]).flatten(0, -2)
    counts = shares.sum(0)
    posterior = Conjugate.after(counts, shares.T @ lm.evidence(moments, data.timbre).flatten(0, -2))
    coefficients, rate = posterior.forgetful()
    moves = (
        moves + lm.CONCENTRATION * (counts + 1) / (counts + 1).sum() + lm.STICKINESS * torch.eye(len(used)).to(moves)
    )
    timbre = posterior.timbre_mean, posterior.timbre_rate / posterior.timbre_shape
    return _only(Primitives(coefficients, rate / posterior.noise_shape, *timbre, moves.log()), used)


def _unevenness(data: _Data, states: Smoothed) -> Tensor:
    """MacKay's update of the variances of levels, swells and bends, which settles much sooner than EM's."""
    entering = data.new_note[..., :-1]
    row = data.swell_row[..., :-1, :]
    slope = torch.zeros_like(row)
    slope[..., _SLOPE] = _SLOPE_MEMORY
    swells, bends = shock_moments(states, row, _SWELL), shock_moments(states, slope, _SLOPE)
    kinds = (
        (swells, entering, 1.0),
        (swells, ~entering, 1 - _SWELL_MEMORY**2),
        (bends, torch.ones_like(entering), _BEND),
    )
    updates = []
    for prior, ((mean, variance), steps, scale) in zip(data.unevenness, kinds):
        determined = (1 - variance[steps] / (prior * scale)).sum()
        updates.append((mean[steps].square().sum() / scale + 1) / (determined + 1))
    return torch.stack([x.clamp(_LEAST_UNEVENNESS, most) for x, most in zip(updates, _MOST_UNEVENNESS)])


def _only(primitives: Primitives, used: Tensor) -> Primitives:
    return primitives._replace(log_transition=primitives.log_transition.where(used, -100).log_softmax(-1))


def _pruned(primitives: Primitives, data: _Data, moments: Tensor, used: Tensor) -> Tensor:
    """Drop the primitive that is missed least once the others have adapted, if it is worth less than it costs."""

    def score(kept: Tensor) -> float:
        chain = _chain(_maximised(primitives, data, moments, kept), data, moments)
        count = int(kept.sum())
        parameters = count * (ORDER + 2 * data.timbre.shape[-1] + count)
        return float(hmm_log_likelihood(*chain).sum()) - parameters * math.log(int(data.sounding.sum()) + 1) / 2

    fewer = [used & (torch.arange(len(used), device=used.device) != k) for k in used.nonzero()[:, 0]]
    return max([used, *fewer], key=score) if len(fewer) > 1 else used
