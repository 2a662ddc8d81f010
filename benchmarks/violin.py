"""The violin fit beside the WORLD vocoder, and what each part of the model is worth."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from unittest import mock

import librosa
import numpy as np
import pyworld
import torch
from harness import data, race, row, run, seconds, speed_table, table

from torchbow.fitting import fit_violin
from torchbow.fitting.violin import refinement
from torchbow.synth.controls import OFF_DB


def log_mel_error(real, made, rate):
    """Mean absolute dB over 96 bands to 12 kHz, within 70 dB of the recording's peak."""
    pair = np.stack([real, librosa.util.fix_length(np.asarray(made, np.float32), size=len(real))])
    mel = librosa.feature.melspectrogram(y=pair, sr=rate, n_fft=2048, hop_length=441, n_mels=96, fmax=12000)
    return float(np.abs(np.diff(10 * np.log10(np.maximum(mel, 1e-7 * mel[0].max())), axis=0)).mean())


def world_analysis(audio, rate, coded=False):
    """Coded as is usual: 60 numbers for the envelope, and the aperiodicity in bands."""
    audio = audio.astype(np.float64)
    f0, times = pyworld.harvest(audio, rate)
    envelope, aperiodicity = pyworld.cheaptrick(audio, f0, times, rate), pyworld.d4c(audio, f0, times, rate)
    if coded:
        return f0, pyworld.code_spectral_envelope(envelope, rate, 60), pyworld.code_aperiodicity(aperiodicity, rate)
    return f0, envelope, aperiodicity


def world(audio, rate, coded=False):
    f0, envelope, aperiodicity = world_analysis(audio, rate, coded)
    if coded:
        size = pyworld.get_cheaptrick_fft_size(rate)
        envelope = pyworld.decode_spectral_envelope(envelope, rate, size)
        aperiodicity = pyworld.decode_aperiodicity(aperiodicity, rate, size)
    return pyworld.synthesize(f0, envelope, aperiodicity, rate)


def without_parts(fit):
    controls = fit.controls
    yield "no playing filter", fit.with_controls(playing_db=0 * controls.playing_db)
    yield "no body modes", replace(fit, modes=fit.modes._replace(gain_db=0 * fit.modes.gain_db))
    yield "no bow noise", fit.with_controls(bow_noise_db=0 * controls.bow_noise_db + OFF_DB)
    yield "no attack noise", fit.with_controls(attack_db=0 * controls.attack_db + OFF_DB)


def parts():
    sets = {
        "Bach10 violin": ("bach10/*_violin.flac", "violin"),
        "cello staccato": ("notes/cello*staccato.flac", "cello"),
    }
    errors = defaultdict(lambda: defaultdict(list))
    for column, (pattern, instrument) in sets.items():
        for path in data(pattern):
            audio, rate = librosa.load(path, sr=None, duration=10)
            fit = replace(fit_violin(torch.from_numpy(audio), rate, instrument=instrument), seed=1)
            fits = {
                "default fit, played with fresh noise": fit,
                "closed-form analysis alone": fit_violin(torch.from_numpy(audio), rate, instrument=instrument, steps=0),
                **dict(without_parts(fit)),
            }
            peers = {"WORLD": world(audio, rate), "WORLD, coded": world(audio, rate, coded=True)}
            for name, sound in ({name: each.render() for name, each in fits.items()} | peers).items():
                errors[name][column].append(log_mel_error(audio, sound, rate))
    table("log-mel error, dB", *sets)
    for name, columns in errors.items():
        row(name, *(f"{np.mean(values):.2f}" for values in columns.values()))


def short_strokes():
    """The first 0.15 s of each staccato note, under four draws of the noise."""
    errors = defaultdict(list)
    for path in data("notes/cello*staccato.flac"):
        audio, rate = librosa.load(path, sr=None, duration=0.6)
        start, fit = (
            int((np.abs(audio) > 0.02 * np.abs(audio).max()).argmax()),
            partial(fit_violin, audio, rate, instrument="cello"),
        )
        default, paper = fit(), fit(method="paper")
        with mock.patch.dict(refinement._AVERAGE_RATES, attack_db=0.0):
            unrefined = fit()
        fits = {
            "default": default,
            "its attack noise not refined": unrefined,
            "without attack noise": default.with_controls(attack_db=0 * default.controls.attack_db + OFF_DB),
            "with the bow noise of eq. 6.24": replace(default, paper_noise=True),
            "the paper's analysis and noises": paper,
            "the same without attack noise": paper.with_controls(attack_db=0 * paper.controls.attack_db + OFF_DB),
            "the same with our bow noise": replace(paper, paper_noise=False),
        }
        span = slice(start, start + round(0.15 * rate))
        for name, each in fits.items():
            errors[name] += [log_mel_error(audio[span], replace(each, seed=k).render()[span], rate) for k in range(4)]
    table("start of a staccato note", "log-mel error, dB")
    for name, values in errors.items():
        row(name, f"{np.mean(values):.2f}")


def sizes():
    audio, rate = librosa.load(data("bach10/*_violin.flac")[0], sr=None, duration=10)
    table("of one string", "numbers a second")
    for name, controls in (
        ("fit", fit_violin(audio, rate, steps=0).controls),
        ("WORLD", world_analysis(audio, rate)),
        ("WORLD, coded", world_analysis(audio, rate, coded=True)),
    ):
        row(name, f"{round(sum(np.prod(x.shape) for x in controls) / 10, -3):,.0f}")


def speed():
    audio, rate = librosa.load(data("bach10/*_violin.flac")[0], sr=None, duration=10)
    speed_table()
    ours = seconds(lambda: fit_violin(torch.from_numpy(audio), rate), 2)
    race("default fit of 10 s", ours, "WORLD, harvest and synthesis", seconds(lambda: world(audio, rate), 2))


if __name__ == "__main__":
    run(parts, short_strokes, sizes, timed=[speed])
