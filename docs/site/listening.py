"""The page on which each shipped instrument is heard. Its sounds are made at each build."""

from dataclasses import replace
from itertools import accumulate

from torchbow import expression, io
from torchbow.music import Notes, Score

OCTAVES = {"violin": 0, "viola": 0, "cello": -2, "flute": 1, "clarinet": 0, "saxophone": 0}  # from the tune
QUAVER, PEAK = 0.32, 0.7  # seconds, and of each sound
PARTS = {  # pitch and quavers, of a phrase that was written for this page
    "Violin 1": [(74, 3), (73, 1), (74, 1), (76, 1), (78, 2), (79, 2), (78, 1), (76, 1), (74, 2), (73, 2), (74, 6)],
    "Violin 2": [(66, 4), (69, 4), (71, 4), (69, 2), (67, 2), (66, 6)],
    "Viola": [(57, 4), (62, 4), (62, 2), (64, 2), (66, 2), (64, 2), (57, 6)],
    "Cello": [(50, 4), (54, 2), (50, 2), (43, 4), (45, 4), (38, 6)],
}
PAGE = """# Listen

Every sound here but the recording was made by torchbow as this site was built. The [model cards](checkpoints/README.md)
say what each instrument learned from.

## A score

`torchbow render SCORE --like INSTRUMENT`: the [player](docs/playing.md) gets pitches and lengths, and nothing else.

{scores}

## Timbre transfer

`torchbow transfer RECORDING --to INSTRUMENT` keeps the pitch and loudness of this recording, which was rendered from
the FluidR3 sound font.

{recording}

{transfers}

## A quartet

`torchbow render SCORE` gives each part its instrument, and seats them in one room.

{quartet}
"""


def part(name, octaves=0):
    ends = accumulate(length for _, length in PARTS[name])
    notes = zip(PARTS[name], ends)
    rows = [(QUAVER * (end - length), QUAVER * end, pitch + 12 * octaves) for (pitch, length), end in notes]
    return replace(Score.from_notes(Notes.from_rows(rows)), name=name)


def write_listening_page(page, site):
    def player(name, audio, rate):
        io.save_audio(site / f"sounds/{name}.mp3", PEAK * audio / audio.abs().max(), rate)
        return f'<audio controls preload="metadata" src="sounds/{name}.mp3" aria-label="{name}"></audio>'

    def table(kind, fits):
        rows = (f"| {name} | {player(f'{name}-{kind}', x.render(), x.sample_rate)} |" for name, x in fits.items())
        return "\n".join(["| instrument | sound |", "|---|---|", *rows])

    instruments = {name: io.load_instrument(name) for name in OCTAVES}
    audio, rate, _ = io.load_example()
    scores = {name: expression.play_score(part("Violin 1", OCTAVES[name]), x) for name, x in instruments.items()}
    transfers = {name: expression.transfer(audio, rate, x) for name, x in instruments.items()}
    first, *others = map(part, PARTS)
    quartet = expression.play_ensemble(replace(first, others=tuple(others)))
    sounds = {
        "scores": table("score", scores),
        "recording": player("recording", audio, rate),
        "transfers": table("transfer", transfers),
        "quartet": player("quartet", quartet.render(), quartet.sample_rate),
    }
    page.write_text(PAGE.format(**sounds), "utf-8")
