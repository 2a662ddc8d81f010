"""Notes and voices as pictures."""

import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchbow.music.notes import Notes
from torchbow.music.units import hz_to_midi, pitch_name
from torchbow.pitch.voices import Voices


def pitch_axes(seconds: float) -> tuple[Figure, Axes]:
    """An empty picture of pitch against time, which is wider for longer music."""
    figure = Figure(figsize=(min(max(seconds / 2.5, 8), 60), 5), layout="constrained")
    axes = figure.subplots()
    axes.set_yticks(range(24, 120, 12), map(pitch_name, range(24, 120, 12)))
    axes.set(xlabel="s", xlim=(0, max(seconds, 0.1)), axisbelow=True)
    axes.grid(axis="y", color="0.9")
    return figure, axes


def piano_roll(notes: Notes) -> Figure:
    figure, axes = pitch_axes(float(notes.offsets.max()) if len(notes) else 1.0)
    ends = torch.stack([torch.stack([times, notes.pitches], -1) for times in (notes.onsets, notes.offsets)], 1)
    bars = LineCollection(list(ends.numpy()), array=notes.velocities.numpy(), clim=(1, 127), linewidths=3)
    figure.colorbar(axes.add_collection(bars), label="velocity", aspect=40, pad=0.01)
    axes.plot(notes.onsets, notes.pitches, "k|", markersize=4)
    axes.set_ylim(20, 109)
    return figure


def voices_picture(voices: Voices) -> Figure:
    figure, axes = pitch_axes(float(voices.times[-1]))
    pitches = hz_to_midi(voices.f0_hz.cpu())
    for number, pitch in enumerate(pitches.T, 1):
        axes.plot(voices.times.cpu(), pitch, ".", markersize=2, label=f"voice {number}")
    if len(heard := pitches[pitches.isfinite()]):
        axes.set_ylim(float(heard.min()) - 7, float(heard.max()) + 7)
        axes.legend(loc="upper right", markerscale=5, ncols=4)
    return figure
