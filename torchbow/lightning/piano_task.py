"""Training any of the piano models."""

import math
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from torchbow.io.models import load_model, save_model
from torchbow.lightning.optimiser import MuonAndAdam, joined_states
from torchbow.lightning.piano_data import PianoData, varied_audio
from torchbow.lightning.run_folder import MODEL, inside
from torchbow.transcription.base import Excerpt
from torchbow.transcription.metrics import f1, match_counts
from torchbow.transcription.models import new_model

_WARM_UP, _WARM_UP_SHARE = 100, 0.1  # steps, unless that share of the run is fewer
_FALLING_SHARE = 2 / 3  # of the run, at its end
_GRADIENT_NORM = 1.0


def _rate_share(step: int, steps: float) -> float:
    """How much of the highest learning rate a step gets. ``steps`` may be infinite."""
    warming = (step + 1) / min(_WARM_UP, _WARM_UP_SHARE * steps)
    falling = (1 - step / steps) / _FALLING_SHARE
    return max(min(warming, 1, falling), 0)


class PianoTask(LightningModule):
    """Trains a piano model on :class:`PianoData`, tunes its decoder on the held-out pieces, and writes ``model.pt``.

    Gradients are clipped to a norm of one, unless the Trainer has a ``gradient_clip_val``.

    Args:
        kind: ``deep-kernel``, ``svm``, ``gp``, ``sparse-gp``, ``gplvm`` or ``gpdm``.
        options: Arguments of that model.
        start_from: A model to fine-tune instead: ``default``, or a file. ``options`` may add parts to it.
        learning_rate: At its height; it warms up, holds, and falls to zero at the Trainer's last step.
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
        self.model.reopen()
        if start_from and options:
            weights, self.model = self.model.state_dict(), new_model(kind, self.model.options | options)
            self.model.load_state_dict(weights, strict=False)
        self.learning_rate, self.fresh = learning_rate, not start_from

    @property
    def data(self) -> PianoData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        matrices: list[Tensor] = []
        others: list[Tensor] = []
        for name, parameter in self.model.named_parameters():
            is_matrix = name.startswith(("trunk", "pedal")) and parameter.ndim == 2 and min(parameter.shape) > 2
            if parameter.requires_grad:
                (matrices if is_matrix else others).append(parameter)
        return MuonAndAdam(matrices, others or [torch.zeros(1, requires_grad=True)], self.learning_rate)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        limit = _GRADIENT_NORM if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "optimizer_states" in checkpoint:
            checkpoint["optimizer_states"] = [joined_states(checkpoint["optimizer_states"])]

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError("a Gaussian process cannot learn in half precision: use 16-mixed or bf16-mixed")

    def on_fit_start(self) -> None:
        if self.trainer.world_size > 1 and not self.model.parallel:
            raise ValueError("this model does not learn by gradient alone, so it trains on one device only")
        if self.fresh and not self.trainer.ckpt_path:
            batches = self.data.excerpts(0, 1 << 20)
            self.model.prepare(self.trainer.strategy.batch_to_device(batch) for batch in batches)

    def on_train_batch_start(self, batch: Excerpt, index: int) -> None:
        steps = self.trainer.estimated_stepping_batches
        share = _rate_share(self.global_step, steps if steps > 0 else math.inf)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.learning_rate * share

    def training_step(self, batch: Excerpt, index: int) -> Tensor | None:
        number = (self.current_epoch * self.data.steps + index) * self.trainer.world_size + self.global_rank
        loss = self.model.learn(batch, torch.Generator().manual_seed(number))
        if loss is not None:
            self.log("loss", loss, prog_bar=True, batch_size=1)
        return loss

    def on_validation_epoch_start(self) -> None:
        self.model.finish()
        self.counts = torch.zeros(2, 2)

    def validation_step(self, batch: tuple[Tensor, int], _: int) -> None:
        audio, number = batch
        rolls = self.model.rolls(audio)
        played = self.data.validation_pieces()[number][1]
        self.counts += match_counts(self.model.notes(rolls).notes, played, len(rolls.frame) * self.model.hop)

    def on_validation_epoch_end(self) -> None:
        frame, note = f1(self.trainer.strategy.reduce(self.counts.to(self.device), reduce_op="sum"))
        self.log_dict({"frame_f1": frame, "note_f1": note}, prog_bar=True, sync_dist=True)

    def on_fit_end(self) -> None:
        if self.trainer.is_global_zero:
            self.model.eval().finish()
            pieces = [(audio.to(self.device), notes) for audio, notes in self.data.validation_pieces()]
            self.model.tune([(self.model.rolls(audio), notes) for audio, notes in pieces])
            settled = self.model.settled([audio.to(self.device) for audio in varied_audio(self.data)])
            save_model(inside(self.trainer.default_root_dir, MODEL), settled)
