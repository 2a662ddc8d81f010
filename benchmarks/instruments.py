"""Compact fits, rooms, transfer and the transport loss, with their speed."""

import subprocess
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import librosa
import numpy as np
import pretty_midi
import scipy.signal
import soundfile
import torch
from harness import data, row, run, seconds, table
from violin import log_mel_error

from torchbow import expression, fitting, io, synth


def numbers_a_second(fit):
    return sum(control.numel() for string in fit.strings for control in string) / fit.duration


def compact():
    table("first 25 s", "log-mel error, dB", "numbers a second", "kB")
    for path in data("bach10/*_violin.flac")[:3]:
        audio, rate = librosa.load(path, sr=None, duration=25)
        fit = fitting.fit_compact(audio, rate)
        with tempfile.NamedTemporaryFile() as file:
            io.save_fit(file.name, fit)
            size = Path(file.name).stat().st_size // 1000
        row(path.stem, log_mel_error(audio, fit.steady().render(), rate), round(numbers_a_second(fit)), size)


def rooms():
    """A real violin in rooms of exponentially decaying noise, whose tail is as loud as half the direct sound."""
    audio, rate = librosa.load(data("bach10/*_violin.flac")[0], sr=None, duration=20)
    table("true decay, s", "found from 500 Hz to 4 kHz, s")
    for decay in (0.6, 2.0):
        time = np.arange(round(decay * rate)) / rate
        tail = np.random.default_rng(0).standard_normal(len(time)) * 10 ** (-3 * time / decay)
        wet = scipy.signal.fftconvolve(audio, np.r_[1, np.zeros(200), tail / np.linalg.norm(tail) / 2**0.5])
        row(
            decay,
            fitting.fit_violin(wet[: len(audio)].astype(np.float32), rate, room=True).room.decay[2:6].mean().item(),
        )


def font_playing(fit, font, program=40):
    """A sound font on the pitches of a fit, as notes with bends."""
    pitch = librosa.hz_to_midi(fit.controls.f0_hz.numpy())
    violin = pretty_midi.Instrument(program)
    keys = scipy.signal.medfilt(pitch, 7).round().astype(int)
    edges = np.r_[0, np.diff(keys).nonzero()[0] + 1, len(keys)]
    violin.notes = [pretty_midi.Note(90, keys[a], a / 100, b / 100) for a, b in pairwise(edges)]
    bends = (4096 * (pitch - keys)).clip(-8192, 8191).astype(int)
    violin.pitch_bends = [pretty_midi.PitchBend(bend, k / 100) for k, bend in enumerate(bends)]
    song = pretty_midi.PrettyMIDI(resolution=960)
    song.instruments.append(violin)
    with tempfile.TemporaryDirectory() as folder:
        song.write(f"{folder}/a.mid")
        options = ["-niq", f"-r{fit.sample_rate}", "-Ofloat", "-F", f"{folder}/a.wav"]
        subprocess.run(["fluidsynth", *options, font, f"{folder}/a.mid"], check=True)
        return librosa.util.fix_length(soundfile.read(f"{folder}/a.wav")[0].mean(1), size=fit.length)


def at_levels_of(audio, real):
    wanted, own = (librosa.feature.rms(y=x, frame_length=2048, hop_length=441)[0] for x in (real, audio))
    return audio * np.interp(np.arange(len(audio)) / 441, np.arange(len(own)), wanted / (own + 1e-7))


def shipped():
    fonts = [
        Path(pretty_midi.__file__).with_name("TimGM6mb.sf2"),
        *Path("/usr/share/sounds/sf2").glob("FluidR3_GM.sf2"),
    ]
    table("log-mel error on 20 s that it never heard, dB", "shipped violin", *(font.stem for font in fonts))
    for path in data("concert/*mov8.mp3") + data("concert/*mov4.opus"):
        audio, rate = librosa.load(path, sr=44100, offset=5, duration=20)
        fit = expression.transfer(audio, rate, io.load_instrument("violin"))
        sounds = [fit.steady().render(), *(at_levels_of(font_playing(fit, font), audio) for font in fonts)]
        row(path.stem, *(log_mel_error(audio, sound, rate) for sound in sounds))


def transport():
    from cels import STFTCumulativeEnergyLoss
    from sot import Wasserstein1DLoss

    rate, clock = 16000, torch.arange(16000) / 16000

    def note(pitch, start):
        phase = 2 * torch.pi * 440 * 2 ** ((pitch - 69) / 12) * clock
        return (sum(torch.sin(k * phase) / k for k in range(1, 5)) * torch.exp(-(((clock - start) / 0.08) ** 2)))[None]

    sot = Wasserstein1DLoss(transform="stft", fft_size=1024, hop_length=256, sample_rate=rate, square_magnitude=True)
    losses = {
        "transport": fitting.TransportLoss(rate),
        "spectral": fitting.SpectralLoss(rate),
        "sot-loss": sot,
        "cels-audio": STFTCumulativeEnergyLoss(sample_rate=rate),
    }
    starts = [(64.0 + semitones, 0.5 + late) for semitones in (-19, -7, 5, 14) for late in (0.0, 0.3)]
    options = {"sample_rate": rate, "steps": 150, "learning_rate": {"pitch": 0.4, "start": 0.01}}
    table("loss", "of 4 starts off in pitch, within 5 cents", "of 4 also 0.3 s late, within 5 ms too", "a step, ms")
    for name, loss in losses.items():
        began = time.perf_counter()
        ends = [
            fitting.fit(note, note(64.0, 0.5), {"pitch": p, "start": s}, loss=loss, **options).controls
            for p, s in starts
        ]
        step = 1000 * (time.perf_counter() - began) / (len(starts) * options["steps"])
        in_tune, in_time = (
            np.array([abs(float(end[k]) - true) < near for end in ends])
            for k, true, near in (("pitch", 64, 0.05), ("start", 0.5, 0.005))
        )
        row(name, in_tune[::2].sum(), (in_tune & in_time)[1::2].sum(), step)


def exported(instrument, frames):
    """A function that plays so many frames on one thread."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        synth.export_instrument(f"{folder}/a.onnx", instrument)
        session = onnxruntime.InferenceSession(f"{folder}/a.onnx", options)

    def play():
        state = np.zeros(session.get_inputs()[1].shape, np.float32)
        for k in range(frames):
            _, state = session.run(
                None, {"controls": np.float32([440 + k / 10, -25, 0, 0, 1, 0, 0, 0]), "state": state}
            )

    return play


def speed():
    audio, rate = librosa.load(data("bach10/*_violin.flac")[1], sr=None, duration=25)
    violin = io.load_instrument("violin")
    table("task", "times real time")
    row("transfer to the shipped violin", 25 / seconds(lambda: expression.transfer(audio, rate, violin).render(), 3))
    began = time.perf_counter()
    fitting.learn_instrument(audio, rate)
    row("learning an instrument and its room", 25 / (time.perf_counter() - began))
    torch.set_num_threads(1)
    live = synth.LiveInstrument(violin)
    chunks = seconds(lambda: [live.push(440 + k / 10, -25.0, attack=float(k % 25 < 5)) for k in range(200)])
    row("instrument, violin and room in 10 ms chunks, one core", 2 / chunks)
    row("the same, exported at 48 kHz, in ONNX Runtime", 2 / seconds(exported(violin.at_rate(48000), 200)))
    with torch.no_grad():
        frame = violin.expanded(synth.InstrumentControls.of(torch.tensor([440.0]), -25.0))
        state = synth.ViolinState(torch.tensor(0))
        row(
            "Violin.stream alone in 10 ms chunks, one core",
            0.01 / seconds(lambda: violin.violin.stream(frame, state), 50),
        )


if __name__ == "__main__":
    run(compact, rooms, shipped, transport, timed=[speed])
