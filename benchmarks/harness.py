"""What the benchmarks share: timing, memory, the data folder and the printed tables."""

import contextlib
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def seconds(function, repeats=5):
    """The shortest of several runs, after one that warms caches and compilers."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def _megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def _measure(prepare, args):
    work = prepare(*args)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = _megabytes("VmRSS"), time.perf_counter()
    work()
    return time.perf_counter() - start, _megabytes("VmHWM") - before


def in_fresh_process(prepare, *args):
    """Seconds and peak megabytes (Linux) of the function that ``prepare(*args)`` returns."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, args).result()


def data(pattern):
    """Files of the data folder that docs/figures.md describes."""
    found = sorted(Path(os.environ.get("TORCHBOW_DATA", "data")).glob(pattern))
    return found or sys.exit(f"no {pattern} in the data folder: set TORCHBOW_DATA (see docs/figures.md)")


@contextlib.contextmanager
def basic_pitch(audio, rate):
    """A function that runs basic-pitch on the audio with ONNX Runtime, its model already loaded."""
    import soundfile
    from basic_pitch import FilenameSuffix, build_icassp_2022_model_path, inference

    model = inference.Model(build_icassp_2022_model_path(FilenameSuffix.onnx))

    def predict():
        with contextlib.redirect_stdout(None):
            return inference.predict(file.name, model)

    with tempfile.NamedTemporaryFile(suffix=".wav") as file:
        soundfile.write(file.name, audio.numpy(), rate, "FLOAT")
        yield predict


@contextlib.contextmanager
def transkun():
    """A function from audio and its rate to the MIDI file that Transkun writes, its model already loaded."""
    from importlib.resources import files

    import moduleconf
    import soxr
    import torch
    from transkun.Data import writeMidi

    folder = files("transkun") / "pretrained"
    part = moduleconf.parseFromFile(folder / "2.0.conf")["Model"]
    model, saved = part.module.TransKun(conf=part.config).eval(), torch.load(folder / "2.0.pt", map_location="cpu")
    model.load_state_dict(saved.get("best_state_dict", saved["state_dict"]), strict=False)

    @torch.no_grad()
    def predict(audio, rate):
        resampled = torch.from_numpy(soxr.resample(audio.numpy(), rate, model.fs))
        writeMidi(model.transcribe(resampled[:, None])).write(file.name)
        return file.name

    with tempfile.NamedTemporaryFile(suffix=".mid") as file:
        yield predict


def jax_with_float64():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def table(*heads):
    print("\n| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def race(name, ours, peer_name, peer):
    """One row of a speed table, from times in seconds."""
    row(name, f"{1000 * ours:,.1f}", peer_name, f"{1000 * peer:,.1f}", f"{peer / ours:.2f}")


def speed_table():
    table("task", "torchbow, ms", "peer", "peer, ms", "times as fast")


def _restore_torchscript():
    """Pyro and Transkun need ``torch.jit.script``, which torch 2.16 has only under its private name."""
    import torch

    vars(torch.jit).setdefault("script", torch.jit._script.script)


def run(*untimed, timed=()):
    """Run the parts named on the command line, those that are ``--timed`` or ``--untimed``, or all of them."""
    _restore_torchscript()
    for kind, parts in (("--untimed", untimed), ("--timed", timed)):
        for part in parts:
            if len(sys.argv) == 1 or kind in sys.argv or part.__name__ in sys.argv:
                part()
