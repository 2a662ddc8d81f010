"""The short recording that the demo, the tutorials and the docstrings use."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor

    from torchbow.music.notes import Score

PHRASE = Path(__file__).with_name("phrase.flac")


def load_example(*, sample_rate: int | None = None) -> tuple["Tensor", int, "Score"]:
    """A violin phrase of 13 notes, rendered from the FluidR3 sound font, with its score.

    Args:
        sample_rate: Resample to this rate in Hz.

    Returns:
        The audio ``(samples,)``, its sample rate, and the score.

    Example:
        >>> from torchbow import io
        >>> audio, rate, score = io.load_example()
        >>> score.note_names()[:4]
        ['D4', 'F♯4', 'A4', 'D5']
    """
    from torchbow.io.audio.files import load_audio  # the demo needs the path before it loads torch
    from torchbow.io.scores import load_score

    return *load_audio(PHRASE, sample_rate=sample_rate), load_score(PHRASE.with_suffix(".csv"))
