"""What the Gaussian-process models make of a frame's features."""

from typing import NamedTuple

from torch import Tensor


class Prediction(NamedTuple):
    """Each is differentiable in the features.

    Attributes:
        mean: ``(..., outputs)``.
        variance: Of each output, with its noise where the model has any, ``(..., outputs)``.
        latents: What the last GP sees: the features themselves, their projection, or the model's state.
    """

    mean: Tensor
    variance: Tensor
    latents: Tensor
