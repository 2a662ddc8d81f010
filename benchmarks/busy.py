"""Each command beside a process that keeps one of two cores busy, against the same command on one thread (Linux)."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import data, row, run, table

from torchbow import io

LINES = [
    "onsets violin.wav -o a.csv",
    "pitch violin.wav -o a.txt",
    "align violin.wav score.mid -o a.csv",
    "analyze violin.wav score.mid -o a",
    "retime violin.wav score.mid -o b.wav",
    "fit violin.wav --steps 20 -o a.pt",
    "render a.pt -o b.wav",
    "transfer violin.wav --to flute -o b.wav",
    "transcribe piano.wav -o b.mid",
    "accompany score.mid score.mid --input violin.wav -o b.mid",
]
SETTINGS = [{}, {"OMP_NUM_THREADS": "1"}, {"OMP_NUM_THREADS": "2"}]
ROUNDS = 2


def timed(folder, line, variables):
    start = time.perf_counter()
    words = [sys.executable, "-m", "torchbow", *line.split(), "--device", "cpu"]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables
    subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def commands():
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    table("command", "seconds", "on one thread, s", "on two threads, s", "times as fast as on one")
    with tempfile.TemporaryDirectory() as folder, subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            io.save_audio(f"{folder}/violin.wav", *io.load_audio(data("bach10/01_violin.flac")[0]))
            io.save_audio(f"{folder}/piano.wav", *io.load_audio(data("maps/ENSTDkCl/*.flac")[0]))
            Path(folder, "score.mid").write_bytes(data("bach10/01_violin.score.mid")[0].read_bytes())
            for line in LINES:
                rounds = [[timed(folder, line, variables) for variables in SETTINGS] for _ in range(ROUNDS)]
                ours, one, two = map(min, zip(*rounds))
                row(line.split()[0], ours, one, two, f"{one / ours:.2f}")
        finally:
            busy.kill()


if __name__ == "__main__":
    run(timed=[commands])
