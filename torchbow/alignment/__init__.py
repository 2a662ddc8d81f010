"""Onsets, and the place of each written note in a recording."""

from torchbow.alignment.offline import Alignment, ScoreMismatch, align
from torchbow.alignment.onsets import OnsetStrength, detect_onsets

__all__ = ["Alignment", "OnsetStrength", "ScoreMismatch", "align", "detect_onsets"]
