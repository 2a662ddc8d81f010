"""The default piano model: one sparse variational GP for all keys, over a small network's features."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import gpytorch
import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from torchbow._checks import (
    check_audio,
)
from torchbow._devices import drawn, narrow, wide, widest
from torchbow._precision import full_precision, takes_half
from torchbow._tensors import local_maxima, windows
from torchbow.features.constant_q import VariableQ
from torchbow.features.keywise import KeywiseNet
from torchbow.music.notes import Notes
from torchbow.music.rolls import KEYS, LOWEST_KEY, Rolls
from torchbow.transcription.base import Excerpt, Transcriber
from torchbow.transcription.thesis import rbf

_SAMPLED = 2048  # cells of a batch that the GP sees
_CELLS = 2e6  # independent cells that the training data is taken to be worth, against the GP's prior
_WEIGHTS = (1.0, 3.0)  # of the frame and onset terms
_VELOCITY_SPAN = 6.0  # of the latent function, from the softest to the loudest
_FORGIVEN = 0.8  # of the velocity error that a whole excerpt shares: a recording's level is arbitrary


class SharedGP(gpytorch.models.ApproximateGP):
    """Three latent functions (frame, onset, velocity) with one RBF kernel and one set of inducing points."""

    def __init__(self, inputs: int, inducing: int) -> None:
        outputs = torch.Size([3])
        belief = gpytorch.variational.CholeskyVariationalDistribution(inducing, outputs)
        super().__init__(
            gpytorch.variational.VariationalStrategy(self, torch.randn(inducing, inputs), belief, jitter_val=1e-3)
        )
        self.variational_strategy.variational_params_initialized.fill_(1)
        with torch.no_grad():
            belief.chol_variational_covar.mul_(0.1)
        self.mean = gpytorch.means.ConstantMean(batch_shape=outputs)
        self.mean.constant = torch.tensor([-1.5, -2.0, 0.0])
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
        self.kernel.outputscale, self.kernel.base_kernel.lengthscale = 4.0, 2 * inputs**0.5
        self.key_state, self.velocity = (
            gpytorch.likelihoods.BernoulliLikelihood(),
            gpytorch.likelihoods.GaussianLikelihood(),
        )

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The predictive means and variances ``(..., 3)`` that a call gives, without its caches and its float64."""
        strategy = self.variational_strategy
        belief = strategy._variational_distribution
        scale, lengthscale = self.kernel.outputscale.to(x), self.kernel.base_kernel.lengthscale[0].to(x)
        points = strategy.inducing_points.to(x)

        gram = wide(scale) * rbf(wide(points), wide(points), wide(lengthscale))
        eye = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        root = torch.linalg.cholesky_ex(gram + strategy.jitter_val * eye).L
        whiten = scale * narrow(torch.linalg.solve_triangular(root, eye, upper=False), x).T
        whitened = rbf(x, points, lengthscale) @ whiten

        spread = belief.chol_variational_covar.to(x).tril()
        changes = (spread @ spread.mT - narrow(eye, x)).unbind()
        variances = torch.stack([((whitened @ change) * whitened).sum(-1) for change in changes], -1)
        means = self.mean.constant.to(x) + whitened @ belief.variational_mean.to(x).T
        return means, (scale + strategy.jitter_val + variances).clamp(min=0)


class DeepKernelGP(Transcriber):
    """Frame, onset and velocity of every key, as the predictions of one sparse GP.

    A linear head on the same features learns beside it. It trains the network on every cell, and points
    the GP to the cells that are hard; it takes no part in prediction unless ``linear_head`` is set.

    Args:
        width: Features a key.
        inputs: Dimensions that the GP sees.
        inducing: Inducing points.
        linear_head: Predict with the linear head, to measure what the GP adds.
    """

    hop_samples, margin, parallel = 384, 44, True
    choices: ClassVar[Mapping[str, Sequence[float]]] = {
        "onset": (0.25, 0.35, 0.45, 0.5, 0.55, 0.65, 0.75),
        "frame": (0.15, 0.25, 0.35, 0.5, 0.6, 0.7, 0.8),
    }

    def __init__(self, *, width: int = 48, inputs: int = 8, inducing: int = 32, linear_head: bool = False) -> None:
        super().__init__(width=width, inputs=inputs, inducing=inducing, linear_head=linear_head)
        self.spectrum = VariableQ(self.hop_samples, gammas=(4, 22))
        self.trunk = KeywiseNet(keys=KEYS, first_bin=0, channels=2, width=width, dilations=(1, 2, 4, 8, 16, 2))
        self.to_gp, self.linear, self.gp = nn.Linear(width, inputs), nn.Linear(width, 3), SharedGP(inputs, inducing)
        self.linear.bias.data = torch.tensor([-3.0, -4.0, 0.0])

    def _features(self, audio: Tensor) -> Tensor:
        check_audio(audio)
        spectra = (self.spectrum(audio.reshape(-1, audio.shape[-1])) / 1e-4).log1p() / 3
        features = self.trunk(spectra.to(self.linear.weight.dtype))
        return features.reshape(*audio.shape[:-1], *features.shape[1:])

    @takes_half
    def forward(self, audio: Tensor) -> Rolls:
        return self._predict(self._features(audio))

    @full_precision
    def _predict(self, features: Tensor) -> Rolls:
        if self.options["linear_head"]:
            means = _projected(self.linear, features)
            states = means[..., :2].sigmoid()
        else:
            means, variances = self.gp.marginals(_projected(self.to_gp, features))
            states = torch.special.ndtr(means[..., :2] / (1 + variances[..., :2]).sqrt())
        return Rolls(states[..., 0].clone(), states[..., 1].clone(), (0.5 + means[..., 2] / _VELOCITY_SPAN).clamp(0, 1))

    def learn(self, batch: Excerpt, generator: torch.Generator) -> Tensor:
        features, targets = self._features(batch.audio), torch.stack(tuple(batch.rolls), -1)
        guesses = self.linear(features).float()
        targets[..., 2] = _VELOCITY_SPAN * (targets[..., 2] - 0.5)
        targets[..., 2] += _FORGIVEN * _common_error(guesses.detach()[..., 2], targets[..., 2], targets[..., 1])
        features, targets, guesses = (x.flatten(0, -2) for x in (features, targets, guesses))
        weights = targets.new_tensor(_WEIGHTS)
        losses = (
            nn.functional.binary_cross_entropy_with_logits(guesses[:, :2], targets[:, :2], reduction="none") * weights
        )
        losses = losses.sum(-1) + targets[:, 1] * (guesses[:, 2] - targets[:, 2]).square()
        chance = (losses.detach() + 0.02) / (losses.detach() + 0.02).sum()
        quantiles = drawn(torch.rand, (_SAMPLED,), chance, generator)
        cells = torch.searchsorted(chance.cumsum(0), quantiles).clamp(max=len(chance) - 1)
        evidence = (self._expected_log_likelihood(features[cells], targets[cells]) / chance[cells]).mean() / len(losses)
        return 10 * (losses.mean() - 0.3 * (evidence - self.gp.variational_strategy.kl_divergence().sum() / _CELLS))

    @full_precision
    def _expected_log_likelihood(self, features: Tensor, targets: Tensor) -> Tensor:
        with gpytorch.settings.linalg_dtypes(widest(features.device)):
            latent = self.gp(_projected(self.to_gp, features))
            means, variances = latent.mean, latent.variance
        states, velocity = (
            gpytorch.distributions.MultivariateNormal(means[part], DiagLinearOperator(variances[part]))
            for part in (slice(2), 2)
        )
        on, off = (
            self.gp.key_state.expected_log_prob(torch.full_like(means[:2], label), states) for label in (1.0, 0.0)
        )
        total = targets.new_tensor(_WEIGHTS) @ torch.lerp(off, on, targets[:, :2].T)
        return total + 0.3 * targets[:, 1] * self.gp.velocity.expected_log_prob(targets[:, 2], velocity)

    def decode(self, rolls: Rolls, settings: Sequence[float]) -> tuple[Notes, Tensor]:
        """A note begins at each peak of the onsets, and lasts while its key sounds and is not struck again."""
        frame, onset = (nn.functional.pad(roll.T.float(), (1, 3)) for roll in rolls[:2])
        velocity = nn.functional.pad(rolls.velocity.T.float(), (1, 3), "replicate")
        struck, times = local_maxima(onset, 2) & (onset > settings[0]), torch.arange(frame.shape[1], dtype=torch.int32)
        keys, starts = struck.nonzero().T
        silent = (frame < settings[1]) & (frame.roll(-1, 1) < settings[1])
        ends = times.where(silent | struck, len(times)).flip(1).cummin(1).values.flip(1)[keys, starts + 2]
        before, peak, after = (onset[keys, starts + step] for step in (-1, 0, 1))
        centres = starts - 1 + ((after - before) / (before + peak + after)).double()
        rows = (centres.clamp(min=0) * self.hop, (ends - 1.5).double() * self.hop, keys + LOWEST_KEY)
        velocities = _among_neighbours(
            rows[0], keys, (velocity[keys[:, None], starts[:, None] + torch.arange(-1, 2)]).mean(-1)
        )
        notes = Notes(*rows, (127 * velocities).round().long().clamp(1, 127))
        strengths = peak, (before + after) / 2, frame[keys, starts + 2]
        return notes, torch.stack(strengths, -1).logit(1e-3)


def _common_error(guesses: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean error of each excerpt ``(..., frames, keys)``."""
    total = ((guesses - targets) * weights).sum((-2, -1), keepdim=True)
    return total / weights.sum((-2, -1), keepdim=True).clamp(min=1)


def _projected(layer: nn.Linear, features: Tensor) -> Tensor:
    """A linear layer at the precision of the features, whatever its own."""
    return nn.functional.linear(features, layer.weight.to(features), layer.bias.to(features))


def _among_neighbours(onsets: Tensor, keys: Tensor, velocities: Tensor) -> Tensor:
    """Velocities drawn towards those of the same hand at the same time.

    A room makes some keys louder than others, while a player strikes neighbouring notes much alike.
    """
    if not len(onsets):
        return velocities
    order = onsets.argsort()
    near = order[windows(torch.arange(len(order)), 24)]
    times, steps = onsets[near] - onsets[order, None], keys[near] - keys[order, None]
    weights = torch.exp(-times.abs() / 0.7 - steps.square() / 72).float() * (near.diff(prepend=near[:, :1] - 1) != 0)
    local = (weights * velocities[near]).sum(-1) / weights.sum(-1)
    return velocities.lerp(local[order.argsort()], 0.4)
