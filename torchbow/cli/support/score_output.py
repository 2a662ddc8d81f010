"""From a score to audio files: one part in mono, or all in stereo with their stems."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch.nn.functional import pad

from torchbow import io
from torchbow.cli.support.common import check_outputs, progress_bar
from torchbow.expression.rendering.ensembles import ensemble_of, play_piano
from torchbow.expression.rendering.instrumentation import is_piano
from torchbow.expression.rendering.player.model import Player
from torchbow.expression.rendering.scores import RATE, Soloist, perform, playable, shipped_soloist, tail_seconds
from torchbow.io import formats
from torchbow.music.notes import Score
from torchbow.synth.reverb import Room, apply_reverb

_LONGEST_NAME = 60


@dataclass(frozen=True)
class Playing:
    """The options of ``render`` that bear on a score."""

    soloist: Soloist | None
    player: Player | None
    manner: str | None
    seed: int
    transpose: float
    steady: bool
    dry: bool
    room: Room | None
    device: torch.device

    def write(self, parts: list[Score], target: Path, stems: Path | None) -> None:
        paths = [stems / _file_name(k, part, target) for k, part in enumerate(parts)] if stems else []
        check_outputs((target, formats.AUDIO), *((path, formats.AUDIO) for path in paths))
        if len(parts) > 1:
            return self._write_ensemble(parts, target, paths)
        audio, rate = self._solo(parts[0], target.name)
        for path in (target, *paths):
            io.save_audio(path, audio, rate)

    def _solo(self, part: Score, label: str) -> tuple[torch.Tensor, int]:
        if not (self.soloist or self.manner or self.player) and is_piano(part, part.others):
            audio, rate = play_piano(self._moved(part), RATE), RATE
        else:
            part = playable(part)
            instrument, player = self.soloist or shipped_soloist(part, self.player)
            instrument = instrument.without_room() if self.dry or self.room else instrument
            instrument = (instrument.steady() if self.steady else instrument).to(self.device)
            fit = perform(part, Soloist(instrument, player), self.manner, 1.0, self.seed).transposed(self.transpose)
            with progress_bar(label) as progress:
                audio, rate = fit.render(progress=progress), fit.sample_rate
        if self.room:
            audio = pad(audio, (0, round(tail_seconds(self.room) * rate)))
            audio = apply_reverb(self.room.at_rate(rate).to(audio.device), audio)
        return audio.div_(max(float(audio.max()), -float(audio.min()), 1)), rate

    def _write_ensemble(self, parts: list[Score], target: Path, stems: list[Path]) -> None:
        player = None if self.soloist else self.player
        ensemble = ensemble_of(parts, self.soloist, player, self.manner, 1.0, self.seed, self.device)
        fits = tuple(fit and (fit.steady() if self.steady else fit).transposed(self.transpose) for fit in ensemble.fits)
        written = tuple(part if fit else self._moved(part) for part, fit in zip(parts, fits))
        ensemble = replace(ensemble, fits=fits, parts=written)
        ensemble = ensemble.with_room(self.room) if self.dry or self.room else ensemble
        with progress_bar(target.name) as progress:
            io.save_audio(target, ensemble.render(progress=progress), ensemble.sample_rate)
        for k, path in enumerate(stems):
            with progress_bar(path.name) as progress:
                io.save_audio(path, ensemble.stem(k, progress=progress), ensemble.sample_rate)

    def _moved(self, piano: Score) -> Score:
        if self.transpose % 1:
            raise ValueError("has a piano, which is transposed by whole semitones only; round --transpose")
        return replace(piano, notes=replace(piano.notes, pitches=piano.notes.pitches + round(self.transpose)))


def _file_name(place: int, part: Score, target: Path) -> str:
    words = re.findall(r"\w+", part.name)
    return "_".join([str(place + 1), *words])[:_LONGEST_NAME] + (target.suffix or ".wav")
