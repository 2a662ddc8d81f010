"""A small network from a sound of known pitch to an instrument's controls."""

import copy
from collections.abc import Collection
from types import SimpleNamespace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, pad, silu

from torchbow._internal.checks import check_audio
from torchbow._internal.fourier import rfft
from torchbow._internal.precision import Layer, full_precision, takes_half
from torchbow._internal.saved import from_bytes, restore_module, shipped_path
from torchbow.features.frames import averaging_filters, bin_hz, fft_size, power, to_samples
from torchbow.music.units import db_to_power, mel_spaced, power_to_db
from torchbow.synth.head import ControlHead

KIND, VERSION = "encoder", 1
SHIPPED = "clarinet", "bowed"

_WINDOW, _STRIDE = 0.08, 4  # seconds; the instrument's frames from one spectrum to the next
_HARMONICS, _GAPS, _BANDS, _TOP_HZ = 32, 16, 20, 16000.0
_PEAK_BINS = 3  # among which a harmonic is looked for
_RANGE_DB, _UNIT_DB = 90.0, 20.0
_USUAL_HZ, _USUAL_DB = 350.0, -10.0
_FEATURES = 2 * _HARMONICS + _GAPS + _BANDS + 3
_DILATIONS = 1, 2


class Encoder(Layer):
    """Audio, its pitch and its loudness to the outputs for its ``head``, on an instrument's own frames.

    It reads the level of each harmonic and of the noise between them, with the instrument's body taken off. A few
    convolutions and the mean over the whole input give each frame its context, so give it a note or two at a time.
    A new one is untrained: take a shipped one from ``io.load_encoder``, or train one with ``lightning.EncoderTask``.

    Args:
        instrument: Whose controls it finds, at that sample rate.
        controls: Which of them. By default, all that have a range.
        width: Units of its layers.
        level_dropout: The share of items whose loudness it is not told in training, so that it can do without.

    Attributes:
        head: The :class:`ControlHead` for its outputs.

    Example:
        >>> import torch
        >>> from torchbow import io, synth
        >>> f0_hz = torch.full((60,), 220.0)
        >>> note = synth.BowedString(44100)(f0_hz, position=0.11)
        >>> round(io.load_encoder("bowed").controls(note, f0_hz)["position"].median().item(), 2)
        0.11
    """

    window: Tensor
    bands: Tensor
    flattening: Tensor

    def __init__(
        self, instrument: Any, controls: Collection[str] | None = None, *, width: int = 96, level_dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.sample_rate, self.hop_samples = instrument.sample_rate, instrument.hop_samples
        self.head, self.width, self.level_dropout = ControlHead(instrument, controls), width, level_dropout
        size, top_hz = fft_size(to_samples(_WINDOW, self.sample_rate)), min(_TOP_HZ, self.sample_rate / 2)
        hz = bin_hz(size, self.sample_rate)
        hz = hz[hz <= top_hz]
        self.register_buffer("window", torch.blackman_window(size), persistent=False)
        self.register_buffer("bands", averaging_filters(hz, mel_spaced(_BANDS, top_hz)).float(), persistent=False)
        self.register_buffer("flattening", self._flattening(instrument))

        self.first = nn.Linear(_FEATURES, width)
        self.convolutions = nn.ModuleList(nn.Conv1d(width, width, 3, padding=k, dilation=k) for k in _DILATIONS)
        self.context = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
        self.last = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, self.head.size))

    @torch.no_grad()
    def _flattening(self, instrument: Any) -> Tensor:
        """The power gain that undoes the instrument's body, if it has one."""
        hz, body = (
            bin_hz(len(self.window), self.sample_rate)[: len(self.bands)].float(),
            getattr(instrument, "body", None),
        )
        return torch.ones_like(hz) if body is None else db_to_power(-body.gain_db_at(hz.to(body.gain_db.device))).cpu()

    def with_body_of(self, instrument: Any) -> Self:
        """A copy for the same strings on another body, such as a cello's."""
        other = copy.deepcopy(self)
        other.flattening = self._flattening(instrument).to(self.flattening)
        return other

    @takes_half
    def forward(self, audio: Tensor, f0_hz: Tensor, loudness_db: Tensor | None = None) -> Tensor:
        """Read a sound.

        Args:
            audio: ``(..., frames * hop_samples)``.
            f0_hz: Pitch in Hz, ``(..., frames)``.
            loudness_db: RMS level in dB, ``(..., frames)``. Leave it out where the level says nothing of the playing.

        Returns:
            The outputs for ``head``, ``(..., frames, head.size)``.
        """
        check_audio(audio)
        frames = f0_hz.shape[-1]
        if audio.shape != (*f0_hz.shape[:-1], frames * self.hop_samples):
            raise ValueError(
                f"audio {tuple(audio.shape)} needs {self.hop_samples} samples for each of f0_hz {tuple(f0_hz.shape)}"
            )
        features = self._features(audio, f0_hz, loudness_db).to(self.first.weight.dtype)
        hidden = self.first(features.flatten(0, -3) if features.ndim > 2 else features[None])
        for convolution in self.convolutions:
            hidden = hidden + convolution(silu(hidden).mT).mT
        outputs = self.last(hidden + self.context(silu(hidden).mean(1, keepdim=True))).to(audio.dtype)
        places = (torch.arange(frames, device=audio.device) - _STRIDE // 2).clamp(min=0)
        before, after = ((places // _STRIDE + k).clamp(max=outputs.shape[1] - 1) for k in (0, 1))
        shares = (places % _STRIDE).to(outputs)[:, None] / _STRIDE
        joined = torch.lerp(outputs.index_select(1, before), outputs.index_select(1, after), shares)
        unread = f0_hz if loudness_db is None else f0_hz + loudness_db  # a NaN between two spectra must show too
        return joined.view(*f0_hz.shape, self.head.size) + 0 * unread[..., None]

    def controls(self, audio: Tensor, f0_hz: Tensor, loudness_db: Tensor | None = None) -> dict[str, Tensor]:
        """The instrument's controls by name, each ``(..., frames)``."""
        return self.head(self(audio, f0_hz, loudness_db))

    @full_precision
    def _features(self, audio: Tensor, f0_hz: Tensor, loudness_db: Tensor | None) -> Tensor:
        """``(..., spectra, features)``. A window that would pass an end of the audio is moved back in."""
        size, hop = len(self.window), self.hop_samples
        middles = (torch.arange(0, f0_hz.shape[-1], _STRIDE, device=audio.device) + _STRIDE // 2).clamp(
            max=f0_hz.shape[-1] - 1
        )
        audio = pad(audio, (0, max(size - audio.shape[-1], 0)))
        starts = (middles * hop - size // 2).clamp(0, audio.shape[-1] - size) // hop
        windows = audio.unfold(-1, size, hop).index_select(-2, starts)
        heard = power(rfft(windows * self.window.to(audio))[..., : len(self.bands)]) + 1e-20
        spectra = heard * self.flattening.to(audio)
        total = spectra.sum(-1, keepdim=True)
        levels = power_to_db(spectra / total + 10 ** (-_RANGE_DB / 10))

        pitch_hz = f0_hz.index_select(-1, middles)[..., None]
        orders = torch.arange(1, _HARMONICS + 1, device=audio.device)
        peaks = max_pool1d(levels.flatten(0, -2)[:, None], _PEAK_BINS, 1, _PEAK_BINS // 2).view_as(levels)
        harmonics, gaps = self._at(peaks, pitch_hz * orders), self._at(levels, pitch_hz * (orders[:_GAPS] - 0.5))
        shape = torch.cat([harmonics, gaps, levels @ self.bands.to(audio)], -1) + _RANGE_DB / 2
        notches = harmonics.diff(prepend=harmonics[..., :1])

        known = torch.full_like(total, loudness_db is not None)
        if self.training and self.level_dropout:
            known = known * (torch.rand_like(total[..., :1, :]) >= self.level_dropout)
        level_db = 0 if loudness_db is None else loudness_db.index_select(-1, middles)[..., None] - _USUAL_DB
        level_db = (level_db + power_to_db(total / heard.sum(-1, keepdim=True))).clamp(min=-_RANGE_DB / 2)
        others = (pitch_hz / _USUAL_HZ).log2(), known * level_db / (_UNIT_DB / 4), known
        return torch.cat([shape / _UNIT_DB, notches / (_UNIT_DB / 2), *others], -1)

    def _at(self, levels: Tensor, hz: Tensor) -> Tensor:
        bins = (hz.detach().nan_to_num() * (len(self.window) / self.sample_rate)).round().long().clamp(min=0)
        return levels.gather(-1, bins.clamp(max=levels.shape[-1] - 1)).where(bins < levels.shape[-1], -_RANGE_DB)

    def _to_saved(self) -> dict[str, Any]:
        clock = {"sample_rate": self.sample_rate, "hop_samples": self.hop_samples}
        options = clock | {"ranges": self.head.ranges, "width": self.width}
        return {"kind": KIND, "version": VERSION, "options": options, "weights": dict(self.state_dict())}

    @classmethod
    def _from_saved(cls, saved: dict[str, Any]) -> Self:
        def build(width: int, **instrument: Any) -> Any:
            return cls(SimpleNamespace(**instrument), width=width)

        return restore_module(saved, build).eval()


def shipped_encoder(name: str) -> Encoder:
    return Encoder._from_saved(from_bytes(shipped_path("checkpoints", f"{name}_encoder.pt").read_bytes()))
