"""A recording beside its resynthesis and its controls."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbow.fitting.waveguide.paper import DISTANCES, Grid
from torchbow.music.units import hz_to_midi
from torchbow.report.figures import draw_spectrogram


@torch.no_grad()
def fit_picture(fit: Any, sounds: dict[str, Tensor]) -> Figure:
    """Spectrograms of the named sounds on one scale, over the pitch, the level and the instrument's own part."""
    figure = Figure(figsize=(4 * len(sounds), 5.6), layout="constrained")
    rows = figure.add_gridspec(5)
    above, below = figure.add_subfigure(rows[:3]), figure.add_subfigure(rows[3:])
    peak_db = None
    for axes, (name, audio) in zip(above.subplots(1, len(sounds), squeeze=False)[0], sounds.items()):
        peak_db = draw_spectrogram(axes, audio, fit.sample_rate, top_hz=8000, peak_db=peak_db)
        axes.set_title(name)
    (pitch, level, third), times = below.subplots(1, 3), fit.times.cpu()
    if fit._has_strokes:
        for string in fit.strings:
            pitch.plot(times, hz_to_midi(string.f0_hz).where(string.voicing > 0.5, torch.nan).cpu())
        level_db = fit.controls.level_db.cpu()
        hz = torch.logspace(1.8, 4, 600).clamp(max=fit.sample_rate / 2)
        third.semilogx(hz, fit.expanded().synthesiser().cpu().body.gain_db_at(hz))
        third.xaxis.set_major_formatter("{x:.0f}")
        third.xaxis.set_minor_formatter("")
        third.set(title="Body", xlabel="Hz", ylabel="dB")
    else:
        level_db = fit.controls["level_db"].cpu()
        shown = [name for name in ("pressure", "force", "noise") if name in fit.controls]
        pitch.plot(times, hz_to_midi(fit.controls["f0_hz"]).cpu())
        third.legend([third.plot(times, fit.controls[name].cpu())[0] for name in shown], shown)
        third.set(title="Playing", xlabel="s")
    pitch.set(title="Pitch", xlabel="s", ylabel="MIDI number")
    level.plot(times, level_db.clamp(min=float(level_db.max()) - 50))
    level.set(title="Level", xlabel="s", ylabel="dB")
    return figure


def grid_picture(grid: Grid) -> Figure:
    """The three distances over the grid, brighter where closer, with a cross at each estimate."""
    figure = Figure(figsize=(12, 4), layout="constrained")
    (up, rows), (across, columns) = grid.axes.items()
    for axes, name, table in zip(figure.subplots(1, 3), DISTANCES, grid.distances.cpu()):
        figure.colorbar(axes.pcolormesh(columns.cpu(), rows.cpu(), table.clamp(min=1e-9), norm="log", cmap="magma_r"))
        axes.plot(float(grid.best(name)[across]), float(grid.best(name)[up]), "cX", markersize=10)
        axes.set(title=f"MFCC distance: {name}", xlabel=across, ylabel=up)
    return figure
