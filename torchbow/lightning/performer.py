"""Training a :class:`Performer` on recordings of one player."""

from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchbow._internal.checks import warn
from torchbow.features.loudness import loudness_of
from torchbow.fitting.losses.registry import get_loss
from torchbow.io.audio.files import load_audio
from torchbow.io.audio.recordings import recordings_in
from torchbow.io.files import FileError
from torchbow.io.sounds import save_performer
from torchbow.lightning.run_folder import MODEL, inside
from torchbow.lightning.sampling import Drawn, epoch_loader
from torchbow.pitch.one_voice import track_pitch
from torchbow.synth.learned.performer import Performer

_RATE, _HOP = 24000, 240

Example = tuple[Tensor, Tensor, Tensor]


class SoloData(LightningDataModule):
    """Excerpts of pitch, loudness and audio from solo recordings, which are held in memory (350 MB an hour).

    Args:
        folder: A folder of recordings, or one recording.
        seconds: Length of an excerpt.
        batch_size: Excerpts a step.
        steps: Steps an epoch, on each device.
        seed: Which excerpts are drawn.
    """

    def __init__(self, folder: str, seconds: float = 1.5, batch_size: int = 4, steps: int = 200, seed: int = 0) -> None:
        super().__init__()
        self.folder = Path(folder)
        self.frames = round(100 * seconds)
        self.batch_size = batch_size
        self.steps = steps
        self.seed = seed

    def setup(self, stage: str) -> None:
        self.examples: list[Example] = []
        for path in recordings_in(self.folder):
            audio = load_audio(path, sample_rate=_RATE).samples
            audio = nn.functional.pad(audio, (0, max((self.frames + 2) * _HOP - len(audio), 0)))  # a short take
            track = track_pitch(audio, _RATE)
            loudness = loudness_of(audio, _RATE)
            if not track.voiced.any():
                warn(f"passed over {path}, which has no pitch")
            for start in range(0, len(loudness) - self.frames - 1, max(self.frames // 8, 1)):
                frames = slice(start + 1, start + 1 + self.frames)  # a frame is reached at the end of its hop
                if track.voiced[frames].any():
                    self.examples.append(
                        (track.f0_hz[frames], loudness[frames], audio[start * _HOP :][: self.frames * _HOP])
                    )
        if not self.examples:
            raise FileError(self.folder, "has no recording with a pitch; add some")

    def train_dataloader(self) -> DataLoader[Example]:
        return epoch_loader(self, Drawn(self._draw, self.seed))

    def _draw(self, random: np.random.Generator) -> Example:
        return self.examples[random.integers(len(self.examples))]


class PerformerTask(LightningModule):
    """Trains a :class:`Performer` at 24 kHz on :class:`SoloData`, and writes ``model.pt``.

    Args:
        instrument: ``"violin"``, ``"viola"`` or ``"cello"``.
        width: Channels of the network.
        learning_rate: Adam's.
    """

    def __init__(self, instrument: str = "violin", width: int = 96, learning_rate: float = 2e-3) -> None:
        super().__init__()
        self.performer = Performer(_RATE, instrument, width=width)
        self.loss = get_loss("both", _RATE)
        self.learning_rate = learning_rate

    def training_step(self, batch: Example) -> Tensor:
        f0_hz, loudness_db, audio = batch
        loss = self.loss(self.performer(f0_hz, loudness_db), audio)
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate)

    def on_fit_end(self) -> None:
        if self.trainer.is_global_zero:
            save_performer(inside(self.trainer.default_root_dir, MODEL), self.performer)
