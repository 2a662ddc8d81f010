"""Time and memory of the commands on a usual length and on ten times as much, and of two on an hour."""

import sys
import tempfile

import numpy as np
import soundfile
from harness import data, in_fresh_process, row, run, table

from torchbow import io
from torchbow.cli import main
from torchbow.music import Notes

LINES = {
    "onsets": "onsets take.wav -o out.csv",
    "align": "align take.wav score.mid -o out.csv",
    "analyze": "analyze take.wav score.mid -o out",
    "retime": "retime take.wav score.mid -o out.wav",
    "pitch": "pitch take.wav -o out.txt",
    "accompany": "accompany score.mid score.mid --input take.wav -o out.mid",
    "transcribe": "transcribe take.wav -o out.mid",
    "fit": "fit take.wav -o out.pt",
    "render": "render score.mid -o out.wav",
}


def write_take(folder, stem, copies):
    """A recording and its score, over and over. Returns the seconds of one copy."""
    audio, rate = soundfile.read(stem, dtype="float32")
    notes = io.load_score(stem.with_suffix(".score.mid")).notes
    with soundfile.SoundFile(f"{folder}/take.wav", "w", rate, 1) as file:
        for _ in range(copies):
            file.write(audio)
    period = len(audio) / rate
    scale = period / float(notes.offsets.max())
    io.save_midi(
        f"{folder}/score.mid",
        Notes.from_rows(
            (a * scale + k * period, b * scale + k * period, p) for k in range(copies) for a, b, p, _ in notes.rows()
        ),
    )
    return period


def command(name, folder, short):
    """The command in a folder, after a run on a short take that does all the importing."""

    def call(where):
        sys.stderr = open(f"{where}/said.txt", "w")  # noqa: SIM115
        assert (
            main(
                [
                    f"{where}/{word}" if word.startswith(("take", "score", "out")) else word
                    for word in LINES[name].split()
                ]
            )
            == 0
        )

    call(short)
    return lambda: call(folder)


def measure(names, copies, check=None):
    stem = data("bach10/*_violin.flac")[0]
    with tempfile.TemporaryDirectory() as short, tempfile.TemporaryDirectory() as folder:
        write_take(short, stem, 1)
        period = write_take(folder, stem, copies)
        results = [in_fresh_process(command, name, folder, short) for name in names]
        return copies * period, results, check and check(folder, period)


def tenfold():
    (usual, first, _), (long, second, _) = measure(LINES, 2), measure(LINES, 20)
    table("command", f"{usual:.0f} s of violin: seconds", "MB", f"{long:.0f} s: seconds", "MB", "times as long")
    for name, (a, a_memory), (b, b_memory) in zip(LINES, first, second):
        row(name, f"{a:.1f}", round(a_memory), f"{b:.1f}", round(b_memory), f"{b / a:.1f}")


def hour():
    def drift(folder, period):
        """How far the last copy's notes lie from the first's, by the median."""
        onsets = io.load_score(f"{folder}/out.mid").notes.onsets.numpy()
        return np.median([min(onsets - 142 * period - time, key=abs) for time in onsets[onsets < period]])

    names = "transcribe", "analyze"
    seconds, results, late = measure(names, 143, drift)
    table(f"{seconds / 60:.0f} minutes at 44.1 kHz", "seconds", "MB")
    for name, result in zip(names, results):
        row(name, *map(round, result))
    print(f"\nThe last transcribed notes are {1000 * late:+.0f} ms from their time.")


if __name__ == "__main__":
    run(tenfold, hour)
