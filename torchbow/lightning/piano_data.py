"""Random excerpts of audio and MIDI pairs, read from disk as they are needed."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from torchbow._internal.cache import cache_folder
from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.io import save_audio, save_midi
from torchbow.io.files import is_address
from torchbow.lightning.pairs import Pair, find_pairs
from torchbow.lightning.sampling import EpochSampler, Key
from torchbow.music.notes import Notes
from torchbow.music.rolls import end_rolls, piano_rolls
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription.base import Excerpt, PedalledExcerpt, Transcriber
from torchbow.transcription.synthetic_data import random_piece

_VALIDATION_SECONDS, _VALIDATION_PIECES = 20, 16


class Excerpts(Dataset[Any]):
    """An excerpt depends on the seed and its key alone, so a resumed or distributed run sees the same ones."""

    def __init__(
        self,
        pairs: Sequence[Pair],
        seconds: float,
        hop_samples: int,
        seed: int,
        gain_db: float,
        with_ends: bool = False,
    ) -> None:
        self.pairs, self.seed, self.gain_db = pairs, seed, gain_db
        self.hop_samples, self.with_ends = hop_samples, with_ends
        self.hops = round(seconds * ANALYSIS_RATE / hop_samples)
        self.shares = np.array([pair.seconds for pair in pairs]) / sum(pair.seconds for pair in pairs)

    def __getitem__(self, key: Key) -> Excerpt | PedalledExcerpt:
        random = np.random.default_rng([self.seed, *key])
        hop = self.hop_samples / ANALYSIS_RATE
        pair = self.pairs[random.choice(len(self.pairs), p=self.shares)]
        start = random.uniform(0, max(pair.seconds - self.hops * hop, 0))
        audio = pair.read(start, self.hops * self.hop_samples) * 10 ** (random.normal(0, self.gain_db) / 20)
        rolls = piano_rolls(pair.notes, self.hops + 1, hop, start)
        if self.with_ends:
            return PedalledExcerpt(audio, rolls, end_rolls(pair.played, self.hops + 1, hop, start))
        return Excerpt(audio, rolls)


class PianoData(LightningDataModule):
    """Audio and MIDI files that share a name, anywhere under a folder, as in MAPS and MAESTRO.

    Args:
        folder: Where the pairs are.
        generate: Without a folder, make up this many pieces on a synthetic piano.
        seconds: Length of an excerpt.
        batch_size: Excerpts a step, on each device.
        steps: Steps an epoch.
        validation: Share of the pieces that is held out, unless a MAESTRO table names them.
        gain_db: Deviation of the random gain on each excerpt.
        workers: Processes that read.
        seed: Which excerpts are drawn.
    """

    def __init__(
        self,
        folder: str | None = None,
        generate: int = 0,
        seconds: float = 3.0,
        batch_size: int = 3,
        steps: int = 250,
        validation: float = 0.1,
        gain_db: float = 2.0,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not (folder or generate > 0) or min(seconds, batch_size, steps) <= 0 or not 0 <= validation < 1:
            raise ValueError(
                "the data needs a folder (--data.folder FOLDER), positive sizes and a validation share below 1"
            )
        self.folder, self.generate, self.seconds, self.batch_size = folder, generate, seconds, batch_size
        self.steps = steps
        self.validation = validation
        self.gain_db = gain_db
        self.workers = workers
        self.seed = seed
        self.training: list[Pair] = []
        self._pieces: list[tuple[torch.Tensor, Notes]] = []

    def _folder(self) -> Path:
        assert self.trainer
        if self.folder:
            return Path(self.folder)
        root = self.trainer.default_root_dir
        if is_address(root):  # the pieces are read from a disk, and the seed decides them
            return cache_folder() / f"generated-{self.seed}-{self.generate}"
        return Path(root) / "generated"

    def prepare_data(self) -> None:
        for number in range(0 if self.folder else self.generate):
            random = np.random.default_rng([self.seed, number])
            notes = random_piece(10, random)
            save_audio(self._folder() / f"{number}.wav", synthetic_piano(notes, 10, random), ANALYSIS_RATE)
            save_midi(self._folder() / f"{number}.mid", notes)

    def setup(self, stage: str) -> None:
        splits = find_pairs(self._folder())
        self.training = splits["train"]
        self.held_out = splits["validation"]
        self._pieces = []
        if not self.training:
            raise ValueError(f"{self._folder()}: has no piece for training; add some")
        if not self.held_out:
            order = np.random.default_rng(self.seed).permutation(len(self.training))
            pairs = [self.training[k] for k in order]
            count = int(np.ceil(self.validation * (len(order) - 1)))
            self.training, self.held_out = pairs[count:], pairs[:count] or pairs

    def excerpts(self, epoch: int, count: int) -> DataLoader[Excerpt]:
        """``count`` batches of one epoch. Epoch 0 is for what a model takes before its first step."""
        return self._loader((epoch, number) for number in range(count * self.batch_size))

    def train_dataloader(self) -> DataLoader[Excerpt]:
        return self._loader(EpochSampler(self.steps * self.batch_size, self.trainer))

    def _loader(self, keys: Iterable[Key]) -> DataLoader[Excerpt]:
        assert self.trainer
        model = cast(Transcriber, self.trainer.lightning_module.model)
        dataset = Excerpts(self.training, self.seconds, model.hop_samples, self.seed, self.gain_db, model.hears_pedal)
        return DataLoader(dataset, self.batch_size, sampler=keys, num_workers=self.workers)

    def validation_pieces(self) -> list[tuple[torch.Tensor, Notes]]:
        """The middle of some held-out pieces, with the notes on that clock."""
        self._pieces = self._pieces or _middles(self.held_out)
        return self._pieces

    def val_dataloader(self) -> DataLoader[tuple[torch.Tensor, int]]:
        """Each piece with its number. The notes stay behind, since their float64 times do not suit every device."""
        numbered = [(audio, number) for number, (audio, _) in enumerate(self.validation_pieces())]
        return DataLoader(numbered, batch_size=None)  # type: ignore[arg-type]


def varied_audio(data: PianoData) -> list[torch.Tensor]:
    """What the piano sounds like in many pieces: those held out, and then those for training."""
    pairs = {pair.audio: pair for pair in data.held_out + data.training}
    return [audio for audio, _ in _middles(list(pairs.values()))]


def _middles(pairs: Sequence[Pair]) -> list[tuple[torch.Tensor, Notes]]:
    """Of the first few pieces, with their notes. The fewer there are, the more is taken of each."""
    pairs = pairs[:_VALIDATION_PIECES]
    longest = _VALIDATION_SECONDS * min(_VALIDATION_PIECES // len(pairs), 3)
    pieces = []
    for pair in pairs:
        seconds = min(pair.seconds, longest)
        start = (pair.seconds - seconds) / 2
        notes = replace(pair.notes, onsets=pair.notes.onsets - start, offsets=pair.notes.offsets - start)
        pieces.append((pair.read(start, round(seconds * ANALYSIS_RATE)), notes))
    return pieces
