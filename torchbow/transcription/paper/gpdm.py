"""The online shared Gaussian-process dynamical model (Imamura 2017, chapter 6)."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Self

import torch
from torch import Tensor

from torchbow._internal.precision import full_precision
from torchbow.music.rolls import KEYS
from torchbow.transcription.base import Excerpt
from torchbow.transcription.paper.cubature import CubatureKalmanFilter, Gaussian
from torchbow.transcription.paper.frames import ThesisModel, minimise, random_rows, stacked, strengths
from torchbow.transcription.paper.online_gp import OnlineGP
from torchbow.transcription.paper.regression import SharedKernelGP
from torchbow.transcription.prediction import Prediction

_MEMORY, _LEAST_STEP = 0.97, 0.05  # of the initial dynamics
_SPECTRUM_NOISE, _KEY_NOISE = 5e-3, 1e-3  # c0 of eq. 6.5.9, for each side
_KERNEL_FRAMES, _KERNEL_STEPS = 600, 40
_KERNEL_BATCHES, _KERNEL_EVERY, _KERNEL_RATE = 30, 7, 0.15  # that its frames come from, how far apart, and Adam's rate
_LOG_VARIANCES = -2, 6  # the range of a step's, over the least
_START_VARIANCE = 0.3
_SPREAD = 0.15  # the deviation of a piano's strengths, to which other outputs are scaled


class OnlineGPDM(ThesisModel):
    """One latent state behind two views, which is filtered while online GPs learn its dynamics and both views.

    The thesis starts from an initial model that it does not describe. Here the state starts out as the keys
    themselves, and the GPs learn what departs from that. The spectrum is seen through chapter 4's regression,
    which reduces it to 88 numbers. The online GPs' kernels maximise the marginal likelihood of the first frames.

    It is the model of Imamura (2017, chapter 6).

    Args:
        frames: Random frames behind the reduction.
        capacity: The most basis vectors of each online GP.
        spectra: For a piano, how many frames of the thesis's spectrum it sees; with 0, a log-frequency one.
        stack: How many frames of the keys or outputs it models side by side.
        conditional: Correct the outputs by the error that they share with the other view (eq. 6.5.16).
        features: Numbers a frame of your own series, which a call then takes in place of audio.
        outputs: Numbers a frame that are predicted from it, and dimensions of the state.
    """

    gain: Tensor
    units: Tensor

    def __init__(
        self,
        *,
        frames: int = 5000,
        capacity: int = 200,
        spectra: int = 0,
        stack: int = 1,
        conditional: bool = True,
        features: int = 0,
        outputs: int = KEYS,
    ) -> None:
        super().__init__(spectra, features, outputs, frames=frames, capacity=capacity)
        self.stack, self.conditional = stack, conditional
        self.options |= ({"stack": stack} if stack > 1 else {}) | ({"conditional": True} if conditional else {})
        self.reduce = SharedKernelGP(self.dimensions, outputs, frames, sparse=False).requires_grad_(False)
        self.dynamics = OnlineGP(outputs, 2 * outputs, capacity=capacity).requires_grad_(False)  # f_μ and f_σ
        observed = (1 + stack) * outputs
        self.views = OnlineGP(outputs, 2 * observed, capacity=capacity).requires_grad_(False)  # g_μ, h_μ, g_e and h_e
        self.register_buffer("gain", torch.ones(()))
        self.register_buffer("units", torch.arange(2.0)[:, None].repeat(1, outputs), persistent=bool(features))

    def _filter(self) -> CubatureKalmanFilter:
        return CubatureKalmanFilter(self._transition, self._observation)

    def _transition(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Eq. 6.5.1 and 6.5.2."""
        change, log_variance = self.dynamics.mean(points).chunk(2, -1)
        return _MEMORY * points + change, _LEAST_STEP**2 * log_variance.clamp(*_LOG_VARIANCES).exp()

    def _observation(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Eq. 6.5.4 to 6.5.9."""
        departure, error = self.views.mean(points).chunk(2, -1)
        noise = points.new_full(error.shape[-1:], _KEY_NOISE)
        noise[: self.outputs] = _SPECTRUM_NOISE
        return self._initial_views(points) + departure, noise, error

    def _initial_views(self, state: Tensor) -> Tensor:
        return torch.cat([self.gain * state, *[state] * self.stack], -1)

    def _start(self, like: Tensor) -> Gaussian:
        eye = torch.eye(self.outputs, dtype=like.dtype, device=like.device)
        return Gaussian(like.new_zeros(self.outputs), _START_VARIANCE * eye)

    def estimate(self, audio: Tensor) -> Tensor:
        return self.predict(self.features(audio)).mean

    @full_precision
    def predict(self, features: Tensor) -> Prediction:
        """Filter ``(..., frames, features)`` with the outputs missing, and read them off the state (section 6.5.2).

        The variance is that of eq. 6.5.17, plus the state's own.
        """
        heard, size = self.reduce(features), self.outputs

        def heard_view(points: Tensor) -> tuple[Tensor, ...]:
            return tuple(x[..., :size] for x in self._observation(points))

        states, doubts = CubatureKalmanFilter(self._transition, heard_view)(heard, *self._start(heard))
        means, _, errors = self._observation(states)
        mean, own_error, heard_error = means[..., -size:], errors[..., -size:], errors[..., :size]
        # The covariance of eq. 6.5.20 has rank one over a diagonal, so its inverse needs no matrix.
        spread = _SPECTRUM_NOISE + heard_error.square().sum(-1, keepdim=True)
        if self.conditional:
            mean = mean + own_error * (heard_error * (heard - means[..., :size])).sum(-1, keepdim=True) / spread
        variance = _KEY_NOISE + own_error.square() * _SPECTRUM_NOISE / spread + doubts
        centre, scale = self.units
        return Prediction(centre + scale * mean, scale.square() * variance, states)

    @torch.no_grad()
    def fit(self, features: Tensor, targets: Tensor) -> Self:
        """Start a new model from series ``(..., time, features)`` and ``(..., time, outputs)``, and learn them."""
        self._check_examples(features, targets)
        if features[..., 0].numel() < len(self.reduce.points) or self.views.used.any():
            raise ValueError("fit needs a new model and as many frames as it has: lower frames, or go on with update")
        rows = targets.flatten(0, -2)
        if "features" in self.options:
            self.units = torch.stack([rows.mean(0), rows.std(0).clamp(min=1e-6) / _SPREAD]).to(self.units)
        chosen = random_rows(rows, len(self.reduce.points), None)
        self._start_reduction(features.flatten(0, -2)[chosen], self._scaled(rows[chosen]))
        self._start_kernels([self._observed(features, self._scaled(targets))], every=1)
        return self.update(features, targets)

    @torch.no_grad()
    def update(self, features: Tensor, targets: Tensor) -> Self:
        """Go on learning from more series, in bounded memory."""
        self._check_examples(features, targets)
        self._teach(self._observed(features, self._scaled(targets)))
        return self

    def _scaled(self, targets: Tensor) -> Tensor:
        return (targets - self.units[0]) / self.units[1]

    @full_precision
    def _observed(self, features: Tensor, keys: Tensor) -> Tensor:
        """Both views side by side, ``(series, time, size)``."""
        both = torch.cat([self.reduce(features), stacked(keys, self.stack)], -1)
        return both.reshape(-1, *both.shape[-2:])

    def _targets(self, before: Tensor, state: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """What the two online GPs should have predicted (eq. 6.5.3, with a floor under the logarithm)."""
        change, departure = state - _MEMORY * before, observed - self._initial_views(state)
        error = observed - self._observation(state.reshape(-1, self.outputs))[0].reshape(observed.shape)
        return torch.cat([change, (change / _LEAST_STEP).square().log1p()], -1), torch.cat([departure, error], -1)

    def _start_reduction(self, inputs: Tensor, targets: Tensor) -> None:
        self.reduce.start(inputs, targets, reach=2)
        self.reduce.condition(inputs, targets)

    def _start_kernels(self, seen: list[Tensor], every: int) -> None:
        pairs = torch.cat([frames.unfold(1, 2, every).flatten(0, 1) for frames in seen])
        before, observed = pairs[torch.randperm(len(pairs))[:_KERNEL_FRAMES]].unbind(-1)
        before, heard, state = before[:, -self.outputs :], observed[:, : self.outputs], observed[:, -self.outputs :]
        self.gain = (heard * state).sum() / state.square().sum().clamp(min=1e-6)
        for online, x, y in zip((self.dynamics, self.views), (before, state), self._targets(before, state, observed)):
            gp = SharedKernelGP(x.shape[1], y.shape[1], len(x), sparse=False).to(x.device, x.dtype)
            gp.start(x, y)
            minimise(partial(gp.loss, x, y), gp, _KERNEL_STEPS, _KERNEL_RATE)
            online.log_kernel.copy_(torch.stack(gp.hyperparameters()).log())

    @torch.no_grad()
    def prepare(self, excerpts: Iterator[Excerpt]) -> None:
        self._start_reduction(*self.draw(excerpts, len(self.reduce.points)))
        batches = islice(excerpts, _KERNEL_BATCHES)
        self._start_kernels(
            [self._observed(self.features(x.audio), strengths(x.rolls)) for x in batches], _KERNEL_EVERY
        )

    @torch.no_grad()
    def learn(self, batch: Excerpt, generator: torch.Generator) -> None:
        self._teach(self._observed(self.features(batch.audio), strengths(batch.rolls)))

    @full_precision
    def _teach(self, series: Tensor) -> None:
        """Figure 6.3: predict, filter, and teach the GPs, a frame at a time."""
        kalman = self._filter()
        for each in series:
            state = kalman.update(self._start(each), each[0])
            for observed in each[1:]:
                before, state = state.mean, kalman.update(kalman.predict(state), observed)
                motion, views = self._targets(before, state.mean, observed)
                self.dynamics.update(before, motion)
                self.views.update(state.mean, views)
