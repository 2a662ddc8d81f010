"""Intonation against other tunings than equal temperament."""

from typing import Literal, get_args

import torch
from torch import Tensor

from torchbow.expression.analysis import Performance
from torchbow.music.metre import notated
from torchbow.music.notation import on_line_of_fifths
from torchbow.music.notes import Score

Temperament = Literal["equal", "pythagorean", "just", "own"]

_PURE_FIFTH, _SYNTONIC_COMMA = 1.955, 21.506  # cents; the first is over an equal fifth
_FEWEST_OWN = 3  # notes of one name that show where the player puts it
_KEY_PROFILES = torch.tensor(  # Krumhansl and Kessler 1982: major and minor, from the tonic up
    [
        [6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88],
        [6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17],
    ]
)


def intonation_errors(played: Performance, temperament: Temperament = "equal") -> Tensor:
    """How far each note lies from where a tuning system puts it, at the recording's own pitch.

    Args:
        played: From :func:`analyze`. Notes are spelled as in its score, or else as in the likeliest key.
        temperament: ``"pythagorean"`` has pure fifths, and so high sharps. ``"just"`` has pure thirds too, in the
            likeliest key of the whole take. ``"own"`` puts each note name where this player usually does.

    Returns:
        Cents, ``(notes,)``: positive is sharp, and NaN where the intonation is unknown.

    Example:
        >>> from torchbow import expression, io
        >>> played = expression.analyze(*io.load_example())
        >>> expression.intonation_errors(played, "pythagorean").shape
        torch.Size([13])
    """
    if temperament not in get_args(Temperament):
        raise ValueError(f"no temperament {temperament!r}: choose from {', '.join(get_args(Temperament))}")
    cents, notes = played.details.intonation, played.notes
    known = cents.isfinite()
    if temperament == "equal" or not known.any():
        return cents
    notation = notated(played.score or Score(notes, notes.onsets, notes.offsets)).notation
    assert notation
    fifths = on_line_of_fifths(notes.pitches, notation.letters)
    if temperament == "own":
        return cents - _usual_by_name(cents, fifths)
    wanted = _PURE_FIFTH * fifths
    if temperament == "just":
        tonic = _tonic(fifths[known], (notes.offsets - notes.onsets)[known].float())
        thirds = (fifths - tonic + 1) // 4  # each four fifths are taken as one pure third
        wanted -= _SYNTONIC_COMMA * thirds
    return cents - (wanted - wanted[known].mean())  # the recording's pitch was measured as a mean over its notes


def _usual_by_name(cents: Tensor, fifths: Tensor) -> Tensor:
    usual = torch.zeros_like(cents)
    for name in fifths.unique():
        if cents[fifths == name].isfinite().sum() >= _FEWEST_OWN:
            usual[fifths == name] = cents[fifths == name].nanquantile(0.5)
    return usual


def _tonic(fifths: Tensor, seconds: Tensor) -> int:
    """The place on the line of fifths of the key whose profile is likest the time spent on each pitch class."""
    spent = (7 * fifths % 12).bincount(seconds, minlength=12)
    profiles = _KEY_PROFILES - _KEY_PROFILES.mean(1, keepdim=True)
    profiles = profiles / profiles.norm(dim=1, keepdim=True)
    candidates = int(fifths.median()) + torch.arange(-6, 6)
    fits = torch.stack([(profiles @ spent.roll(-7 * int(place))).max() for place in candidates])
    return int(candidates[fits.argmax()])
