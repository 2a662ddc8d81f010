"""Reading MusicXML: speed beside partitura and music21, and the notes compared with partitura's."""

import tempfile
import time
import warnings
from collections import Counter
from copy import deepcopy
from pathlib import Path
from xml.etree.ElementTree import ElementTree

import music21
import partitura
from harness import data, row, run, seconds, table

from torchbow import io
from torchbow.io.musicxml.document import read_document


def speed():
    (path,) = data("scores/dvorak_op96.mxl")
    ours = seconds(lambda: io.load_score(path, part=1), 3)
    peers = {
        "partitura": lambda: partitura.load_musicxml(path).parts[0].note_array(),
        "music21": lambda: music21.converter.parse(path, forceSource=True, storePickle=False).parts[0].flatten(),
    }
    table("a part of Dvořák's op. 96", "seconds", "times ours")
    row("torchbow, with its repeats and the other parts", ours, "")
    for name, work in peers.items():
        start = time.perf_counter()
        work()
        theirs = time.perf_counter() - start
        row(f"{name}, as printed", theirs, theirs / ours)
    document = read_document(path)
    for part in document.iterfind("part"):
        part.extend([deepcopy(measure) for _ in range(3) for measure in part])
    with tempfile.TemporaryDirectory() as folder:
        ElementTree(document).write(longer := Path(folder) / "longer.xml")
        del document
        fourfold = seconds(lambda: io.load_score(longer, part=1), 1)
        row("torchbow, four times the music", fourfold, fourfold / ours)


def our_notes(score):
    """Bar and pitch of each printed note, on its first pass."""
    notation, found = score.notation, {}
    for printed, bar, pitch in zip(notation.printed.tolist(), notation.bars.tolist(), score.notes.pitches.tolist()):
        found.setdefault(printed, (score.bars[bar].printed, pitch))
    return Counter(found.values())


def their_notes(part):
    shift = next((sign.chromatic or 0 for sign in part.iter_all(partitura.score.Transposition)), 0)
    for bar, measure in enumerate(part.measures):
        notes = part.iter_all(partitura.score.Note, measure.start, measure.end, include_subclasses=True)
        yield from ((bar, note.midi_pitch + shift) for note in notes if note.tie_prev is None)


def agreement():
    """Printed notes by bar and pitch, and the printed length in quarter notes."""
    table("score", "printed notes", "only ours", "only partitura's", "our beats", "its parts' beats")
    for path in data("**/*.mxl") + data("**/*.musicxml"):
        score, parts = io.load_score(path, part="all"), partitura.load_musicxml(path).parts
        ours = our_notes(score)
        theirs = Counter(note for part in parts for note in their_notes(part))
        beats = sum({bar.printed: bar.end_beat - bar.beat for bar in score.bars}.values())
        ends = {f"{float(part.quarter_map(part.last_point.t) - part.quarter_map(0)):g}" for part in parts}
        row(path.stem, ours.total(), (ours - theirs).total(), (theirs - ours).total(), f"{beats:g}", ", ".join(ends))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(agreement, timed=[speed])
