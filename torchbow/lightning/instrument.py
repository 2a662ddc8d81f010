"""Training an :class:`Instrument` on recordings of one player."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from torchbow.fitting.learned.examples import LEAD_FRAMES, Examples, InstrumentLoss, examples_of, initial_instrument
from torchbow.fitting.learned.learning import EXCERPT_FRAMES, checked_for_learning, completed, random_excerpt
from torchbow.fitting.violin.strings import analyze_strings
from torchbow.io.audio.recordings import joined_recordings
from torchbow.io.files import blaming
from torchbow.io.sounds import save_instrument
from torchbow.lightning.optimiser import cosine_schedule
from torchbow.lightning.run_folder import MODEL, inside
from torchbow.lightning.sampling import Drawn, epoch_loader
from torchbow.synth.learned.instrument import Instrument

_MEMORIES = 0.8, 0.97  # Adam's, short for a short run


class InstrumentData(LightningDataModule):
    """The pitch, level, attacks and spectrogram of up to 20 minutes of one player, which are held in memory.

    Args:
        folder: A folder of recordings at their true levels, or one recording.
        pattern: Which of the folder's files are taken.
        instrument: ``"violin"``, ``"viola"`` or ``"cello"``: the body to start from. By default the pitches choose.
        validation: Share of the time that is held out.
        batch_size: Excerpts a step.
        steps: Steps an epoch, on each device.
        seed: Which excerpts are drawn.
    """

    def __init__(
        self,
        folder: str,
        pattern: str = "*",
        instrument: str | None = None,
        validation: float = 0.1,
        batch_size: int = 4,
        steps: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not 0 < validation < 1 or min(batch_size, steps) < 1:
            raise ValueError("the data needs positive sizes, and a validation share between 0 and 1")
        self.folder = Path(folder)
        self.pattern = pattern
        self.instrument = instrument
        self.validation = validation
        self.batch_size, self.steps, self.seed = batch_size, steps, seed

    def setup(self, stage: str) -> None:
        with blaming(self.folder):
            audio, rate = joined_recordings(self.folder, self.pattern)
            self.analysed = checked_for_learning(analyze_strings(audio, rate, self.instrument))
        self.examples = examples_of(self.analysed)
        self.boundary = int((1 - self.validation) * len(self.examples.measured))
        self._training = self.examples.excerpt(0, self.boundary)

    def train_dataloader(self) -> DataLoader[Examples]:
        return epoch_loader(self, Drawn(self._draw, self.seed))

    def _draw(self, random: np.random.Generator) -> Examples:
        return random_excerpt(self._training, torch.Generator().manual_seed(int(random.integers(1 << 62))))

    def val_dataloader(self) -> DataLoader[Examples]:
        starts = range(self.boundary, len(self.examples.measured), EXCERPT_FRAMES)
        excerpts: Any = [self.examples.excerpt(start - LEAD_FRAMES, start + EXCERPT_FRAMES) for start in starts]
        return DataLoader(excerpts, batch_size=1)


class InstrumentTask(LightningModule):
    """Trains an :class:`Instrument` on :class:`InstrumentData`, logs ``val_loss`` in dB, and writes ``model.pt``.

    Args:
        room: Learn the room too.
        pitches: The lowest and highest MIDI number that it can play. By default, those of its body.
        pace: Multiplies every learning rate. They fall to zero at the Trainer's last step.
        lean: Take the vibrato and the fluctuation that the recordings do not show from a shipped instrument.
        wind: It is blown, so that its player breathes.
    """

    def __init__(
        self,
        room: bool = True,
        pitches: tuple[int, int] | None = None,
        pace: float = 1.0,
        lean: bool = True,
        wind: bool = False,
    ) -> None:
        super().__init__()
        self.room, self.pitches, self.pace, self.lean = room, pitches, pace, lean
        self.wind = wind

    @property
    def data(self) -> InstrumentData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def instrument(self) -> Instrument:
        """A copy of what has been learned so far, at the level of the recordings."""
        loss = copy.deepcopy(self.error).to("cpu", torch.float32)
        return completed(loss, self.data.analysed, loss.dried(self.data.examples.controls), lean=self.lean).to(
            self.device
        )

    def setup(self, stage: str) -> None:
        if not hasattr(self, "error"):
            analysed, examples = self.data.analysed, self.data.examples
            first = initial_instrument(analysed, examples, room=self.room, pitches=self.pitches, wind=self.wind)
            self.error = InstrumentLoss(first, self.data.examples)

    def training_step(self, batch: Examples) -> Tensor:
        error = self.error(batch)
        self.log("loss", error, prog_bar=True, batch_size=1)
        return error + self.error.penalty()

    def validation_step(self, batch: Examples) -> None:
        frames = batch.measured.shape[-2] - LEAD_FRAMES
        self.log("val_loss", self.error(batch), prog_bar=True, batch_size=frames, sync_dist=True)

    def configure_optimizers(self) -> Any:
        groups = [{"params": [value], "lr": self.pace * rate} for value, rate in self.error.learning_rates()]
        return cosine_schedule(torch.optim.Adam(groups, betas=_MEMORIES), self.trainer)

    def on_fit_end(self) -> None:
        if self.trainer.is_global_zero:
            save_instrument(inside(self.trainer.default_root_dir, MODEL), self.instrument)
