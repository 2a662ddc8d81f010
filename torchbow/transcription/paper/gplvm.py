"""The shared Gaussian-process latent variable model (Imamura 2017, chapter 5)."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchbow._internal.precision import exact_product, without_autocast
from torchbow.music.rolls import KEYS
from torchbow.transcription.base import Excerpt
from torchbow.transcription.kernel import rbf
from torchbow.transcription.paper.frames import ThesisModel, random_rows
from torchbow.transcription.paper.regression import SharedKernelGP

_RIDGE = 0.03
_SCALE = 0.02  # of the free latents, so that they move more slowly than the kernels' logarithms
_BATCH = 2500


def _forget_inverse(model: "SharedGPLVM", _: object) -> None:
    model._inverse = None


class SharedGPLVM(ThesisModel):
    """Spectrum and keys are both sparse GPs of one latent point a frame, which is a kernel regression on the spectrum.

    The back-constraint's weights (eq. 5.4.3) are ``(K + λI)⁻¹ T``, and ``T`` is what is learned: that is far
    better conditioned. A training frame's latent leaves its own row of ``T`` out, like that of a new frame.

    Args:
        frames: Random frames to learn from.
        latents: Dimensions of the shared space, 88 at most.
        inducing: Inducing points of each GP.
    """

    inputs: Tensor
    targets: Tensor
    weights: Tensor
    lengthscale: Tensor
    _inverse: Tensor | None  # of K + λI; it depends on the frames alone, and only training needs it

    def __init__(self, *, frames: int = 5000, latents: int = 88, inducing: int = 200, spectra: int = 0) -> None:
        super().__init__(frames=frames, latents=latents, inducing=inducing, spectra=spectra)
        self.to_spectrum, self.to_keys = (
            SharedKernelGP(latents, size, inducing, sparse=True) for size in (self.dimensions, KEYS)
        )
        self.free = nn.Parameter(torch.zeros(frames, latents))
        for name, width in (("inputs", self.dimensions), ("targets", KEYS), ("weights", latents)):
            self.register_buffer(name, torch.zeros(frames, width))
        self.register_buffer("lengthscale", torch.ones(()))
        self.register_buffer("_inverse", None, persistent=False)
        self.register_load_state_dict_post_hook(_forget_inverse)

    def estimate(self, audio: Tensor) -> Tensor:
        latents = exact_product(rbf(self.features(audio), self.inputs, self.lengthscale), self.weights)  # eq. 5.4.6
        return self.to_keys(latents)  # eq. 5.4.8

    def _latents(self, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The latents of some training frames, and their rows of the back-constraint's weights."""
        if self._inverse is None:
            gram = rbf(self.inputs, self.inputs, self.lengthscale)
            gram.diagonal().add_(_RIDGE)
            self._inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram))
        weights = exact_product(self._inverse[rows], _SCALE * self.free)
        return _SCALE * self.free[rows] - weights / self._inverse.diagonal()[rows, None], weights

    @torch.no_grad()
    def prepare(self, excerpts: Iterator[Excerpt]) -> None:
        self.inputs, self.targets = self.draw(excerpts, len(self.inputs))
        self.lengthscale, self._inverse = 2 * self.inputs.var(0).sum().sqrt(), None
        centred = self.targets - self.targets.mean(0)
        self.free.copy_(centred @ torch.linalg.eigh(centred.T @ centred)[1][:, -self.free.shape[1] :] / _SCALE)
        latents, _ = self._latents(slice(None))
        self.to_spectrum.start(latents, self.inputs, reach=3)
        self.to_keys.start(latents, self.targets, reach=3)

    def learn(self, batch: Excerpt, generator: torch.Generator) -> Tensor:
        """Eq. 5.3.4, with each side's likelihood divided by its number of values."""
        rows = random_rows(self.inputs, _BATCH, generator)
        with without_autocast(rows.device.type):
            latents, _ = self._latents(rows)
        prior = latents.square().mean() / 2
        return (
            self.to_spectrum.loss(latents, self.inputs[rows]) + self.to_keys.loss(latents, self.targets[rows]) + prior
        )

    @torch.no_grad()
    def finish(self) -> None:
        latents, self.weights = self._latents(slice(None))
        self.to_keys.condition(latents, self.targets)
