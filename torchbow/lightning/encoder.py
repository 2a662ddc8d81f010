"""Training any encoder through any instrument and loss."""

from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from torchbow._internal.devices import sample_like
from torchbow._internal.random import OwnGenerator
from torchbow._internal.tensors import interpolate
from torchbow.fitting.encoder import Encoder
from torchbow.fitting.losses.registry import get_loss
from torchbow.io.encoders import save_encoder
from torchbow.io.sounds import load_instrument
from torchbow.lightning.excerpts import SoloExcerpt, loudness_by_frame
from torchbow.lightning.optimiser import cosine_schedule
from torchbow.lightning.run_folder import MODEL, inside
from torchbow.music.units import db_to_amplitude
from torchbow.synth.head import ControlHead
from torchbow.synth.violin.body import INSTRUMENTS
from torchbow.synth.waveguide.fit import make_waveguide

_WAVEGUIDES = "clarinet", "bowed"
_GLIDING, _AT_DEFAULT, _COLD = 0.3, 0.3, 0.4  # shares of the made notes
_MAIN = 3  # controls that are never left at their defaults
# Of a Gaussian prior on the outputs. An encoder that has learned nothing yet does best under an audio loss with the
# blandest sound, which lies at an end of a range. There the sigmoid is flat, and it would never learn more.
_PRIOR_WEIGHT = 0.005
_FAINTEST_DB = -30.0  # of a loop that sounds


class EncoderTask(LightningModule):
    """Trains an encoder on :class:`ExcerptData`: its controls are played, and the sound is compared with the excerpt.

    It logs ``val_loss``, and on the instrument's own sound the share of each control's variance that is explained, as
    ``r2_NAME``. Our own :class:`Encoder` is written to ``model.pt``; any other is in Lightning's checkpoints.

    Args:
        instrument: A module that is called as ``(f0_hz, level_db, **controls)``, with a ``sample_rate``,
            ``hop_samples`` and ``ranges``; its parameters learn too, if they ask for it. Or, fixed: the waveguide
            ``"clarinet"``, ``"bowed"`` or ``"bowed cello"`` with the smoothed gradient, or any other name or file for
            ``io.load_instrument``.
        encoder: A module from ``(audio, f0_hz, loudness_db)`` to ``(batch, frames, size)``, or to ``(batch, size)`` for
            constant controls, where ``size`` is the :class:`ControlHead`'s. By default, a new :class:`Encoder`.
        controls: Which of the instrument's the encoder sets. By default, all that have a range.
        loss: A module that is called as ``(audio, target)``, or ``"mfcc"``, ``"spectral"``, ``"both"``, ``"timbre"`` or
            ``"transport"``. With None, only ``supervision`` is left.
        supervision: The weight of the true controls' mean absolute error, on the instrument's own sound.
        absolute_level: Whether a waveguide must match the loudness by breath or bow. By default it must on its own
            sound, and is brought to a recording's by a gain.
        lead: Seconds that the instrument plays before each excerpt, to settle.
        width: Units of a new encoder's layers.
        level_dropout: The share of excerpts whose loudness a new encoder is not told.
        learning_rate: Adam's. It falls to zero at the Trainer's last step.

    Example:
        >>> from torchbow import lightning
        >>> from pytorch_lightning import Trainer
        >>> trainer = Trainer(fast_dev_run=True, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(lightning.EncoderTask("clarinet", controls=["pressure"]), lightning.ExcerptData(batch_size=2))
    """

    def __init__(
        self,
        instrument: str | nn.Module = "bowed",
        encoder: nn.Module | None = None,
        controls: list[str] | None = None,
        loss: str | nn.Module | None = "mfcc",
        supervision: float = 0.0,
        absolute_level: bool | None = None,
        lead: float = 0.3,
        width: int = 96,
        level_dropout: float = 0.0,
        learning_rate: float = 2e-3,
    ) -> None:
        super().__init__()
        if loss is None and supervision <= 0:
            raise ValueError("there is nothing to learn from: give a loss, or a positive supervision")
        played: Any = _named(instrument) if isinstance(instrument, str) else instrument
        self.instrument = played
        if encoder is None:
            encoder = Encoder(self.instrument, controls, width=width, level_dropout=level_dropout)
        self.encoder = encoder
        self.head = encoder.head if isinstance(encoder, Encoder) else ControlHead(self.instrument, controls)
        self.loss = get_loss(loss, played.sample_rate) if isinstance(loss, str) else loss
        self.supervision, self.absolute_level, self.learning_rate = supervision, absolute_level, learning_rate
        self.lead_frames = round(lead * played.sample_rate / played.hop_samples)
        self._validated: list[Tensor] = []

    def forward(self, audio: Tensor, f0_hz: Tensor, loudness_db: Tensor) -> dict[str, Tensor]:
        """Read a sound.

        Args:
            audio: ``(batch, frames * hop_samples)``.
            f0_hz: Pitch in Hz, ``(..., frames)``.
            loudness_db: RMS level in dB, ``(batch, frames)``.

        Returns:
            The controls that the encoder finds, by name.
        """
        return self.head.from_shares(self._shares(audio, f0_hz, loudness_db))

    def _shares(self, audio: Tensor, f0_hz: Tensor, loudness_db: Tensor) -> Tensor:
        outputs, wanted = self.encoder(audio, f0_hz, loudness_db), (*f0_hz.shape, self.head.size)
        if outputs.shape not in (wanted, (wanted[0], wanted[2]), (wanted[0], 1, wanted[2])):
            raise ValueError(f"the encoder gave {tuple(outputs.shape)}, but (batch, frames, size) is {wanted}")
        return outputs.to(f0_hz.dtype).sigmoid().reshape(wanted[0], -1, wanted[2]).expand(wanted)

    def _play(self, batch: SoloExcerpt, shares: Tensor, cold: Tensor | bool = False) -> Tensor:
        """After the lead, in which a waveguide is eased in unless it starts ``cold``."""
        frames = torch.arange(-self.lead_frames, shares.shape[1], device=shares.device)
        f0_hz, level_db, shares = (
            x.index_select(1, frames.clamp(min=0)) for x in (batch.f0_hz, batch.loudness_db, shares)
        )
        controls = self.head.from_shares(shares)
        if hasattr(self.instrument, "eased_in"):
            arrived = (2 + 3 * frames / max(self.lead_frames, 1)).clamp(0, 1)
            controls, level_db = self.instrument.eased_in(controls, (arrived + cold).clamp(max=1)), 0 * level_db
        return self.instrument(f0_hz, level_db, **controls)[:, self.lead_frames * self.instrument.hop_samples :]

    def _loudness(self, audio: Tensor) -> Tensor:
        return loudness_by_frame(audio, self.instrument.sample_rate, self.instrument.hop_samples)

    def _at_loudness(self, audio: Tensor, wanted_db: Tensor) -> Tensor:
        gains = db_to_amplitude(wanted_db - self._loudness(audio).clamp(min=_FAINTEST_DB))
        samples = torch.arange(audio.shape[-1], device=audio.device)
        return (
            audio
            * interpolate(samples, samples[:: self.instrument.hop_samples] + self.instrument.hop_samples, gains.T).T
        )

    def _drawn(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Shares of the ranges for notes ``(batch, frames)``, and which of the notes start cold."""
        first, last, chances = sample_like(torch.rand, (3, len(like), 1, self.head.size), like, None)
        gliding, cold = sample_like(torch.rand, (2, len(like), 1), like, None)
        progress = torch.linspace(0, 1, like.shape[1]).to(like) * (gliding < _GLIDING)
        shares = torch.lerp(first, last, progress[..., None])
        if limits := getattr(self.instrument, "controls", None):
            usual = self.head.to_shares({name: like.new_tensor(limits[name].default) for name in self.head.ranges})
            lesser = torch.arange(self.head.size, device=like.device) >= _MAIN
            shares = usual.clamp(0, 1).where(lesser & (chances < _AT_DEFAULT), shares)
        return shares, cold < _COLD

    def _step(self, batch: SoloExcerpt) -> tuple[Tensor, Tensor, Tensor | None]:
        """The loss, and the found and any true shares."""
        true, cold = None, torch.zeros_like(batch.voiced[:, :1])
        if not batch.audio.shape[-1]:
            with torch.no_grad():
                true, cold = self._drawn(batch.f0_hz)
                audio = self._play(batch, true, cold)
            heard = batch._replace(audio=audio, loudness_db=self._loudness(audio))
        elif self.supervision:
            raise ValueError("recordings have no true controls: leave out the supervision, or the folder")
        else:
            heard = batch
        found = self._shares(*heard[:3])
        loss = found.new_zeros(()) if true is None else self.supervision * (found - true).abs().mean()
        if self.loss is not None:
            sound = self._play(batch, found, cold)
            is_absolute = true is not None if self.absolute_level is None else self.absolute_level
            if hasattr(self.instrument, "eased_in") and not is_absolute:
                sound = self._at_loudness(sound, heard.loudness_db)
            loss = loss + self.loss(sound, heard.audio).mean()
            if self.training:
                loss = loss + _PRIOR_WEIGHT * found.logit(1e-6).square().mean()
        return loss, found, true

    def training_step(self, batch: SoloExcerpt) -> Tensor:
        loss = self._step(batch)[0]
        self.log("loss", loss, prog_bar=True, batch_size=len(batch.f0_hz))
        return loss

    def validation_step(self, batch: SoloExcerpt, number: int) -> None:
        with OwnGenerator(number):
            loss, found, true = self._step(batch)
        self.log("val_loss", loss, prog_bar=True, batch_size=len(found), sync_dist=True)
        if true is not None:
            self._validated.append(torch.stack([found, true]).flatten(1, 2))

    def on_validation_epoch_end(self) -> None:
        if self._validated:
            found, true = torch.cat(self._validated, 1)
            explained = 1 - (found - true).square().mean(0) / true.var(0)
            parts = explained.split([count for *_, count in self.head.ranges.values()])
            self.log_dict({f"r2_{name}": part.mean() for name, part in zip(self.head.ranges, parts)}, sync_dist=True)
            self._validated.clear()

    def configure_optimizers(self) -> Any:
        learning = [value for value in self.parameters() if value.requires_grad]
        return cosine_schedule(torch.optim.Adam(learning, self.learning_rate), self.trainer)

    def on_fit_end(self) -> None:
        if self.trainer.is_global_zero and isinstance(self.encoder, Encoder):
            save_encoder(inside(self.trainer.default_root_dir, MODEL), self.encoder)


def _named(name: str) -> nn.Module:
    """``"bowed cello"`` names a body too."""
    kind, _, body = name.partition(" ")
    if kind in _WAVEGUIDES and body in ("", *INSTRUMENTS):
        return make_waveguide(kind, body or "violin", gradient="smoothed")
    return load_instrument(name).requires_grad_(False)
