"""The shared Gaussian-process latent variable model (Imamura 2017, chapter 5)."""

import math
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor, nn

from torchbow._internal.precision import exact_product, full_precision, without_autocast
from torchbow.music.rolls import KEYS
from torchbow.transcription.base import Excerpt
from torchbow.transcription.kernel import rbf
from torchbow.transcription.paper.frames import ThesisModel, minimise, random_rows
from torchbow.transcription.paper.regression import SharedKernelGP
from torchbow.transcription.prediction import Prediction

_RIDGE = 0.03
_SCALE, _SPREAD = 0.02, 0.03  # of the saved latents; and the latents' first deviation
_BATCH = 1000
_SMOOTHEST = 1 / 12  # the share of the kernel's eigenvectors along which the latents move
_VIEW_SIZES, _WHITENING = (3.5, 1.4), 0.3  # components of each view for a latent; the power of their sizes that is left


def _forget_gram(model: "SharedGPLVM", state: dict[str, Tensor], prefix: str, *_: object) -> None:
    model._inverse = model._smooth = None
    state.setdefault(f"{prefix}moves", torch.zeros_like(model.moves))  # formats 1 to 3 have none


def _shared_components(inputs: Tensor, targets: Tensor, count: int) -> Tensor:
    """The canonical variates of two views, softly whitened (Ek et al. 2008); beyond those, each view's own."""
    views = []
    for view, size in zip((inputs, targets), _VIEW_SIZES):
        scores, sizes, _ = torch.svd_lowrank(view - view.mean(0), min(math.ceil(size * count), *view.shape), niter=3)
        views.append(scores * (sizes / sizes[0].clamp(min=1e-12)) ** _WHITENING)
    left, _, right = torch.linalg.svd(views[0].T @ views[1])
    first, second = views[0] @ left, views[1] @ right.T
    paired = min(first.shape[1], second.shape[1])
    sums, differences = first[:, :paired] + second[:, :paired], first[:, :paired] - second[:, :paired]
    return torch.cat([sums, first[:, paired:], second[:, paired:], differences], 1)[:, :count]


class SharedGPLVM(ThesisModel):
    """Spectrum and keys are both sparse GPs of one latent point a frame, which is a kernel regression on the spectrum.

    The back-constraint's weights (eq. 5.4.3) are ``(K + λI)⁻¹ T``, and ``T`` is what is learned: that is far
    better conditioned. A training frame's latent leaves its own row of ``T`` out, like that of a new frame.
    ``T`` moves along the leading eigenvectors of ``K``, as a descent on the weights would. With more freedom it would
    learn its frames by heart.

    It is the model of Imamura (2017, chapter 5).

    Args:
        frames: Random frames to learn from.
        latents: Dimensions of the shared space.
        inducing: Inducing points of each GP.
        spectra: For a piano, how many frames of the thesis's spectrum it sees; with 0, a log-frequency one.
        stack: For a piano, how many frames of the keys it models side by side (figure 5.4).
        features: Numbers a frame of your own features, which a call then takes in place of audio.
        outputs: Numbers a frame of the other view, which is predicted from those.

    Example:
        >>> import torch
        >>> from torchbow import transcription
        >>> x = torch.linspace(0, 6, 60)[:, None]
        >>> gplvm = transcription.SharedGPLVM(frames=60, latents=1, inducing=10, features=1, outputs=1)
        >>> gplvm.fit(x, x.sin(), steps=5)(x).latents.shape
        torch.Size([60, 1])
    """

    inputs: Tensor
    targets: Tensor
    weights: Tensor
    lengthscale: Tensor
    _inverse: Tensor | None  # of K + λI; it depends on the frames alone, and only training needs it
    _smooth: Tensor | None  # likewise, the leading eigenvectors

    def __init__(
        self,
        *,
        frames: int = 5000,
        latents: int = 88,
        inducing: int = 200,
        spectra: int = 0,
        stack: int = 1,
        features: int = 0,
        outputs: int = KEYS,
    ) -> None:
        super().__init__(spectra, features, outputs, frames=frames, latents=latents, inducing=inducing)
        if max(latents, inducing) > frames or latents > self.dimensions + stack * outputs:
            raise ValueError(
                "need no more latents or inducing points than frames, nor more latents than both views have"
            )
        self.stack = stack
        self.options |= {"stack": stack} if stack > 1 else {}
        self.to_spectrum, self.to_keys = (
            SharedKernelGP(latents, size, inducing, sparse=True) for size in (self.dimensions, stack * outputs)
        )
        self.free = nn.Parameter(torch.zeros(frames, latents), requires_grad=False)
        self.moves = nn.Parameter(torch.zeros(math.ceil(_SMOOTHEST * frames), latents))
        for name, width in (("inputs", self.dimensions), ("targets", stack * outputs), ("weights", latents)):
            self.register_buffer(name, torch.zeros(frames, width))
        self.register_buffer("lengthscale", torch.ones(()))
        self.register_buffer("_inverse", None, persistent=False)
        self.register_buffer("_smooth", None, persistent=False)
        self.register_load_state_dict_pre_hook(_forget_gram)

    def _encoded(self, features: Tensor) -> Tensor:
        """Eq. 5.4.6."""
        return exact_product(rbf(features, self.inputs, self.lengthscale), self.weights)

    def estimate(self, audio: Tensor) -> Tensor:
        return self.to_keys(self._encoded(self.features(audio)))[..., -KEYS:]  # eq. 5.4.8

    @full_precision
    def predict(self, features: Tensor) -> Prediction:
        """The latents of ``(..., frames, features)``, and the other view's mean and variance there."""
        mean, variance, latents = self.to_keys.prediction(self._encoded(features), self._encoded(self.inputs))
        return Prediction(mean[..., -self.outputs :], variance[..., -self.outputs :], latents)

    def fit(self, features: Tensor, targets: Tensor, *, steps: int = 1000, learning_rate: float = 0.02) -> Self:
        """Learn the latents of two views, ``(frames, features)`` and ``(frames, outputs)``."""
        self._check_examples(features, targets, len(self.inputs), self.stack)
        self._start(features.detach().to(self.inputs), targets.detach().to(self.targets))
        minimise(lambda: self._some_loss(None), self, steps, learning_rate)
        self.finish()
        return self

    def _targets(self) -> Tensor:
        """``T``."""
        if self._inverse is None or self._smooth is None:
            gram = rbf(self.inputs, self.inputs, self.lengthscale)
            gram.diagonal().add_(_RIDGE)
            self._inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram))
            self._smooth = torch.svd_lowrank(gram, len(self.moves))[0] / math.sqrt(_SMOOTHEST)
        return _SCALE * (self.free + self._smooth @ self.moves)

    def _latents(self, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The latents of some training frames, and their rows of the back-constraint's weights."""
        targets = self._targets()
        assert self._inverse is not None
        weights = exact_product(self._inverse[rows], targets)
        return targets[rows] - weights / self._inverse.diagonal()[rows, None], weights

    def prepare(self, excerpts: Iterator[Excerpt]) -> None:
        self._start(*self.draw(excerpts, len(self.inputs), self.stack))

    @torch.no_grad()
    def _start(self, inputs: Tensor, targets: Tensor) -> None:
        self.inputs, self.targets = inputs.clone(), targets.clone()
        self.lengthscale, self._inverse = 2 * inputs.var(0).sum().sqrt(), None
        components = _shared_components(inputs, targets, self.free.shape[1])
        self.free.copy_(components * (_SPREAD / _SCALE / components.std().clamp(min=1e-12)))
        latents, _ = self._latents(slice(None))
        self.to_spectrum.start(latents, self.inputs, reach=3)
        self.to_keys.start(latents, self.targets, reach=3)

    def learn(self, batch: Excerpt, generator: torch.Generator) -> Tensor:
        return self._some_loss(generator)

    def _some_loss(self, generator: torch.Generator | None) -> Tensor:
        """Eq. 5.3.4, with each side's likelihood divided by its number of values."""
        rows = random_rows(self.inputs, _BATCH, generator)
        with without_autocast(rows.device.type):
            latents, _ = self._latents(rows)
        return self.to_spectrum.loss(latents, self.inputs[rows]) + self.to_keys.loss(latents, self.targets[rows])

    @torch.no_grad()
    def finish(self) -> None:
        latents, self.weights = self._latents(slice(None))
        self.to_keys.condition(latents, self.targets)
        self.free.copy_(self._targets() / _SCALE)
        self.moves.zero_()
