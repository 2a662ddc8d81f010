"""Transcribing a piano as it is played."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_audio
from torchbow.features.conditioning import LEVEL
from torchbow.features.frames import loud_level
from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.music.notes import Notes
from torchbow.music.pedals import as_rows
from torchbow.music.rolls import LOWEST_KEY
from torchbow.transcription.base import RELEASE, PedalledTranscription, Transcriber, Transcription
from torchbow.transcription.models import LEAD, read_model, shifted

_UNDECIDED = 4  # frames at the end, in which a later one can still move a note's start or end
_CONTEXT = 250  # frames that are kept before an open note, for its velocity and confidence; and after, to settle them
_LEVEL_MEMORY = 120  # seconds of sound that the level follows
_QUIETEST = 1e-4  # a level under this is not raised any further


class _Held(NamedTuple):
    """What is settled about a long note, so that its beginning need not be kept."""

    onset: float
    velocity: int
    confidence: float
    release: float | None  # if only the pedal holds it


class PianoStream:
    """Push audio at 16 kHz in blocks of any size, and get each note at most ``delay`` seconds after it ends.

    It takes A to be 440 Hz. With the ``level`` of the whole recording, the times and pitches are those of
    :func:`transcribe`. Velocities and confidences draw on neighbouring notes, and so may differ a little.

    Args:
        model: By default the shipped one.
        level: The RMS amplitude of loud playing. By default it follows the last two minutes.
        chunk: Seconds that are transcribed at a time. With 0.5, ``delay`` is 1.9 s. Longer ones cost less.
        pedal: End the notes with their keys, and return the pedal's moves beside them, as :func:`transcribe` does.

    Attributes:
        sounding: The notes that have begun and not yet ended, which are known with the same delay.

    Example:
        >>> import torch
        >>> from torchbow import transcription
        >>> stream = transcription.PianoStream()
        >>> len(stream.push(torch.zeros(16000)).notes), len(stream.finish().notes)
        (0, 0)
    """

    def __init__(
        self, model: Transcriber | None = None, *, level: float | None = None, chunk: float = 0.5, pedal: bool = False
    ) -> None:
        self._model = model = read_model(inference_only=True) if model is None else model
        if not model.streams:
            raise ValueError("the thesis's models decode a whole recording at once: stream a deep-kernel model")
        if chunk <= 0 or (level is not None and level <= 0):
            raise ValueError(f"need a positive chunk and level, not {chunk} and {level}")
        if pedal:
            model.check_pedal()
        self._level, self._chunk, self._pedal = level, math.ceil(chunk / model.hop), pedal
        self.delay = (self._chunk + model.margin + _UNDECIDED + 1) * model.hop
        self.sounding = Notes.from_rows([])
        self._audio, self._audio_start = torch.zeros(LEAD * model.hop_samples), 0  # starts and ends are in frames
        self._total, self._count = 0.0, 0  # of all samples so far, whose mean is the offset
        self._tables: list[Tensor] = []
        self._tables_start = self._listened = 0
        self._held: dict[int, _Held] = {}  # by pitch
        self._reported, self._recent = -math.inf, torch.zeros(0)

    def push(self, samples: Samples) -> Transcription | PedalledTranscription:
        """Take in the next block.

        Args:
            samples: Mono audio at 16 kHz, ``(samples,)``.

        Returns:
            The notes that have ended: a :class:`Transcription`, or with ``pedal`` a :class:`PedalledTranscription`.
        """
        block = as_audio(samples).detach().float().cpu()
        if block.ndim != 1 or not block.isfinite().all():
            raise ValueError(f"need finite mono samples (samples,), not {tuple(block.shape)}; average the channels")
        self._total = self._total + float(block.double().sum())
        self._count = self._count + len(block)
        self._audio, before = torch.cat([self._audio, block]), self._listened
        while self._listened + self._chunk + self._model.margin <= self._frames_in():
            self._listen(self._listened + self._chunk)
        if self._listened == before:
            return self._result(self.sounding[:0], torch.zeros(0), as_rows([]))
        return self._ended_by(self._listened - _UNDECIDED)

    def finish(self) -> Transcription | PedalledTranscription:
        """The notes that are left when the sound is over."""
        if self._listened <= self._frames_in():
            self._listen(self._frames_in() + 1)
        return self._ended_by(math.inf)

    def _frames_in(self) -> int:
        return self._audio_start + len(self._audio) // self._model.hop_samples

    def _listen(self, stop: int) -> None:
        model, hop = self._model, self._model.hop_samples
        audio = self._audio[: (stop + model.margin - self._audio_start) * hop]
        tables = model.listen(
            ((audio - self._total / max(self._count, 1)) * self._gain(audio)).to(model.settings.device)
        )
        self._tables.append(tables[self._listened - self._audio_start : stop - self._audio_start])
        start = max(stop - model.margin, 0)
        self._audio = self._audio[(start - self._audio_start) * hop :]
        self._audio_start = start
        self._listened = stop

    def _gain(self, audio: Tensor) -> float:
        if self._level:
            return LEVEL / self._level
        fresh = audio[-self._chunk * self._model.hop_samples :] if self._listened else audio
        self._recent = torch.cat([self._recent, fresh - fresh.mean()])[-_LEVEL_MEMORY * ANALYSIS_RATE :]
        return LEVEL / max(float(loud_level(self._recent, ANALYSIS_RATE)), _QUIETEST)

    def _result(self, notes: Notes, confidence: Tensor, pedal: Tensor) -> Transcription | PedalledTranscription:
        return PedalledTranscription(notes, confidence, pedal) if self._pedal else Transcription(notes, confidence)

    def _ended_by(self, frame: float) -> Transcription | PedalledTranscription:
        tables, hop = torch.cat(self._tables), self._model.hop
        found = self._notes_in(tables)
        notes, confidence = found[:2] if self._pedal else found.sounding()
        now = (frame - LEAD - 0.25) * hop  # ends lie on half frames
        ended = (notes.offsets > self._reported) & (notes.offsets <= now)
        moves = found.pedal[(found.pedal[:, 0] > self._reported) & (found.pedal[:, 0] <= now)]
        is_sounding = (notes.offsets > now) & (notes.onsets <= now)
        self.sounding, self._reported = notes[is_sounding], now
        is_long = is_sounding & (notes.onsets < now - _CONTEXT * hop)
        long_notes = zip(found.notes[is_long].rows(), confidence[is_long].tolist())
        self._held = {
            pitch: _Held(onset, velocity, sure, release if release <= now else None)
            for (onset, release, pitch, velocity), sure in long_notes
        }
        oldest = min([self._listened, *(notes.onsets[is_sounding & ~is_long] / hop).long().tolist()])
        start = max(oldest - _CONTEXT, self._tables_start)
        self._tables, self._tables_start = [tables[start - self._tables_start :]], start
        return self._result(notes[ended], confidence[ended], moves)

    def _notes_in(self, tables: Tensor) -> PedalledTranscription:
        """A held note is decoded as if struck in the first frame, and then gets back what is settled about it."""
        hop, tables = self._model.hop, tables.clone()
        for pitch, held in self._held.items():
            begun = max(round(held.onset / hop) + LEAD - self._tables_start, 0) + _UNDECIDED
            frame, onset = tables[:, pitch - LOWEST_KEY].unbind(-1)[:2]
            frame[:begun] = 1
            onset[:begun] = 0
            onset[0] = 1
            tables[:begun, pitch - LOWEST_KEY, RELEASE : RELEASE + 1] = 0
        start = (self._tables_start - LEAD) * hop
        notes, confidence, pedal = shifted(self._model.judged_notes(tables)[0], start)
        if self._tables_start:  # a pedal that is down in the first frame went down earlier
            pedal[:1, 0] *= pedal[:1, 0] > start + hop
        for pitch, held in self._held.items():
            first = int((notes.pitches == pitch).nonzero()[0])
            notes.onsets[first], notes.velocities[first], confidence[first] = held[:3]
            notes.offsets[first] = notes.offsets[first] if held.release is None else held.release
        order = notes.order()
        return PedalledTranscription(notes[order], confidence[order], pedal)
