"""The free material that the shipped models learn from: notes cut from sound fonts and folders, rooms and noise."""

import subprocess
import tempfile
from pathlib import Path

import mido
import numpy as np
import scipy.signal
import soundfile
import torch

from torchbow.features.resampling import ANALYSIS_RATE as RATE
from torchbow.features.resampling import resample


def read(path):
    """A file's first channel at the analysis rate."""
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    return resample(torch.from_numpy(samples[:, 0].copy()), rate, RATE).numpy()


def trimmed(samples, threshold=0.04):
    """A note from its first audible sample, with a peak of one."""
    samples = samples / (np.abs(samples).max() + 1e-12)
    return samples[max((np.abs(samples) > threshold).argmax() - 16, 0) :]


def play_font(font, program, notes, seconds):
    """Each ``(pitch, velocity)`` held for ``seconds`` by FluidSynth, dry."""
    track = mido.MidiTrack([mido.Message("program_change", program=program)])
    for pitch, velocity in notes:
        track.append(mido.Message("note_on", note=pitch, velocity=velocity))
        track.append(mido.Message("control_change", control=120, time=round(1000 * seconds)))  # all sound off
        track.append(mido.Message("note_off", note=pitch, time=100))
    with tempfile.TemporaryDirectory() as folder:
        mido.MidiFile(ticks_per_beat=500, tracks=[track]).save(f"{folder}/in.mid")
        options = ["-niq", "-R0", "-C0", "-r32000", "-Ofloat", "-o", "synth.dynamic-sample-loading=1"]
        subprocess.run(["fluidsynth", *options, "-F", f"{folder}/out.wav", font, f"{folder}/in.mid"], check=True)
        audio = read(f"{folder}/out.wav")
    step = round((seconds + 0.1) * RATE)
    return [audio[k * step :][: round((seconds - 0.02) * RATE)] for k in range(len(notes))]


def read_rooms(paths):
    """Room responses from their direct sound on."""
    return [room[np.abs(room).argmax() :][: 2 * RATE] for room in map(read, map(Path, paths))]


def random_filter(audio, random, depth_db):
    """Audio through a smooth random equaliser."""
    size = scipy.fft.next_fast_len(len(audio), real=True)
    knots = np.geomspace(30, RATE / 2, random.integers(4, 24))
    gains = random.normal(0, depth_db, len(knots)) + random.normal(0, depth_db) * np.linspace(-1, 1, len(knots))
    gain = 10 ** (np.interp(np.fft.rfftfreq(size, 1 / RATE), knots, gains) / 20)
    return scipy.fft.irfft(scipy.fft.rfft(audio, size) * gain.astype(np.float32), size)[: len(audio)]


def random_noise(size, random):
    """Coloured noise with an RMS of one."""
    noise = scipy.signal.lfilter([1], [1, -random.choice([0, 0.8, 0.98])], random.standard_normal(size))
    noise = random_filter(noise.astype(np.float32), random, 5)
    return noise / noise.std()


def reverberate(audio, rooms, random):
    """Audio in one of ``rooms``, or in a made-up one, at a random distance."""
    if rooms and random.random() < 0.35:
        tail = rooms[random.integers(len(rooms))][32:]
        tail = tail * np.exp(-random.uniform(0, 4) * np.arange(len(tail)) / RATE)
    else:
        decay = np.exp(random.uniform(np.log(0.2), np.log(2.2)))
        time = np.arange(int(0.8 * decay * RATE)) / RATE
        bright = random.standard_normal(len(time)) * np.exp(-6.9 * time / (decay * random.uniform(0.4, 1)))
        dark = scipy.signal.lfilter([0.4], [1, -0.7], random.standard_normal(len(time))) * np.exp(-6.9 * time / decay)
        tail = (bright + dark) * (time > random.uniform(0, 0.02))
    tail = tail / np.linalg.norm(tail) * 10 ** (random.uniform(-14, 10) / 20)
    return scipy.signal.fftconvolve(audio, np.r_[1, np.zeros(31), tail].astype(np.float32))[: len(audio)]
