"""Harmonic clustering as published (Kameoka et al. 2003), with its tracking and its measure of accuracy."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchbow._internal.checks import Samples, as_audio, as_floating
from torchbow._internal.precision import Layer, full_precision
from torchbow._internal.tensors import windows
from torchbow.features.frames import bin_hz, fft_size, power, stft, to_samples
from torchbow.music.units import hz_to_midi

PAPER_HOP = 0.025

_TOP_HZ = 5000


class _Published(Layer):
    def __init__(self, *, harmonics: int = 6, steps: int = 8) -> None:
        super().__init__()
        self.harmonics, self.steps = harmonics, steps

    def _step(self, hz: Tensor, density: Tensor, centres: Tensor, order: Tensor) -> Tensor:
        """The factor by which each pitch moves. The axes are ``(..., bins, voices, harmonics)``."""
        raise NotImplementedError

    @full_precision
    def forward(self, hz: Tensor, density: Tensor, f0_hz: Tensor) -> Tensor:
        """Refine pitches, with gradients to the spectrum.

        Args:
            hz: The bins' frequencies, ``(..., bins)``.
            density: A power spectrum, ``(..., bins)``.
            f0_hz: Pitches to start from, ``(..., voices)``.

        Returns:
            The pitches in Hz, ``(..., voices)``.
        """
        f0_hz = as_floating(f0_hz)
        order = torch.arange(1, self.harmonics + 1, dtype=f0_hz.dtype, device=f0_hz.device)
        density = (density / (density.sum(-1, keepdim=True) + 1e-12))[..., None, None]
        for _ in range(self.steps):
            f0_hz = f0_hz * self._step(
                hz.clamp(min=1)[..., None, None], density, f0_hz[..., None, :, None] * order, order
            )
        return f0_hz


class HarmonicKMeans(_Published):
    """Kameoka and colleagues (2003, section 3): each bin goes wholly to the nearest harmonic of any voice.

    Args:
        harmonics: Harmonics a voice.
        steps: Rounds of k-means.

    Example:
        >>> import torch
        >>> from torchbow import io, music, pitch
        >>> audio, rate, _ = io.load_example()
        >>> note = audio[rate // 3 : rate // 2]
        >>> track = pitch.follow_pitches(note, rate, torch.tensor([290.0]), pitch.HarmonicKMeans())
        >>> round(music.hz_to_midi(track.median()).item())
        62
    """

    def _step(self, hz: Tensor, density: Tensor, centres: Tensor, order: Tensor) -> Tensor:
        distance = (hz - centres).abs()
        # A voice's last band ends half a fundamental above its last harmonic.
        mass = density * ((distance == distance.amin((-2, -1), keepdim=True)) & (distance < centres / order / 2))
        return ((mass * order * hz).sum((-3, -1)) + 1e-9) / ((mass * order * centres).sum((-3, -1)) + 1e-9)  # eq. 8


class HarmonicEM(_Published):
    """Kameoka and colleagues (2003, section 4): Gaussians of a fixed ``width`` in log frequency share the bins.

    The paper gives none of these settings. The defaults were chosen on the twenty stems of Bach10.

    Args:
        harmonics: Of each voice. With many, the upper ones lie so close that they hold a voice at any pitch.
        width: The Gaussians' deviation, as a log ratio.
        steps: Of EM.
        gate: The log ratio to a harmonic within which a bin counts. Rumble, far off, would outweigh them all.

    Example:
        >>> import torch
        >>> from torchbow import io, music, pitch
        >>> audio, rate, _ = io.load_example()
        >>> track = pitch.follow_pitches(audio[rate // 3 : rate // 2], rate, torch.tensor([290.0]), pitch.HarmonicEM())
        >>> round(music.hz_to_midi(track.median()).item())
        62
    """

    def __init__(self, *, harmonics: int = 6, width: float = 0.04, steps: int = 8, gate: float = 0.25) -> None:
        super().__init__(harmonics=harmonics, steps=steps)
        self.width, self.gate = width, gate

    def _step(self, hz: Tensor, density: Tensor, centres: Tensor, order: Tensor) -> Tensor:
        errors = (hz / centres).log()
        near = errors.abs().amin((-2, -1), keepdim=True) < self.gate
        shares = (-errors.square() / (2 * self.width**2)).flatten(-2).softmax(-1).view(errors.shape)
        mass = near * density * shares  # eq. 17
        return ((mass * errors).sum((-3, -1)) / (mass.sum((-3, -1)) + 1e-9)).exp()  # eq. 18


@torch.no_grad()
def follow_pitches(
    audio: Samples,
    sample_rate: int,
    first_hz: Samples,
    clustering: nn.Module | None = None,
    *,
    restarts: Samples | None = None,
) -> Tensor:
    """Start each frame's clustering from the one before (Kameoka and colleagues 2003, section 5.1).

    Args:
        audio: ``(..., samples)``.
        sample_rate: Sample rate in Hz.
        first_hz: The true pitches of the first frame, ``(..., voices)``.
        clustering: :class:`HarmonicEM`, the default, or :class:`HarmonicKMeans`.
        restarts: Pitches to start from instead, ``(..., frames, voices)``, and NaN elsewhere. Without them, a voice
            that is once lost tends to stay lost.

    Returns:
        Pitches in Hz every 25 ms, ``(..., frames, voices)``.

    Example:
        >>> import torch
        >>> from torchbow import pitch
        >>> tone = torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 16000)
        >>> round(pitch.follow_pitches(tone, 16000, torch.tensor([225.0])).median().item(), -1)
        220.0
    """
    audio = as_audio(audio)
    length = to_samples(2 * PAPER_HOP, sample_rate)
    clustering = clustering or HarmonicEM()
    hz = bin_hz(fft_size(length), sample_rate, audio.device).to(audio.dtype)
    window, hz = torch.hamming_window(length, device=audio.device), hz[hz < _TOP_HZ]
    pitches = [torch.as_tensor(first_hz).to(audio)]
    spectra = stft(audio, window, to_samples(PAPER_HOP, sample_rate), fft_size(length))
    given = None if restarts is None else torch.as_tensor(restarts).to(audio)
    for k, frame in enumerate(power(spectra[..., : len(hz)]).unbind(-2)):
        start = pitches[-1]
        if given is not None and k < given.shape[-2]:
            start = start.where(given[..., k, :].isnan(), given[..., k, :])
        pitches.append(clustering(hz, frame, start))
    return torch.stack(pitches[1:], -2)


def note_accuracy(f0_hz: Tensor, written: Sequence[int]) -> float:
    """The measure of Kameoka and colleagues (2003, eq. 19 and 20).

    Args:
        f0_hz: One voice's pitches, ``(frames,)``.
        written: Its MIDI numbers, in order.

    Returns:
        The share of the frames that the written notes account for.

    Example:
        >>> import torch
        >>> from torchbow import pitch
        >>> f0_hz = torch.tensor([440.0, 494.0]).repeat_interleave(50)
        >>> round(pitch.note_accuracy(f0_hz, [69, 71]), 2)
        0.98
    """
    names, notes = hz_to_midi(windows(f0_hz, 2).mean(-1)).round(), torch.tensor(written)
    count = torch.arange(len(notes) + 1)
    costs = count
    for frame, name in enumerate(names.cpu(), 1):
        reached = torch.cat([torch.tensor([frame]), costs[1:].minimum(costs[:-1]) + (name != notes)])
        costs = (reached - count).cummin(0).values + count  # each note that is skipped costs one
    return 1 - int(costs[-1]) / len(names)
