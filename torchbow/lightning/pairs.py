"""Finding audio and MIDI pairs in a folder, and checking them before any training."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from torchbow._internal.checks import warn
from torchbow._internal.suffixes import AUDIO_SUFFIXES, MIDI_SUFFIXES, PLAIN_SUFFIXES
from torchbow.features.conditioning import LEVEL, channel_weights
from torchbow.features.frames import loud_level, power, stft
from torchbow.features.resampling import ANALYSIS_RATE, resample
from torchbow.io import FileError
from torchbow.io.audio.files import open_audio, warn_of_missing_end
from torchbow.io.files import files_under
from torchbow.io.midi.files import load_pedalled
from torchbow.io.text import read_table
from torchbow.music.notes import Notes
from torchbow.music.pedals import Pedalled
from torchbow.music.units import midi_to_hz, power_to_db

_PROBES, _PROBE_SECONDS = 5, 4.0
_LEAST_RISE_DB = 2.0
_FEWEST_RISES = 8  # notes, from which their median says something
_LEAD, _OVERRUN = 0.3, 0.1  # seconds: of a probe before its first note, and of the MIDI beyond the audio
_WINDOW, _HOP, _SIZE = 1024, 256, 2048
_RISE_FRAMES, _PARTIALS = 3, 3  # to either side of an onset
_TRANSPOSITIONS, _CLEARER_DB = torch.arange(-12, 13), 2.0  # semitones, and by how much one must fit better
_TABLE, _LEVELS_UP = "maestro*.csv", 2
_MOST_PROBLEMS = 20  # that are named


class Pair(NamedTuple):
    """A recording that stays on disk, with its notes, and the channel weights that bring it to ``LEVEL``.

    It holds arrays: a tensor would take a file handle of its own on the way to each spawned worker.
    """

    audio: Path
    columns: tuple[np.ndarray, ...]
    seconds: float
    weights: np.ndarray
    releases: np.ndarray
    pedal: np.ndarray

    @property
    def notes(self) -> Notes:
        """As they sound."""
        return Notes(*map(torch.from_numpy, self.columns))

    @property
    def played(self) -> Pedalled:
        keys = replace(self.notes, offsets=torch.from_numpy(self.releases))
        return Pedalled(keys, self.notes, torch.from_numpy(self.pedal))

    def read(self, start: float, samples: int) -> Tensor:
        """Conditioned audio from ``start`` on, with silence beyond the end."""
        channels, rate = _read(self.audio, start, samples / ANALYSIS_RATE)
        mono = torch.from_numpy(self.weights) @ channels
        mono = resample(mono - mono.mean(), rate, ANALYSIS_RATE)[:samples]
        return torch.nn.functional.pad(mono, (0, samples - len(mono)))


def _read(path: Path, start: float, seconds: float) -> tuple[Tensor, int]:
    with open_audio(path) as file:
        try:
            file.seek(round(start * file.samplerate))
            channels = torch.from_numpy(file.read(round(seconds * file.samplerate), "float32", always_2d=True)).T
        except soundfile.SoundFileError:
            channels = torch.zeros(0)
        if not channels.numel() or not channels.isfinite().all():
            raise FileError(path, "is cut short or has NaN samples; replace it")
        return channels, file.samplerate


def split_tables(folder: Path) -> list[Path]:
    """MAESTRO's tables: anywhere under the folder, or above it, as when one year is named."""
    above = (path for parent in folder.resolve().parents[:_LEVELS_UP] for path in parent.glob(_TABLE))
    return [*(path for path in files_under(folder) if path.match(_TABLE)), *above]


def _splits(folder: Path) -> dict[Path, str]:
    """By the full name of the MIDI file, without its ending."""
    rows = (row for table in split_tables(folder) for row in read_table(table, ("split", "midi_filename")))
    return {
        (row.path.parent / row.cells["midi_filename"]).resolve().with_suffix(""): row.cells["split"] for row in rows
    }


def find_pairs(folder: Path) -> dict[str, list[Pair]]:
    """The pairs under a folder by MAESTRO's split, or all under ``"train"``. Every bad file is named at once."""
    found: dict[Path, tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
    for path in files_under(folder):
        if path.suffix.lower() in AUDIO_SUFFIXES + MIDI_SUFFIXES:
            found[path.with_suffix("")][path.suffix.lower() in MIDI_SUFFIXES].append(path)
    if not found:
        raise FileError(folder, "holds no audio and MIDI files; name a folder of pairs that share a name")
    splits = _splits(folder)
    pairs, problems = defaultdict(list), []
    for audio, midi in found.values():
        audio.sort(key=lambda path: path.suffix.lower() not in PLAIN_SUFFIXES)
        if not midi and audio[0].suffix.lower() not in PLAIN_SUFFIXES:
            warn(f"passed over {audio[0]}, which has no MIDI of its name")
            continue
        try:
            if not audio or not midi:
                raise FileError(
                    (audio + midi)[0], f"has no {'MIDI' if audio else 'audio'} of its name; add it or remove this"
                )
            if (split := splits.get(midi[0].resolve().with_suffix(""), "train")) != "test":
                pairs[split].append(checked_pair(audio[0], midi[0]))
        except FileError as error:
            problems.append(str(error))
    if problems:
        unnamed = len(problems) - _MOST_PROBLEMS
        raise ValueError(" | ".join(problems[:_MOST_PROBLEMS]) + (f" | and {unnamed} more" if unnamed > 0 else ""))
    return pairs


def checked_pair(audio: Path, midi: Path) -> Pair:
    """A few probes through the recording give its level, and show whether the MIDI's notes are in it."""
    keys, notes, pedal = load_pedalled(midi)
    with open_audio(audio) as file:
        warn_of_missing_end(file, audio)
        seconds = file.frames / file.samplerate
    if notes.onsets[-1] > seconds + _OVERRUN:
        raise FileError(
            midi, f"has notes until {notes.onsets[-1]:.0f} s, but its audio lasts {seconds:.0f} s; pair the right files"
        )
    count = min(int(seconds / _PROBE_SECONDS) + 1, _PROBES)
    starts = (notes.onsets[torch.linspace(0, len(notes) - 1, count + 1)[:-1].long()] - _LEAD).clamp(min=0).tolist()
    blocks, rates = zip(*(_read(audio, start, _PROBE_SECONDS) for start in starts))
    weights = channel_weights(blocks)
    probes = [resample(weights @ (block - block.mean(-1, keepdim=True)), rates[0], ANALYSIS_RATE) for block in blocks]
    before, after = torch.cat([_around_onsets(probe, start, notes) for probe, start in zip(probes, starts)], -1)
    if before.shape[-1] >= _FEWEST_RISES:
        _check_fit(midi, before, after)
    gain = LEVEL / loud_level(torch.cat(probes), ANALYSIS_RATE).clamp(min=1e-7)
    columns = tuple(column.numpy() for column in vars(notes).values())
    return Pair(audio, columns, seconds, (weights * gain).numpy(), keys.offsets.numpy(), pedal.numpy())


def _check_fit(midi: Path, before: Tensor, after: Tensor) -> None:
    """The notes' partials must rise at their onsets, and be louder then than those of the same notes transposed."""
    written, rises = int(_TRANSPOSITIONS.abs().argmin()), after - before
    fits = (after + rises).mean(-1) / 2
    if fits.max() > fits[written] + _CLEARER_DB and rises[fits.argmax()].median() >= _LEAST_RISE_DB:
        shift = int(_TRANSPOSITIONS[fits.argmax()])
        raise FileError(midi, f"is not at the pitch of its audio; transpose it by {shift:+} semitones")
    if rises[written].median() < _LEAST_RISE_DB:
        raise FileError(midi, "has notes that are not in its audio at those times; pair the right files, or align them")


def _around_onsets(audio: Tensor, start: float, notes: Notes) -> Tensor:
    """The mean dB of each note's first three partials before and after its onset, ``(2, transpositions, notes)``."""
    levels = power_to_db(power(stft(audio, torch.hann_window(_WINDOW), _HOP, _SIZE)))
    frames = ((notes.onsets - start) * ANALYSIS_RATE / _HOP).round().long()
    inside = (frames >= _RISE_FRAMES) & (frames < len(levels) - _RISE_FRAMES)
    hz = midi_to_hz(notes.pitches[inside] + _TRANSPOSITIONS[:, None])[..., None] * torch.arange(1, _PARTIALS + 1)
    bins = (hz * _SIZE / ANALYSIS_RATE).round().long().clamp(max=_SIZE // 2)
    return torch.stack([levels[frames[inside, None] + step, bins].mean(-1) for step in (-_RISE_FRAMES, _RISE_FRAMES)])
