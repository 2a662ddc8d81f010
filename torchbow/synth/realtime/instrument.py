"""An instrument that is played a frame at a time, for a sound card.

On 10 ms of sound, torch spends its time in starting operations, even in the exported form. So this is
the violin model again in NumPy, without gradients, and a test holds it to the same samples.
"""

import math

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from torchbow.music.units import NEPERS_PER_DB
from torchbow.ops.noise import uniform
from torchbow.ops.oscillator import kernels
from torchbow.synth.controls import OFF_DB
from torchbow.synth.learned.instrument import Instrument
from torchbow.synth.realtime.reverb import LiveRoom, body_in_room
from torchbow.synth.realtime.timbre import LiveTimbre
from torchbow.synth.reverb import Room
from torchbow.synth.violin.bow_noise import ROLL_OFF_DB
from torchbow.synth.violin.helmholtz import helmholtz_amplitudes
from torchbow.synth.violin.model import Violin

_DRAWN_HOPS = 25  # of noise at a time
_NO_ATTACK_DB = -100.0


class _LiveString:
    """The signal of :class:`Violin` before its body."""

    def __init__(self, violin: Violin, harmonics: int, seed: int) -> None:
        self._violin = violin
        self._hop = violin.hop_samples
        self._seed = torch.tensor(seed)
        self._source = helmholtz_amplitudes(harmonics, torch.ones(1)).numpy()
        colouring = violin.bow_noise.filter
        self._log_filter = torch.cat([colouring.log_gain, colouring.angle], 1).numpy()
        self._window = torch.hann_window(2 * self._hop).numpy() * self._hop
        self._steps = np.arange(self._hop)
        self._due = np.zeros(colouring.size, np.float32)
        self._hops, self._phase = 0, 0.0
        self._last: tuple[float, np.ndarray, np.ndarray] | None = None

    def next_hop(
        self,
        f0_hz: float,
        level_db: float,
        playing_db: np.ndarray,
        noise_db: np.ndarray,
        attack_db: float,
        voicing: float,
    ) -> np.ndarray:
        if not self._hops % _DRAWN_HOPS:
            self._draw()
        amplitudes = voicing * self._source * np.exp((level_db + playing_db) * NEPERS_PER_DB)
        now = f0_hz / self._violin.sample_rate, amplitudes, noise_db + level_db
        before, self._last = self._last or now, now

        tone, frequencies = np.empty(self._hop, np.float32), np.array([before[0], now[0]])
        kernels.synthesise(np.array([self._phase]), frequencies, np.stack([before[1], now[1]]), self._hop, tone)
        phases = self._phase + self._steps * (before[0] + self._steps * ((now[0] - before[0]) / (2 * self._hop)))
        self._due += self._bow_noise((before[2] + now[2]) / 2, phases, voicing)
        if attack_db > _NO_ATTACK_DB:
            self._due[: 2 * self._hop] += self._attack_noise(f0_hz) * math.exp((level_db + attack_db) * NEPERS_PER_DB)
        tone += self._due[: self._hop]
        self._due = np.concatenate([self._due[self._hop :], np.zeros(self._hop, np.float32)])
        self._hops = self._hops + 1
        self._phase = (self._phase + (before[0] + now[0]) * self._hop / 2) % 1
        return tone

    def _draw(self) -> None:
        white = uniform(self._seed, 0, self._hops * self._hop, _DRAWN_HOPS * self._hop, torch.float32) - 0.5
        self._white = white.view(_DRAWN_HOPS, self._hop).numpy()
        drawn = self._violin.attack_noise.partials(self._seed, self._hops, _DRAWN_HOPS, torch.float32)
        self._positions = drawn.position.numpy()
        self._phasors = torch.polar(drawn.size, drawn.angle).numpy()

    def _bow_noise(self, levels_db: np.ndarray, phases: np.ndarray, voicing: float) -> np.ndarray:
        gate = self._violin.bow_noise.gate(np.sin((np.pi * phases).astype(np.float32)), voicing)
        with_roll_off = np.append(levels_db, levels_db[-1] - np.float32(ROLL_OFF_DB))
        log_gain, angle = (with_roll_off @ self._log_filter).reshape(2, -1)
        spectrum = scipy.fft.rfft(self._white[self._hops % _DRAWN_HOPS] * gate, len(self._due))
        return scipy.fft.irfft(spectrum * (np.exp(log_gain) * (np.cos(angle) + 1j * np.sin(angle))), len(self._due))

    def _attack_noise(self, f0_hz: float) -> np.ndarray:
        bins = self._positions[self._hops % _DRAWN_HOPS] * (f0_hz * 2 * self._hop / self._violin.sample_rate)
        inside = (bins > 1) & (bins < self._hop - 1)
        bins, phasors = bins[inside], self._phasors[self._hops % _DRAWN_HOPS, inside]
        below, spectrum = bins.astype(int), np.zeros(self._hop + 1, np.complex128)
        np.add.at(spectrum, below, phasors * (below + 1 - bins))
        np.add.at(spectrum, below + 1, phasors * (below - bins))
        return scipy.fft.irfft(spectrum) * self._window


class LiveInstrument:
    """Push controls a frame or more at a time, and get the sound of each frame's 10 ms, in the instrument's room.

    The sound reaches a frame's controls at the end of its hop, so they are heard ``delay`` seconds, one hop, after
    that hop begins. Body and room add nothing. It runs on the CPU, on a copy of the instrument.

    Args:
        instrument: What is played.
        seed: Which noise and which fluctuation are drawn.

    Example:
        >>> from torchbow import io, synth
        >>> live = synth.LiveInstrument(io.load_instrument("violin").at_rate(16000))
        >>> live.push(440.0, -20.0, brightness=1.0).shape
        torch.Size([160])
    """

    def __init__(self, instrument: Instrument, *, seed: int = 0) -> None:
        dry = instrument.in_room(None).to("cpu", torch.float32).requires_grad_(False)
        violin = dry.violin
        self._timbre, self._last_hz = LiveTimbre(dry, seed), violin.body.instrument.lowest_hz
        self.sample_rate = violin.sample_rate
        self.hop_samples = violin.hop_samples
        self.delay = 1 / violin.frame_rate
        response = body_in_room(violin.body, instrument.room)
        self._body_and_room = LiveRoom(Room(self.sample_rate, response=response), self.hop_samples)
        self._string = _LiveString(violin, instrument.harmonics, seed)

    def push(self, f0_hz: Tensor | float, level_db: Tensor | float, **timbre: Tensor | float) -> Tensor:
        """Play the next frames.

        Args:
            f0_hz: Pitch in Hz: a number for one frame, or ``(frames,)``.
            level_db: RMS level in dB, likewise.
            **timbre: The other :class:`InstrumentControls` by name, likewise.

        Returns:
            Audio ``(frames * hop_samples,)``.
        """
        given = (x.numpy(force=True) if isinstance(x, Tensor) else x for x in (f0_hz, level_db, *timbre.values()))
        frames = np.stack(np.broadcast_arrays(*given), -1).reshape(-1, 2 + len(timbre))
        if not np.isfinite(frames[:, 1:]).all() or np.isinf(frames[:, 0]).any():
            raise ValueError("a control is not finite; only the pitch may be NaN, for a rest")
        hops = [self._next_hop(hz, level, dict(zip(timbre, rest))) for hz, level, *rest in frames.tolist()]
        return torch.from_numpy(np.array(hops, np.float32).ravel())

    def _next_hop(self, f0_hz: float, level_db: float, timbre: dict[str, float]) -> np.ndarray:
        resting = math.isnan(f0_hz)
        self._last_hz = self._last_hz if resting else max(f0_hz, 0)
        levels = self._timbre(self._last_hz, level_db, **timbre)
        level_db = OFF_DB if resting else level_db
        return self._body_and_room.next_block(self._string.next_hop(self._last_hz, level_db, *levels, not resting))
