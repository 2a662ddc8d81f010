"""What the four models of Imamura (2017) share: frames drawn at random, and the decoding of eq. 4.3.4."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchbow._internal.checks import check_audio
from torchbow._internal.precision import full_precision
from torchbow.features.frames import averaging_filters, bin_hz, magnitude, stft
from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.music.notes import Notes
from torchbow.music.rolls import KEYS, LOWEST_KEY, Rolls
from torchbow.music.units import midi_to_hz
from torchbow.transcription.base import Excerpt, Transcriber
from torchbow.transcription.prediction import Prediction

_BINS, _PAST = 258, 25
_WINDOW, _FLOOR = 2048, 5e-5
_PRINTED_WINDOW = 1486  # the thesis's 93 ms
_PEAK, _RANGE_DB = 0.5, 110  # of conditioned audio's strongest partials, and how far down from there eq. 2.3.1 reaches
_LOWEST_BIN = 30  # as a MIDI number
_HEAD, _TAIL = _PAST + 5, 10  # frames at an excerpt's ends whose features reach beyond it
_ENVELOPE_BINS, _ENVELOPE_KEPT = 25, 0.2
_PEAK_FRAMES = 11  # from a note's start, in which its velocity is read


def rank_order_filter(values: Tensor, before: int, after: int, order: int) -> Tensor:
    """The ``order``-th largest value of the last axis from ``before`` frames back to ``after`` ahead (eq. 4.3.4)."""
    near = nn.functional.pad(values, (before, after)).unfold(-1, before + after + 1, 1)
    return near.kthvalue(before + after + 2 - order).values


def strengths(rolls: Rolls) -> Tensor:
    """What the models regress: the cube root of the velocity, which sets soft notes well apart from silence."""
    return rolls.frame * rolls.velocity ** (1 / 3)


def random_rows(inputs: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """The numbers of ``count`` different rows, or of all if there are fewer."""
    device = generator.device if generator else "cpu"
    return torch.randperm(len(inputs), generator=generator, device=device)[:count].to(inputs.device)


def stacked(values: Tensor, count: int) -> Tensor:
    """Each frame of ``(..., frames, size)`` after the ``count - 1`` before it (figure 5.4)."""
    return nn.functional.pad(values, (0, 0, count - 1, 0)).unfold(-2, count, 1).mT.flatten(-2)


def draw_frames(
    excerpts: Iterator[Excerpt], count: int, features: Callable[[Tensor], Tensor], every: int = 16, stack: int = 1
) -> tuple[Tensor, Tensor]:
    """Features and stacked :func:`strengths` of ``count`` frames, ``every`` apart and away from the excerpts' edges."""
    inputs: list[Tensor] = []
    targets = []
    while sum(map(len, inputs)) < count:
        audio, rolls = next(excerpts)
        frames = rolls.frame.shape[1]
        kept = slice(min(_HEAD, frames // 2), max(frames - _TAIL, frames // 2 + 1), every)
        inputs.append(features(audio)[:, kept].flatten(0, 1))
        targets.append(stacked(strengths(rolls), stack)[:, kept].flatten(0, 1))
    return torch.cat(inputs)[:count], torch.cat(targets)[:count]


@torch.enable_grad()
def minimise(loss: Callable[[], Tensor], module: nn.Module, steps: int, learning_rate: float) -> None:
    optimiser = torch.optim.Adam([x for x in module.parameters() if x.requires_grad], learning_rate)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()


class ThesisModel(Transcriber):
    """Base of the models that estimate each frame's velocities, and leave the notes to a filter and two thresholds.

    Args:
        spectra: How many frames of the thesis's own spectrum (eq. 2.3.1) are seen side by side. With 0, they see a
            log-frequency spectrum and its recent past.
        features: Numbers a frame of your own features. The module then takes those, ``(..., frames, features)``, and
            gives what :meth:`predict` gives.
        outputs: Numbers a frame that are predicted from your own features.
    """

    hop_samples, margin = 192, 40
    choices: ClassVar[Mapping[str, Sequence[float]]] = {
        "level": (0.16, 0.19, 0.22, 0.25, 0.28, 0.31, 0.34, 0.38, 0.42),
        "before": (2, 5, 9),
        "after": (2, 5, 12),
        "rank": (0.3, 0.45, 0.6),
        "shortest": (4, 9, 14),
    }

    filters: Tensor

    def __init__(self, spectra: int = 0, features: int = 0, outputs: int = KEYS, **options: object) -> None:
        if (features and spectra) or (outputs != KEYS and not features):
            raise ValueError("give features and outputs for your own data, or spectra for a piano; not both")
        own = {"features": features, "outputs": outputs} if features else {}
        super().__init__(**options | own | ({"spectra": spectra} if spectra else {}))
        self.spectra, self.outputs = spectra, outputs
        self.dimensions = features or spectra * (_PRINTED_WINDOW // 2 + 1) or 2 * _BINS
        centres = midi_to_hz(_LOWEST_BIN + torch.arange(_BINS).double() / 3)
        self.register_buffer(
            "filters", averaging_filters(bin_hz(2 * _WINDOW, ANALYSIS_RATE), centres).float(), persistent=False
        )

    def features(self, audio: Tensor) -> Tensor:
        return self._printed_features(audio) if self.spectra else self._logarithmic_features(audio)

    def _printed_features(self, audio: Tensor) -> Tensor:
        window = torch.hann_window(_PRINTED_WINDOW, device=audio.device)
        decibels = 20 * (magnitude(stft(audio, window, self.hop_samples)) / _PEAK).log10()
        levels = nn.functional.pad((1 + decibels / _RANGE_DB).clamp(min=0), (0, 0, self.spectra - 1, 0))
        return levels.unfold(-2, self.spectra, 1).flatten(-2)

    def _logarithmic_features(self, audio: Tensor) -> Tensor:
        """A log spectrum of three bins a semitone, beside its mean over the last 0.3 s.

        Most of its envelope is taken out, since that belongs to the room and the microphone.
        """
        frames = stft(audio, torch.hann_window(_WINDOW, device=audio.device), self.hop_samples, 2 * _WINDOW)
        levels = (magnitude(frames) @ self.filters.to(audio.dtype) / _FLOOR).log1p()
        rows = levels.reshape(-1, 1, _BINS)
        envelope = nn.functional.avg_pool1d(rows, _ENVELOPE_BINS, 1, _ENVELOPE_BINS // 2, count_include_pad=False)
        now = nn.functional.softplus(levels - envelope.reshape(levels.shape), beta=4) + _ENVELOPE_KEPT * levels
        past = nn.functional.pad(now, (0, 0, _PAST, 0)).unfold(-2, _PAST + 1, 1).mean(-1)
        return torch.cat([now, past], -1)

    def draw(self, excerpts: Iterator[Excerpt], count: int, stack: int = 1) -> tuple[Tensor, Tensor]:
        """Random frames. On a log-frequency axis each is transposed, so that a key learns from its neighbours too."""
        inputs, targets = draw_frames(excerpts, count, self.features, stack=stack)
        if self.spectra:
            return inputs, targets
        shifts = torch.randint(-3, 4, (count, 1, 1)).to(inputs.device)

        def shifted(values: Tensor, steps: Tensor) -> Tensor:
            index = torch.arange(values.shape[-1], device=values.device) - steps
            return values.take_along_dim(index.clamp(0, values.shape[-1] - 1), -1).flatten(1)

        return shifted(inputs.view(count, 2, -1), 3 * shifts), shifted(targets.view(count, stack, -1), shifts)

    def estimate(self, audio: Tensor) -> Tensor:
        """Each key's :func:`strengths`, ``(..., frames, 88)``."""
        raise NotImplementedError

    def predict(self, features: Tensor) -> Prediction:
        """From ``(..., frames, features)``: your own, or those of :meth:`features`."""
        raise NotImplementedError

    def _check_examples(self, features: Tensor, targets: Tensor, frames: int | None = None, stack: int = 1) -> None:
        rows = (frames,) if frames else features.shape[:-1]
        if (features.shape, targets.shape) != ((*rows, self.dimensions), (*rows, stack * self.outputs)):
            raise ValueError(
                f"need features {(*rows, self.dimensions)} and targets {(*rows, stack * self.outputs)}, not "
                f"{tuple(features.shape)} and {tuple(targets.shape)}: set frames, features and outputs to suit them"
            )
        if not (features.isfinite().all() and targets.isfinite().all()):
            raise ValueError("the examples have NaN or infinite values; leave those frames out")

    @full_precision
    def forward(self, audio: Tensor) -> Any:
        """Predict, with gradients.

        Args:
            audio: For a piano, ``(..., samples)`` at 16 kHz with its loud passages at an RMS near 0.1. For a model of
                your own ``features``, those: ``(..., frames, features)``.

        Returns:
            For a piano, the rolls ``frame``, ``onset`` and ``velocity``. Otherwise a :class:`Prediction`.
        """
        if "features" in self.options:
            return self.predict(audio)
        check_audio(audio)
        frame = self.estimate(audio).clamp(0, 1)
        return Rolls(frame.clone(), frame.diff(dim=-2, prepend=frame[..., :1, :]).clamp(min=0), frame**3)

    def decode(self, rolls: Rolls, settings: Sequence[float]) -> tuple[Notes, Tensor]:
        """Smooth by rank order, then prune what is too soft or too short (section 4.3.3)."""
        level, before, after, rank, shortest = settings
        strength, order = rolls.frame.T.float(), max(round(rank * (before + after + 1)), 1)
        active = (strength >= level).sum(-1) >= order
        above = torch.zeros_like(strength, dtype=torch.int8)
        above[active] = (rank_order_filter(strength[active], int(before), int(after), order) >= level).to(torch.int8)
        edges = nn.functional.pad(above, (1, 1)).diff().nonzero()
        runs = torch.cat([edges[::2], edges[1::2, 1:]], 1)
        keys, starts, ends = runs[runs[:, 2] - runs[:, 1] >= shortest].T
        centres = (starts + _PEAK_FRAMES // 2).clamp(max=strength.shape[1] - 1)
        peaks = nn.functional.max_pool1d(strength, _PEAK_FRAMES, 1, _PEAK_FRAMES // 2)[keys, centres]
        notes = Notes(
            starts.double() * self.hop,
            ends.double() * self.hop,
            keys + LOWEST_KEY,
            (127 * peaks**3).round().long().clamp(1, 127),
        )
        return notes, torch.stack([peaks.clamp(min=1e-3).log(), peaks, (ends - starts).log()], -1)
