"""How far our sounds and a sound font's lie from real playing, as a general sound classifier hears them.

The measure is the kernel audio distance of Chung and colleagues (2025) on YAMNet's embeddings. It only measures.
"""

import functools
import subprocess
import tempfile

import librosa
import numpy as np
import torch
from harness import data, row, run, table
from instruments import at_levels_of, font_playing
from playing import as_timed

from torchbow import expression, fitting, io

FONT = "/usr/share/sounds/sf2/FluidR3_GM.sf2"
RATE, SECONDS = 44100, 20
PATCH = 15600  # samples that YAMNet takes at 16 kHz
QUIET = 0.2  # the share of the clip's RMS under which a patch is a rest


@functools.cache
def yamnet():
    from ai_edge_litert.interpreter import Interpreter

    model = Interpreter(str(data("judge/yamnet.tflite")[0]), experimental_preserve_all_tensors=True)
    model.allocate_tensors()
    pooled = [tensor for tensor in model.get_tensor_details() if tensor["name"].endswith("reduce_mean")]
    return model, model.get_input_details()[0]["index"], pooled[0]["index"]


def embedded(clips):
    model, source, pooled = yamnet()
    found = []
    for clip in clips:
        audio = torch.from_numpy(librosa.resample(np.float32(clip), orig_sr=RATE, target_sr=16000))
        for patch in (audio / audio.std()).unfold(0, PATCH, PATCH // 2):
            if patch.std() > QUIET:
                model.set_tensor(source, (patch / 10).numpy())
                model.invoke()
                found.append(torch.tensor(model.get_tensor(pooled).flatten()))
    return torch.stack(found).double()


def distance(made, real):
    """100 times the unbiased squared maximum mean discrepancy, under a Gaussian kernel of the median width."""
    ours, theirs = embedded(made), embedded(real)
    scale = 2 * torch.pdist(theirs).median() ** 2
    within = sum((-torch.pdist(x).square() / scale).exp().mean() for x in (ours, theirs))
    return float(100 * (within - 2 * (-torch.cdist(ours, theirs).square() / scale).exp().mean()))


def takes(pattern, offset=0):
    return [librosa.load(path, sr=RATE, offset=offset, duration=SECONDS)[0] for path in data(pattern)[-2:]]


def compare(name, real, instruments, program):
    fits = [expression.transfer(take, RATE, instrument) for take, instrument in zip(real, instruments)]
    sounds = (
        [fit.render() for fit in fits],
        [fit.steady().render() for fit in fits],
        [at_levels_of(font_playing(fit, FONT, program), take) for fit, take in zip(fits, real)],
    )
    row(name, *(distance(made, real) for made in sounds))


def transfers():
    """Each take's pitches and levels, on an instrument learned from the other take or on a shipped one."""
    table("distance from the real takes", "torchbow", "steady", "FluidR3")
    for name, pattern, offset in (
        ("Bach10 violin", "bach10/*_violin.flac", 0),
        ("a concert, quick", "concert/garner*.mp3", 60),
        ("a concert, with double stops", "concert/kim*.opus", 30),
    ):
        real = takes(pattern, offset)
        compare(f"{name}, learned", real, [fitting.learn_instrument(take, RATE) for take in real[::-1]], 40)
    for name, pattern, program in (
        ("saxophone", "bach10/*_saxophone.flac", 65),
        ("clarinet", "bach10/*_clarinet.flac", 71),
        ("cello", "leveau/cello1.flac", 42),
    ):
        compare(f"{name}, shipped", takes(pattern), [io.load_instrument(name)] * 2, program)


def font_score(score):
    with tempfile.TemporaryDirectory() as folder:
        score.notes.to_pretty_midi(program=40).write(f"{folder}/a.mid")
        subprocess.run(
            ["fluidsynth", "-niq", f"-r{RATE}", "-F", f"{folder}/a.wav", FONT, f"{folder}/a.mid"], check=True
        )
        return librosa.load(f"{folder}/a.wav", sr=RATE, duration=SECONDS)[0]


def scores():
    """Each take's notes and times alone. The shipped player learned from neither take."""
    table("distance of a score from the real takes", "like the other take", "shipped", "FluidR3")
    for name, real in (
        ("Bach10 violin", takes("bach10/*_violin.flac")),
        ("a concert", [takes("concert/garner*mov8.mp3", offset)[0] for offset in (30, 60)]),
    ):
        written = [as_timed(expression.analyze(take, RATE)) for take in real]
        alike = []
        for score, take in zip(written, real[::-1]):
            violin = fitting.learn_instrument(take, RATE)
            player = expression.learn_player(take, RATE, room=violin.room)
            alike.append(expression.play_score(score, violin, player=player).render())
        shipped = [expression.play_score(score).render() for score in written]
        row(name, *(distance(made, real) for made in (alike, shipped, map(font_score, written))))


if __name__ == "__main__":
    run(transfers, scores)
