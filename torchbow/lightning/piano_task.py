"""Training any of the piano models."""

from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from torchbow.io.models import load_model, save_model
from torchbow.lightning.piano_data import PianoData
from torchbow.music.notes import Notes
from torchbow.transcription.base import Excerpt
from torchbow.transcription.metrics import f1, match_counts
from torchbow.transcription.models import new_model


class PianoTask(LightningModule):
    """Trains a piano model on :class:`PianoData`, tunes its decoder on the held-out pieces, and writes ``model.pt``.

    Args:
        kind: ``deep-kernel``, ``svm``, ``gp``, ``sparse-gp``, ``gplvm`` or ``gpdm``.
        options: Arguments of that model.
        start_from: A model to fine-tune instead: ``default``, or a file.
        learning_rate: At its height; it warms up, holds, and falls to zero.
    """

    def __init__(
        self,
        kind: str = "deep-kernel",
        options: dict[str, Any] | None = None,
        start_from: str | None = None,
        learning_rate: float = 4e-3,
    ) -> None:
        super().__init__()
        self.model = load_model(start_from).requires_grad_().train() if start_from else new_model(kind, options or {})
        self.learning_rate, self.fresh, self.automatic_optimization = learning_rate, not start_from, False

    @property
    def data(self) -> PianoData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Muon for the network's matrices, which about halves the steps needed, and Adam for the rest."""
        named = {name: p for name, p in self.model.named_parameters() if p.requires_grad}
        matrices = [
            named.pop(name)
            for name, p in list(named.items())
            if name.startswith("trunk") and p.ndim == 2 and min(p.shape) > 2
        ]
        adam = torch.optim.Adam([*named.values()] or [torch.zeros(1, requires_grad=True)])
        return (
            [adam, torch.optim.Muon(matrices, weight_decay=0.02, adjust_lr_fn="match_rms_adamw")]
            if matrices
            else [adam]
        )

    def on_fit_start(self) -> None:
        if self.trainer.world_size > 1 and not self.model.parallel:
            raise ValueError("this model does not learn by gradient alone, so it trains on one device only")
        if self.fresh and not self.trainer.ckpt_path:
            batches = self.data.excerpts(0, 1 << 20)
            self.model.prepare(self.transfer_batch_to_device(batch, self.device, 0) for batch in batches)

    def training_step(self, batch: Excerpt, index: int) -> None:
        step, steps = self.current_epoch * self.data.steps + index, (self.trainer.max_epochs or 1) * self.data.steps
        generator = torch.Generator(self.device).manual_seed(step * self.trainer.world_size + self.global_rank)
        loss = self.model.learn(batch, generator)
        self.zero_grad()
        if loss is not None:
            self.manual_backward(loss)
            torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            self.log("loss", loss, prog_bar=True, batch_size=1)
        for k, optimiser in enumerate(self.trainer.optimizers):
            optimiser.param_groups[0]["lr"] = self.learning_rate * min(
                (step + 1) / min(100, steps / 10), 1, 1.5 * (1 - step / steps)
            )
            # Lightning counts a step for each of its own wrappers that is stepped.
            (optimiser if k else self.trainer.strategy._lightning_optimizers[0]).step()

    def on_validation_epoch_start(self) -> None:
        self.model.finish()
        self.counts = torch.zeros(2, 2)

    def validation_step(self, batch: tuple[Tensor, Tensor], _: int) -> None:
        rolls = self.model.rolls(batch[0])
        self.counts += match_counts(
            self.model.notes(rolls).notes, Notes.from_rows(batch[1].tolist()), len(rolls.frame) * self.model.hop
        )

    def on_validation_epoch_end(self) -> None:
        frame, note = f1(self.trainer.strategy.reduce(self.counts.to(self.device), reduce_op="sum"))
        self.log_dict({"frame_f1": frame, "note_f1": note}, prog_bar=True, sync_dist=True)

    def on_fit_end(self) -> None:
        if self.trainer.is_global_zero:
            self.model.eval().finish()
            self.model.tune(
                [(self.model.rolls(audio.to(self.device)), notes) for audio, notes in self.data.validation_pieces()]
            )
            save_model(Path(self.trainer.default_root_dir) / "model.pt", self.model)
