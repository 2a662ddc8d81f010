"""How long each command takes on a fraction of a second of sound, beyond importing torch; and the demo."""

import os
import subprocess
import sys
import tempfile
import time

import torch
from harness import row, run, seconds, table

from torchbow import io, music

LINES = [
    "onsets a.wav -o a.csv",
    "pitch a.wav -o a.txt",
    "align a.wav a.mid -o a.csv",
    "analyze a.wav -o a",
    "retime a.wav a.mid -o b.wav",
    "fit a.wav --steps 1 -o a.pt",
    "render a.pt -o b.wav",
    "transfer a.wav --to flute -o b.wav",
    "transcribe a.wav -o b.mid",
    "accompany a.mid a.mid --input a.wav -o b.mid",
]


def python(folder, *words, **variables):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | variables  # an installed package has its bytecode
    subprocess.run([sys.executable, *words], cwd=folder, env=environment, check=True, capture_output=True)


def commands():
    with tempfile.TemporaryDirectory() as folder:
        phase = 2 * torch.pi * 440 * torch.arange(8000) / 16000
        io.save_audio(f"{folder}/a.wav", sum(torch.sin(k * phase) / (5 * k) for k in range(1, 9)), 16000)
        io.save_midi(f"{folder}/a.mid", music.Notes.from_rows([(0, 0.5, 69)]))
        base = seconds(lambda: python(folder, "-c", "import torch"), 2)
        table("command", f"seconds beyond import torch, which takes {base:.1f}")
        for line in LINES:
            whole = seconds(lambda line=line: python(folder, "-m", "torchbow", *line.split()), 2)
            row(line.split()[0], f"{whole - base:.1f}")


def shortcuts():
    """What our own Adam and our own reader of the GP's weights save, each in a new process."""
    start = "import torch; from torchbow import fitting; x = torch.ones(9, requires_grad=True); x.grad = x.detach()"
    load = "from torchbow.transcription.models import read_model; read_model"
    pairs = {
        "a first step of Adam": (
            f"{start}; from torchbow.fitting.adam import Adam; Adam([(x, 0.1)], 1).step([x.grad])",
            f"{start}; torch.optim.Adam([x]).step()",
        ),
        "opening the piano model": (f"{load}(inference_only=True)", f"{load}()"),
    }
    table("task", "ours, s", "with torch.optim or GPyTorch, s")
    for name, programs in pairs.items():
        row(name, *(seconds(lambda program=program: python(".", "-c", program), 2) for program in programs))


def demo():
    table("demo", "seconds")
    with tempfile.TemporaryDirectory() as folder:
        for kernels in ("cold", "warm"):
            began = time.perf_counter()
            python(folder, "-m", "torchbow", "demo", NUMBA_CACHE_DIR=f"{folder}/cache")
            row(f"{kernels} kernels", round(time.perf_counter() - began))


if __name__ == "__main__":
    run(timed=[commands, shortcuts, demo])
