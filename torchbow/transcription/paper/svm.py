"""One kernel SVM for each key (Imamura 2017, chapter 3, after Poliner and Ellis 2007)."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchbow._internal.precision import exact_product
from torchbow.features.frames import magnitude, stft
from torchbow.music.rolls import KEYS, LOWEST_KEY
from torchbow.transcription.base import Excerpt
from torchbow.transcription.kernel import rbf
from torchbow.transcription.paper.frames import ThesisModel, draw_frames

# Keys and their bins: up to B5, 0 to 2 kHz; C6 to B6, 1 to 3 kHz; from C7, 2 to 4 kHz.
_BANDS = (
    (slice(0, 84 - LOWEST_KEY), slice(0, 256)),
    (slice(84 - LOWEST_KEY, 96 - LOWEST_KEY), slice(128, 384)),
    (slice(96 - LOWEST_KEY, KEYS), slice(256, 512)),
)
_GRID = [(lengthscale, penalty) for lengthscale in (8.0, 12.0, 18.0) for penalty in (1.0, 4.0)]
_WINDOW, _BINS, _SLIDING_BINS = 2048, 512, 71
_NEVER = -3.0  # the bias of a key without examples
_FEWEST_EXAMPLES = 10
_EVERY = 8  # frames between those of the pool
_TRIED_KEYS = slice(0, 30, 10)  # by how often they are played: those on which the grid is searched
_USUAL_SHARE, _RARITY_WEIGHT = 0.1, 0.2  # of the frames in which a key sounds, and of its log odds against that


class KeySVM(ThesisModel):
    """RBF SVMs on a locally normalised spectrum. They tell which keys sound, but not how hard they were struck.

    Args:
        frames: Frames in the pool from which every key takes its examples.
        examples: The most positive examples of a key. It gets as many negative ones.
    """

    choices: ClassVar[Mapping[str, Sequence[float]]] = {
        **ThesisModel.choices,
        "level": (0.46, 0.5, 0.54, 0.58, 0.62, 0.66, 0.7),
    }

    pool: Tensor
    weights: Tensor
    biases: Tensor
    lengthscale: Tensor

    def __init__(self, *, frames: int = 20000, examples: int = 2250) -> None:
        super().__init__(frames=frames, examples=examples)
        self.register_buffer("pool", torch.zeros(frames, _BINS))
        self.register_buffer("weights", torch.zeros(frames, KEYS))
        self.register_buffer("biases", torch.full((KEYS,), _NEVER))
        self.register_buffer("lengthscale", torch.tensor(12.0))

    def features(self, audio: Tensor) -> Tensor:
        """Magnitudes to 4 kHz in a 128 ms window, standardised over a sliding 71 bins (section 3.3.1)."""
        sizes = magnitude(stft(audio, torch.hann_window(_WINDOW, device=audio.device), self.hop_samples)[..., :_BINS])
        both = torch.stack([sizes, sizes.square()]).reshape(-1, 1, _BINS)
        sliding = nn.functional.avg_pool1d(both, _SLIDING_BINS, 1, _SLIDING_BINS // 2, count_include_pad=False)
        mean, square = sliding.reshape(2, *sizes.shape)
        return (sizes - mean) / (square - mean.square() + 1e-9).sqrt()

    def estimate(self, audio: Tensor) -> Tensor:
        features = self.features(audio)
        margins = [
            exact_product(rbf(features[..., bins], self.pool[:, bins], self.lengthscale), self.weights[:, keys])
            for keys, bins in _BANDS
        ]
        return torch.sigmoid(torch.cat(margins, -1) + self.biases)

    def prepare(self, excerpts: Iterator[Excerpt]) -> None:
        pool, velocities = draw_frames(excerpts, len(self.pool), self.features, every=_EVERY)
        pool, played = pool.cpu(), velocities.cpu() > 0
        split = 3 * len(pool) // 4

        def validation_errors(setting: tuple[float, float]) -> int:
            errors = 0
            for key in played.sum(0).topk(_TRIED_KEYS.stop).indices[_TRIED_KEYS].tolist():
                x = pool[:, _bins(key)]
                support, weights, bias = self._train(x[:split], played[:split, key], *setting)
                margins = rbf(x[split:], x[support], torch.tensor(setting[0])) @ weights + bias
                errors += int(((margins > 0) != played[split:, key]).sum())
            return errors

        lengthscale, penalty = min(_GRID, key=validation_errors)
        self.pool.copy_(pool)
        self.lengthscale.fill_(lengthscale)
        for key in range(KEYS):
            support, weights, self.biases[key] = self._train(pool[:, _bins(key)], played[:, key], lengthscale, penalty)
            self.weights[support, key] = weights.to(self.weights)

    def _train(self, x: Tensor, played: Tensor, lengthscale: float, penalty: float) -> tuple[Tensor, Tensor, float]:
        """Support rows, their weights and the bias of one key. A key with too few examples never sounds."""
        from sklearn.svm import SVC

        sides = [rows[torch.randperm(len(rows))] for rows in (played.nonzero()[:, 0], (~played).nonzero()[:, 0])]
        count = min(*map(len, sides), self.options["examples"])
        if count < _FEWEST_EXAMPLES:
            return sides[0][:0], x.new_zeros(0), _NEVER
        rows = torch.cat([side[:count] for side in sides])
        gram = rbf(x[rows], x[rows], torch.tensor(lengthscale)).double()
        machine = SVC(C=penalty, kernel="precomputed").fit(gram, played[rows])
        # Half of the examples are positive, and far fewer of the frames: a rare key has to be surer.
        rarity = _RARITY_WEIGHT * float(played.float().mean().logit() - torch.tensor(_USUAL_SHARE).logit())
        weights = torch.tensor(machine.dual_coef_[0]).float()
        return rows[machine.support_], weights, float(machine.intercept_[0]) + rarity


def _bins(key: int) -> slice:
    return next(bins for keys, bins in _BANDS if key < keys.stop)
