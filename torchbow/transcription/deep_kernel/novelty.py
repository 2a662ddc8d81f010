"""Telling a piano's notes from other sounds, by the variance of a GP that has seen only those."""

import torch
from torch import Tensor, nn

from torchbow._internal.precision import Layer
from torchbow.transcription.deep_kernel.correction import CorrectionGP

# Times the usual variance. ENSTDkAm and digital pianos stay well under it, and dry solo strings and winds lie over it.
FOREIGN = 1.25
FOLDS = 4
_DOUBT_WIDTH = 0.05
_RECENT = 96  # notes that are judged together, since one says little, and a passage in one register not much more


class Novelty(Layer):
    """Features of onsets ``(..., width)`` to the GP's variance there, as a multiple of that at a piano's onsets.

    Only their direction counts. Their length grows with how clean the sound is, which would make a dry piano strange.
    """

    usual: Tensor

    def __init__(self, width: int, inducing: int) -> None:
        super().__init__()
        self.gp = CorrectionGP(width, 0, inducing)
        self.register_buffer("usual", torch.ones(()))

    def learn(self, features: Tensor) -> None:
        """From the onsets of one piece after another, at least ``FOLDS`` of them.

        The usual variance is cross-validated, and is that of the strangest fold: the next piece will be a new one too.
        """
        directions = nn.functional.normalize(features, dim=-1)
        folds = directions.tensor_split(FOLDS)
        variances = []
        for k, unseen in enumerate(folds):
            self.gp.place(torch.cat(folds[:k] + folds[k + 1 :]), reach=1, height=1)
            variances.append(self.gp.unexplained(unseen).mean())
        self.usual.copy_(torch.stack(variances).max().clamp(min=1e-3))
        self.gp.place(directions, reach=1, height=1)

    def forward(self, features: Tensor) -> Tensor:
        return self.gp.unexplained(nn.functional.normalize(features, dim=-1)) / self.usual


def familiarity(strangeness: Tensor) -> Tensor:
    """For notes in order of onset, the probability that they and the ones just before them are a piano's."""
    if not len(strangeness):
        return strangeness
    recent = nn.functional.pad(strangeness, (_RECENT - 1, 0)).unfold(0, _RECENT, 1).sum(-1)
    count = torch.arange(1, len(strangeness) + 1).clamp(max=_RECENT)
    return ((FOREIGN - (recent + 2) / (count + 2)) / _DOUBT_WIDTH).sigmoid()  # as if after two usual notes
