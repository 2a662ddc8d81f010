"""Test sounds with known contents, made without torchbow."""

import numpy as np
import torch

RATE = 16000


def hz(pitch):
    return 440 * 2 ** ((np.asarray(pitch, dtype=float) - 69) / 12)


def tone(pitch, seconds=None, *, rate=RATE, rolloff=1.0, vibrato=0.0, stiffness=0.0):
    """Twelve harmonics on a pitch, or on one pitch a sample. ``vibrato`` is a depth in semitones at 5.5 Hz."""
    pitch = np.full(round(seconds * rate), float(pitch)) if seconds else np.asarray(pitch)
    f0 = hz(pitch + vibrato * np.sin(2 * np.pi * 5.5 * np.arange(len(pitch)) / rate))
    phase = 2 * np.pi * np.cumsum(f0) / rate
    ratios = [n * np.sqrt((1 + stiffness * n * n) / (1 + stiffness)) for n in range(1, 13)]
    partials = [(r * f0 < 0.47 * rate) * np.sin(r * phase + n * n) / n**rolloff for n, r in enumerate(ratios, 1)]
    return torch.tensor(0.1 * sum(partials), dtype=torch.float32)


def play(notes, *, rate=RATE, attack=0.02, release=0.03, after=0.3, **timbre):
    """``(onset, offset, pitch)`` rows as tones over a faint hiss."""
    audio = 1e-4 * torch.randn(
        round((max(note[1] for note in notes) + after) * rate), generator=torch.Generator().manual_seed(0)
    )
    for onset, offset, pitch in notes:
        note = tone(pitch, offset - onset, rate=rate, **timbre)
        time = torch.arange(len(note)) / rate
        audio[round(onset * rate) :][: len(note)] += (
            note * (time / attack).clamp(max=1) * (time.flip(0) / release).clamp(max=1)
        )
    return audio


def cents(found, true):
    return 1200 * np.log2(np.asarray(found) / np.asarray(true))


def dominant_hz(audio, rate=RATE, low=50, high=2000):
    """The strongest partial between two frequencies."""
    spectrum = np.abs(np.fft.rfft(audio.detach().numpy() * np.hanning(len(audio)), 1 << 20))
    grid = np.fft.rfftfreq(1 << 20, 1 / rate)
    return grid[(spectrum * (grid > low) * (grid < high)).argmax()]


def level_db(audio):
    return 10 * np.log10(float(audio.double().square().mean()) + 1e-30)


def noise(samples):
    """White noise that is the same whenever it is made, even while tests are collected."""
    return torch.randn(samples, generator=torch.Generator().manual_seed(samples))
