"""A recording beside its resynthesis and its controls."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchbow.music.units import hz_to_midi
from torchbow.report.figures import draw_spectrogram
from torchbow.synth.violin_fit import ViolinFit


@torch.no_grad()
def fit_picture(fit: ViolinFit, sounds: dict[str, Tensor]) -> Figure:
    """Spectrograms of the named sounds on one scale, over the pitch, the level and the body."""
    figure = Figure(figsize=(4 * len(sounds), 5.6), layout="constrained")
    rows = figure.add_gridspec(5)
    above, below = figure.add_subfigure(rows[:3]), figure.add_subfigure(rows[3:])
    peak_db = None
    for axes, (name, audio) in zip(above.subplots(1, len(sounds), squeeze=False)[0], sounds.items()):
        peak_db = draw_spectrogram(axes, audio, fit.sample_rate, top_hz=8000, peak_db=peak_db)
        axes.set_title(name)
    pitch, level, body = below.subplots(1, 3)
    controls, times = fit.controls.over_frames(Tensor.cpu), fit.times.cpu()
    pitch.plot(times, hz_to_midi(controls.f0_hz).where(controls.voicing > 0.5, torch.nan))
    pitch.set(title="Pitch", xlabel="s", ylabel="MIDI number")
    level.plot(times, controls.level_db.clamp(min=float(controls.level_db.max()) - 50))
    level.set(title="Level of the string", xlabel="s", ylabel="dB")
    hz = torch.logspace(1.8, 4, 600).clamp(max=fit.sample_rate / 2)
    body.semilogx(hz, fit.synthesiser().cpu().body.gain_db_at(hz))
    body.set(title="Body", xlabel="Hz", ylabel="dB")
    return figure
