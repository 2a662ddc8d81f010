"""Which shipped instrument plays a part: by its name, else by its General MIDI program, else by its range."""

import re
from collections.abc import Sequence

import torch

from torchbow._internal.checks import warn
from torchbow.music.notes import Score
from torchbow.music.units import midi_to_hz
from torchbow.synth.violin.body import family_for

PIANO = "piano"

# In the order in which they are tried: what plays, whether it only stands in, a pattern of names, and programs from 0.
_INSTRUMENTS: tuple[tuple[str, bool, str, Sequence[int]], ...] = (
    ("clarinet", False, r"clarinet|klarinet|\bcl\b", [71]),
    ("saxophone", False, r"sax", range(64, 68)),
    ("flute", False, r"fl[uû]te|flaut|flöte|piccolo|\bfl\b", [72, 73]),
    ("cello", True, r"contrab|kontrab|double ?bass|bassoon|fagott|tuba|trombon", [43, 57, 58, 70, *range(32, 40)]),
    ("cello", False, r"cell[oie]|\bvl?c\b", [42]),
    ("viola", False, r"viol[ae]s?\b|bratsche|\bvla\b", [41]),
    ("violin", False, r"viol[ií]n|violon\b|geige|fiddle|\bvl?n\b", [40, 110]),
    ("saxophone", True, r"obo[ei]|hautbois|horn|\bcor(no|ni)?\b|trumpet|tromp|tromb", [56, 59, 60, 61, 68, 69]),
    ("flute", True, r"recorder|whistle", range(74, 80)),
    (PIANO, False, r"piano|klavier|\bpno\b|\bpf\b", range(1, 6)),
    (PIANO, True, r"harpsichord|cembalo|clave[cs]|organ|orgel|harp\b|guitar", [*range(6, 32), 46]),
)
_ENSEMBLES = {0, 44, 45, 48, 49, 50, 51}  # programs that say nothing: the default, and string sections
_CHORDAL = 0.25  # of a part's notes that begin while three sound, from which no bow plays it


def _named(score: Score) -> tuple[str, bool] | None:
    by_name = (entry[:2] for entry in _INSTRUMENTS if re.search(entry[2], score.name.casefold()))
    by_program = (entry[:2] for entry in _INSTRUMENTS if score.program in entry[3])
    return next(by_name, None) or next(by_program, None)


def is_piano(part: Score, others: Sequence[Score] = ()) -> bool:
    """Program 0 is also what files have that name none. It is a piano where other parts chose theirs, or in chords."""
    if named := _named(part):
        return named[0] == PIANO
    if part.program == 0 and any(other.program for other in others):
        return True
    notes = part.notes
    ended = torch.searchsorted(notes.offsets.sort().values, notes.onsets + 0.3, right=True)
    sounding = torch.searchsorted(notes.onsets.contiguous(), notes.onsets + 0.03) - ended
    return not part.program and len(part) > 4 and bool((sounding > 2).float().mean() > _CHORDAL)


def instrument_for(score: Score) -> str:
    """For a part on one instrument, which is never the piano. A stand-in is named in a warning."""
    name, stands_in = _named(score) or (PIANO, score.program not in (None, *_ENSEMBLES))
    by_range = family_for(float(midi_to_hz(score.notes.pitches.min())))
    name = by_range if name == PIANO or (name in ("violin", "viola") and by_range == "cello") else name
    if stands_in:
        warn(f"no shipped instrument is that of {score.name or 'the score'}, so the {name} plays it")
    return name
