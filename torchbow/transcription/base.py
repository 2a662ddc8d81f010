"""What every piano model offers to transcription and to training."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.checks import Samples, as_audio
from torchbow._internal.precision import Layer
from torchbow._internal.tensors import Progress
from torchbow.features.frames import in_chunks
from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.music.notes import Notes
from torchbow.music.pedals import as_rows, with_pedal
from torchbow.music.rolls import LOWEST_KEY, EndRolls, Rolls
from torchbow.transcription.decoding import decode_pedal, until_released
from torchbow.transcription.deep_kernel.novelty import familiarity
from torchbow.transcription.metrics import f1, match_counts, matched

if TYPE_CHECKING:
    from pretty_midi import PrettyMIDI

_CHUNK = 700  # frames
_WORTHWHILE = 0.01  # a smaller gain on a few pieces is chance
_NEWTON_STEPS = 25
STRANGENESS, RELEASE, PEDAL = 3, 4, 5  # the tables that may follow the three rolls


class Excerpt(NamedTuple):
    """Conditioned audio ``(..., samples)``, and the rolls of what is played in it."""

    audio: Tensor
    rolls: Rolls


class PedalledExcerpt(NamedTuple):
    """The same with the ends of its notes, for a model that ``hears_pedal``."""

    audio: Tensor
    rolls: Rolls
    ends: EndRolls


class Transcription(NamedTuple):
    """Notes in order of onset, and for each the probability that it was really played."""

    notes: Notes
    confidence: Tensor

    def to_pretty_midi(self) -> "PrettyMIDI":
        return self.notes.to_pretty_midi()


class PedalledTranscription(NamedTuple):
    """The same with notes that end with their keys, and the sustain pedal as rows of seconds and 127 or 0."""

    notes: Notes
    confidence: Tensor
    pedal: Tensor

    def sounding(self) -> Transcription:
        """With notes that end with their sound."""
        return Transcription(with_pedal(self.notes, self.pedal), self.confidence)

    def to_pretty_midi(self) -> "PrettyMIDI":
        return self.notes.to_pretty_midi(pedal=self.pedal)


class Transcriber(Layer):
    """Base of the piano models: conditioned audio ``(..., samples)`` at 16 kHz to :class:`Rolls`.

    Args:
        **options: The subclass's arguments, as plain values.

    Attributes:
        options: The constructor's arguments, which are saved with the weights.
        settings: The decoder's settings, in the order of ``choices``.
    """

    hop_samples: ClassVar[int]
    margin: ClassVar[int]  # frames of context that a chunk needs on each side
    choices: ClassVar[Mapping[str, Sequence[float]]]  # the values that each setting may take; the middle one to start
    parallel: ClassVar[bool] = False  # whether it learns by gradient alone, so that DDP can train it
    streams: ClassVar[bool] = False  # whether a note is decided within a few frames of its end

    settings: Tensor
    calibration: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options, self.hop = options, self.hop_samples / ANALYSIS_RATE
        self.register_buffer(
            "settings", torch.tensor([float(values[len(values) // 2]) for values in self.choices.values()])
        )
        self.register_buffer("calibration", torch.tensor([1.0, 0, 0, 0]))

    @property
    def hears_pedal(self) -> bool:
        return "pedal" in self.options

    def prepare(self, excerpts: Iterator[Excerpt]) -> None:
        """Take from an endless stream of batches whatever is needed before the first step."""

    def learn(self, batch: Excerpt, generator: torch.Generator) -> Tensor | None:
        """One step of training: the loss to descend, or None if there is nothing to descend."""
        return None

    def finish(self) -> None:
        """Bring what prediction uses up to date with the steps so far."""

    def decode(self, rolls: Rolls, settings: Sequence[float]) -> tuple[Notes, Tensor]:
        """Notes from rolls on the CPU, and three features of each ``(notes, 3)`` that bear on whether it is right."""
        raise NotImplementedError

    def reopen(self) -> None:
        """Drop what would no longer hold once training changes the model."""

    def settled(self, recordings: Sequence[Tensor]) -> "Transcriber":
        """The model to save after training, given some conditioned recordings of pianos."""
        return self

    @torch.no_grad()
    def listen(self, chunk: Tensor) -> Tensor:
        """The rolls of a short piece of audio side by side, and then any further tables, on the CPU."""
        return torch.stack(tuple(self(chunk)), -1).float().cpu()

    def tables(self, audio: Samples, progress: Progress | None = None) -> Tensor:
        """What :meth:`listen` gives, for one recording of any length."""
        audio = as_audio(audio)
        return in_chunks(self.listen, audio, self.hop_samples, margin=self.margin, most=_CHUNK, progress=progress)

    def rolls(self, audio: Samples, progress: Progress | None = None) -> Rolls:
        """The rolls of one recording of any length, on the CPU."""
        return Rolls(*self.tables(audio, progress).unbind(-1)[:3])

    def notes(self, rolls: Rolls) -> Transcription:
        notes, features = self.decode(rolls, self.settings.tolist())
        weights, order = self.calibration.float().cpu(), notes.order()
        return Transcription(notes[order], (features @ weights[:-1] + weights[-1]).sigmoid()[order])

    def judged_notes(self, tables: Tensor) -> tuple[PedalledTranscription, Tensor]:
        """The notes of :meth:`tables`, and the probability that each is a piano's, by which its confidence falls.

        For a model that does not hear the pedal it never moves, and notes end with their sound.
        """
        notes, confidence = self.notes(Rolls(*tables.unbind(-1)[:3]))
        familiar, pedal = torch.ones_like(confidence), as_rows([])
        if tables.shape[-1] > STRANGENESS and tables[..., STRANGENESS].any():
            frames = (notes.onsets / self.hop).round().long().clamp(max=len(tables) - 1)
            familiar = familiarity(tables[frames, notes.pitches - LOWEST_KEY, STRANGENESS])
        if self.hears_pedal:
            notes = until_released(notes, tables[..., RELEASE], self.hop)
            pedal = decode_pedal(tables[:, 0, PEDAL], self.hop)
        return PedalledTranscription(notes, confidence * familiar, pedal), familiar

    def check_pedal(self) -> None:
        if not self.hears_pedal:
            raise ValueError("this model does not hear the pedal: use the shipped one, or one that started from it")

    def tune(self, examples: Sequence[tuple[Rolls, Notes]], worthwhile: float = _WORTHWHILE) -> None:
        """Search the decoder's settings, one at a time, for the best sum of frame and note F1; then calibrate."""

        @functools.cache
        def score(settings: tuple[float, ...]) -> float:
            counts = (
                match_counts(self.decode(rolls, settings)[0], true, len(rolls.frame) * self.hop)
                for rolls, true in examples
            )
            return float(f1(torch.stack(list(counts)).sum(0)).sum())

        settings = tuple(values[len(values) // 2] for values in self.choices.values())
        for k, values in 2 * list(enumerate(self.choices.values())):
            best = max(((*settings[:k], value, *settings[k + 1 :]) for value in values), key=score)
            settings = best if score(best) > score(settings) + worthwhile else settings
        self.settings.copy_(torch.tensor(settings))
        self.calibrate(examples)

    def calibrate(self, examples: Sequence[tuple[Rolls, Notes]]) -> None:
        """Make the confidence of a note the share of such notes that are right."""
        decoded = [(*self.decode(rolls, self.settings.tolist()), true) for rolls, true in examples]
        right = torch.cat([matched(notes, true) >= 0 for notes, _, true in decoded]).double()
        design = nn.functional.pad(torch.cat([features for _, features, _ in decoded]).double(), (0, 1), value=1)
        weights, ridge = torch.zeros(4).double(), torch.eye(4).double()
        for _ in range(_NEWTON_STEPS):  # logistic regression by Newton's method
            p = (design @ weights).sigmoid()
            weights += torch.linalg.solve(design.T * (p * (1 - p)) @ design + ridge, design.T @ (right - p) - weights)
        self.calibration.copy_(weights)
