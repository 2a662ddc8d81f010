"""Training a :class:`Player` on recordings, with or without their scores."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from torchbow._internal.checks import warn
from torchbow._internal.suffixes import SCORE_SUFFIXES
from torchbow.expression.rendering.player.model import Player
from torchbow.expression.rendering.player.takes import Take, observe
from torchbow.fitting.learned.learning import learn_instrument
from torchbow.io.audio.files import load_audio
from torchbow.io.audio.recordings import recordings_in
from torchbow.io.files import FileError, blaming
from torchbow.io.players import load_player, save_player
from torchbow.io.scores import load_score
from torchbow.lightning.optimiser import cosine_schedule
from torchbow.lightning.run_folder import MODEL, inside
from torchbow.lightning.sampling import Drawn, epoch_loader

_ROOM_SECONDS = 30  # of each recording, from which its room is learned
_HIDDEN = 0.35  # of the excerpts, whose slurs and stresses are hidden, as in a MIDI file


def score_beside(recording: Path) -> Path | None:
    return next((path for suffix in SCORE_SUFFIXES if (path := recording.with_suffix(suffix)).is_file()), None)


class PlayerData(LightningDataModule):
    """What the players of solo recordings did with each note. A score of the same name beside a recording is used.

    Args:
        folder: A folder of recordings, or one recording.
        pattern: Which of the folder's files are taken.
        room: Learn each recording's room, and take its reverb out. This costs about 15 s a recording.
        validation: Share of each recording's notes that is held out.
        notes: Notes an excerpt.
        batch_size: Excerpts a step.
        steps: Steps an epoch, on each device.
        seed: Which excerpts are drawn.
    """

    def __init__(
        self,
        folder: str,
        pattern: str = "*",
        room: bool = True,
        validation: float = 0.1,
        notes: int = 96,
        batch_size: int = 3,
        steps: int = 200,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not 0 < validation < 1 or min(notes, batch_size, steps) < 1:
            raise ValueError("the data needs positive sizes, and a validation share between 0 and 1")
        self.folder, self.pattern, self.room, self.validation = Path(folder), pattern, room, validation
        self.notes, self.batch_size, self.steps, self.seed = notes, batch_size, steps, seed
        self.takes: list[Take] = []

    def setup(self, stage: str) -> None:
        self.takes = self.takes or list(self._observed())
        if not self.takes:
            raise FileError(self.folder, "has no recording with clear notes; add some")
        kept = [max(int((1 - self.validation) * len(take.terms.level)), 1) for take in self.takes]
        self.training = [take.excerpt(0, count) for take, count in zip(self.takes, kept)]
        self.held_out = [take.excerpt(count - 1, len(take.terms.level)) for take, count in zip(self.takes, kept)]

    def _observed(self) -> Iterator[Take]:
        for path in recordings_in(self.folder, self.pattern):
            (audio, rate), written = load_audio(path), score_beside(path)
            score = load_score(written) if written else None
            with blaming(path):
                room = learn_instrument(audio[: _ROOM_SECONDS * rate], rate).room if self.room else None
                take = observe(audio, rate, score, room)
            if take is None:
                warn(f"passed over {path}, which has no clear note")
            else:
                yield take

    def train_dataloader(self) -> DataLoader[Take]:
        return epoch_loader(self, Drawn(self._draw, self.seed), collate_fn=list)

    def _draw(self, random: np.random.Generator) -> Take:
        frames = np.array([len(take.curves.level) for take in self.training])
        take = self.training[random.choice(len(frames), p=frames / frames.sum())]
        last = max(len(take.terms.level) - self.notes, 0)
        start = int(np.clip(random.integers(-self.notes // 2, last + self.notes // 2 + 1), 0, last))
        take = take.excerpt(start, start + self.notes)
        unknown = torch.zeros_like(take.strokes.slurs)
        hidden = take._replace(strokes=take.strokes._replace(slurs=unknown, stresses=unknown))
        return hidden if random.random() < _HIDDEN else take

    def val_dataloader(self) -> DataLoader[Take]:
        takes: Any = self.held_out
        return DataLoader(takes, collate_fn=list)


class PlayerTask(LightningModule):
    """Trains a :class:`Player` on :class:`PlayerData`, logs ``val_loss`` in nats, and writes ``model.pt``.

    Args:
        start_from: ``"strings"``, ``"winds"`` or a saved player. With None it starts anew, which needs ten minutes.
        width: Units of a new player's layers.
        learning_rate: AdamW's. It falls to zero at the Trainer's last step.
        weight_decay: AdamW's.
    """

    def __init__(
        self,
        start_from: str | None = "strings",
        width: int = 48,
        learning_rate: float = 3e-3,
        weight_decay: float = 2.0,
    ) -> None:
        super().__init__()
        self.player = load_player(start_from) if start_from else Player(width)
        self.learning_rate, self.weight_decay = learning_rate, weight_decay

    def _losses(self, takes: list[Take]) -> Tensor:
        return torch.stack([torch.stack(self.player._loss(take)) for take in takes]).mean(0)

    def training_step(self, batch: list[Take]) -> Tensor:
        loss = self._losses(batch).sum()
        self.log("loss", loss, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: list[Take]) -> None:
        (terms, curves), notes = self._losses(batch), len(batch[0].terms.level)
        losses = {"val_loss": terms + curves, "val_terms": terms, "val_curves": curves}
        self.log_dict(losses, prog_bar=True, batch_size=notes, sync_dist=True)

    def configure_optimizers(self) -> Any:
        weights = [value for name, value in self.player.named_parameters() if name.endswith("weight")]
        logits = [value for name, value in self.player.named_parameters() if name.endswith("logits")]
        biases = [value for name, value in self.player.named_parameters() if name.endswith("bias")]
        habits = [self.player.terms.habits, self.player.terms.leanings]
        groups: list[dict[str, Any]] = [
            {"params": weights, "weight_decay": self.weight_decay},
            {"params": logits, "lr": 10 * self.learning_rate},
            {"params": biases},
            {"params": habits, "lr": 0.0},  # they are for a short take, on which the networks stay as they are
        ]
        return cosine_schedule(torch.optim.AdamW(groups, self.learning_rate, weight_decay=0), self.trainer)

    def on_fit_end(self) -> None:
        if self.trainer.is_global_zero:
            save_player(inside(self.trainer.default_root_dir, MODEL), self.player)
