"""Dynamic time warping."""

from torchbow.ops.dtw.functions import Warping, diagonal_band, dtw, soft_dtw

__all__ = ["Warping", "diagonal_band", "dtw", "soft_dtw"]
