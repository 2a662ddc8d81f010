"""What the pictures share. Figures are made without pyplot, so no window opens and no global state changes."""

from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchbow.features.frames import fft_size, in_chunks, power, stft, to_samples
from torchbow.io import formats
from torchbow.io.files import PathLike, writing
from torchbow.music.units import power_to_db

_WINDOW, _RANGE_DB = 0.046, 80  # of a spectrogram, in seconds
_MOST_COLUMNS = 2000


def save_figure(path: PathLike, figure: Figure) -> None:
    with writing(path, formats.PICTURE) as temporary:
        figure.savefig(temporary, dpi=100)


def draw_spectrogram(
    axes: Axes, audio: Tensor, sample_rate: int, *, top_hz: float, peak_db: float | None = None
) -> float:
    """Draw 80 dB below ``peak_db``, which is the loudest bin's level if not given, and return it."""
    size = fft_size(to_samples(_WINDOW, sample_rate))
    hop = max(size // 8, len(audio) // _MOST_COLUMNS)
    bins = min(int(top_hz * size / sample_rate), size // 2) + 1
    window = torch.hann_window(size)
    levels = in_chunks(
        lambda x: power_to_db(power(stft(x, window, hop)[:, :bins])), audio.cpu(), hop, margin=4, most=200
    )
    peak_db = float(levels.max()) if peak_db is None else peak_db
    extent = (0, len(audio) / sample_rate, 0, bins * sample_rate / size / 1000)
    colours: dict[str, Any] = {
        "vmin": peak_db - _RANGE_DB,
        "vmax": peak_db,
        "cmap": "magma",
        "interpolation_stage": "data",
    }
    axes.imshow(levels.T, origin="lower", aspect="auto", extent=extent, **colours)
    axes.set_ylabel("kHz")
    return peak_db
