"""Coverage-guided fuzzing of the score readers, which may raise nothing but FileError. It needs ``atheris``.

python benchmarks/fuzzing.py SEED_FOLDER -max_total_time=60

The folder holds small MIDI or MusicXML files, and gains the inputs that reach new code.
"""

import random
import re
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["torchbow.io", "torchbow.music"]):
    from torchbow.io import FileError, load_score

VALUES = [b"", b"0", b"-1", b"1", b"3", b"0.001", b"999999999", b"1e999", b"nan", b"x", b"yes", b"start", b"stop"]
ELEMENT = re.compile(rb"<([\w-]+)[^<>]*/>|<(note|direction|barline|attributes|backup|measure)\b.*?</\2>", re.DOTALL)
VALUE = re.compile(rb'(?<=>)[^<>]+(?=</)|(?<==")[^"]*')
SEEN = set()


def mutate(data, longest, seed):
    """Most changes to XML keep it well formed, or the readers behind the parser would never be reached."""
    rng = random.Random(seed)
    elements, values = list(ELEMENT.finditer(data)), list(VALUE.finditer(data))
    if not elements or not values or rng.random() < 0.1:
        return atheris.Mutate(data, longest)
    SEEN.update(found[0] for found in elements if len(SEEN) < 3000)
    place, other = rng.choice(elements), rng.choice(list(SEEN))
    place, new = rng.choice(
        [(place, b""), (place, other), (place, place[0] + other), (rng.choice(values), rng.choice(VALUES))]
    )
    return (data[: place.start()] + new + data[place.end() :])[:longest]


def read(data):
    PATH.write_bytes(data)
    with suppress(FileError):
        score = load_score(PATH, part="all")
        assert score.notes.offsets.isfinite().all() and (score.notes.offsets >= score.notes.onsets).all()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        PATH = Path(folder) / "score"
        atheris.Setup(sys.argv, read, custom_mutator=mutate)
        atheris.Fuzz()
