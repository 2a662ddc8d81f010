"""The online shared Gaussian-process dynamical model (Imamura 2017, chapter 6)."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from torchbow._internal.precision import full_precision
from torchbow.music.rolls import KEYS
from torchbow.transcription.base import Excerpt
from torchbow.transcription.paper.cubature import CubatureKalmanFilter, Gaussian
from torchbow.transcription.paper.frames import ThesisModel, strengths
from torchbow.transcription.paper.online_gp import OnlineGP
from torchbow.transcription.paper.regression import SharedKernelGP

_MEMORY, _LEAST_STEP = 0.97, 0.05  # of the initial dynamics
_SPECTRUM_NOISE, _KEY_NOISE = 5e-3, 1e-3  # c0 of eq. 6.5.9, for each side
_KERNEL_FRAMES, _KERNEL_STEPS = 600, 40
_KERNEL_BATCHES, _KERNEL_EVERY, _KERNEL_RATE = 30, 7, 0.15  # that its frames come from, how far apart, and Adam's rate
_LOG_VARIANCES = -2, 6  # the range of a step's, over the least
_START_VARIANCE = 0.3


class OnlineGPDM(ThesisModel):
    """One latent state behind spectrum and keys, which is filtered while online GPs learn its dynamics and both views.

    The thesis starts from an initial model that it does not describe. Here the state starts out as the keys
    themselves, and the GPs learn what departs from that. The spectrum is seen through chapter 4's regression,
    which reduces it to 88 numbers. The online GPs' kernels maximise the marginal likelihood of the first frames.

    Args:
        frames: Random frames behind the reduction.
        capacity: The most basis vectors of each online GP.
    """

    gain: Tensor

    def __init__(self, *, frames: int = 5000, capacity: int = 200, spectra: int = 0) -> None:
        super().__init__(frames=frames, capacity=capacity, spectra=spectra)
        self.reduce = SharedKernelGP(self.dimensions, KEYS, frames, sparse=False).requires_grad_(False)
        self.dynamics = OnlineGP(KEYS, 2 * KEYS, capacity=capacity).requires_grad_(False)  # f_μ and f_σ
        self.views = OnlineGP(KEYS, 4 * KEYS, capacity=capacity).requires_grad_(False)  # g_μ, h_μ, g_e and h_e
        self.register_buffer("gain", torch.ones(()))

    def _filter(self) -> CubatureKalmanFilter:
        return CubatureKalmanFilter(self._transition, self._observation)

    def _transition(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Eq. 6.5.1 and 6.5.2."""
        change, log_variance = self.dynamics.mean(points).chunk(2, -1)
        return _MEMORY * points + change, _LEAST_STEP**2 * log_variance.clamp(*_LOG_VARIANCES).exp()

    def _observation(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Eq. 6.5.4 to 6.5.9."""
        departure, error = self.views.mean(points).chunk(2, -1)
        noise = torch.cat([points.new_full((KEYS,), variance) for variance in (_SPECTRUM_NOISE, _KEY_NOISE)])
        return self._initial_views(points) + departure, noise, error

    def _initial_views(self, state: Tensor) -> Tensor:
        return torch.cat([self.gain * state, state], -1)

    def _start(self, like: Tensor) -> Gaussian:
        return Gaussian(like.new_zeros(KEYS), _START_VARIANCE * torch.eye(KEYS, dtype=like.dtype, device=like.device))

    def estimate(self, audio: Tensor) -> Tensor:
        """Filter with the keys missing, and read them off the state (eq. 6.4.8)."""
        heard = self.reduce(self.features(audio))
        states, _ = self._filter()(torch.nn.functional.pad(heard, (0, KEYS), value=torch.nan), *self._start(heard))
        return self._observation(states)[0][..., KEYS:]

    def _observed(self, audio: Tensor, keys: Tensor) -> Tensor:
        return torch.cat([self.reduce(self.features(audio)), keys], -1)

    def _targets(self, before: Tensor, state: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """What the two online GPs should have predicted (eq. 6.5.3, with a floor under the logarithm)."""
        change, departure = state - _MEMORY * before, observed - self._initial_views(state)
        error = observed - self._observation(state.reshape(-1, KEYS))[0].reshape(observed.shape)
        return torch.cat([change, (change / _LEAST_STEP).square().log1p()], -1), torch.cat([departure, error], -1)

    def prepare(self, excerpts: Iterator[Excerpt]) -> None:
        inputs, targets = self.draw(excerpts, len(self.reduce.points))
        self.reduce.start(inputs, targets, reach=2)
        self.reduce.condition(inputs, targets)
        seen = (self._observed(audio, strengths(rolls)) for audio, rolls in islice(excerpts, _KERNEL_BATCHES))
        pairs = torch.cat([frames.unfold(1, 2, _KERNEL_EVERY).flatten(0, 1) for frames in seen])
        before, observed = pairs[torch.randperm(len(pairs))[:_KERNEL_FRAMES]].unbind(-1)
        before, (heard, state) = before[:, KEYS:], observed.chunk(2, -1)
        self.gain = (heard * state).sum() / state.square().sum().clamp(min=1e-6)
        for online, x, y in zip((self.dynamics, self.views), (before, state), self._targets(before, state, observed)):
            online.log_kernel.copy_(_learned_kernel(x, y).log())

    @torch.no_grad()
    def learn(self, batch: Excerpt, generator: torch.Generator) -> None:
        """Figure 6.3: predict, filter, and teach the GPs, a frame at a time."""
        self._teach(batch.audio, strengths(batch.rolls))

    @full_precision
    def _teach(self, audio: Tensor, keys: Tensor) -> None:
        kalman = self._filter()
        for excerpt in self._observed(audio, keys):
            state = kalman.update(self._start(excerpt), excerpt[0])
            for observed in excerpt[1:]:
                before, state = state.mean, kalman.update(kalman.predict(state), observed)
                motion, views = self._targets(before, state.mean, observed)
                self.dynamics.update(before, motion)
                self.views.update(state.mean, views)


@torch.enable_grad()
def _learned_kernel(x: Tensor, y: Tensor) -> Tensor:
    """Lengthscale, variance and noise."""
    gp = SharedKernelGP(x.shape[1], y.shape[1], len(x), sparse=False).to(x.device)
    gp.start(x, y)
    optimiser = torch.optim.Adam(gp.parameters(), _KERNEL_RATE)
    for _ in range(_KERNEL_STEPS):
        optimiser.zero_grad()
        gp.loss(x, y).backward()
        optimiser.step()
    values = gp.kernel.base_kernel.lengthscale[0, 0], gp.kernel.outputscale, gp.likelihood.noise[0]
    return torch.stack(values).detach()
