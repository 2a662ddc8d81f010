"""The closed-form analysis of a bowed recording (Koizumi 2013, eq. 6.4 to 6.25)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.devices import cast_like, to_float64
from torchbow._internal.tensors import interpolate, runs, spans, windows
from torchbow.features.frames import averaging_filters, bin_hz, evenly_timed, fft_size, frame, power
from torchbow.features.peaks import PERIODS, pitch_synchronous_window, spectral_peaks
from torchbow.features.vibrato import note_spans
from torchbow.music.units import hz_to_midi, power_to_db
from torchbow.pitch.one_voice import PitchTrack
from torchbow.synth.controls import OFF_DB
from torchbow.synth.violin.attack_noise import SLOTS, AttackPosterior
from torchbow.synth.violin.body import Body
from torchbow.synth.violin.bow_noise import TOP_HZ, band_hz
from torchbow.synth.violin.helmholtz import helmholtz_amplitudes
from torchbow.synth.violin.model import Violin, ViolinControls

_MOST_HARMONICS = 128
_ATTACK_FRAMES = 5
_SUDDEN_DB = 6.0  # within three frames
_GLIDE = 0.02  # the largest relative step of pitch between frames that is interpolated; a larger one is a new note
_AUDIBLE_HZ = 20000
_SHORTEST_WINDOW = 0.04  # seconds
_CHUNK = 500  # frames
_DOUBTED_FRAMES = 4  # beside a voiced one
_WANDER, _WIDEST_LOBE = 0.004, 0.4  # in harmonic spacings: what vibrato adds to a lobe with each order, and its limit
_LEAST_HARMONIC = 0.1  # the share of its lobe that a harmonic keeps, however high the noise
_BODY_FRAMES, _BODY_HARMONICS = 1500, 32  # that the modes are fitted to
_BEYOND_MODES, _BELOW_NYQUIST = 1.2, 0.45  # how far up they are used: of the highest mode, and of the sample rate
_LEAST_RIDGE, _ONE_PITCH_RIDGE = 0.02, 0.3
_MOST_GAIN_DB = 15
_ROOMY_SLOT = SLOTS // 5  # counted from the one with the least noise to spare


class _Spectra(NamedTuple):
    """What the microphone heard, a frame at a time."""

    harmonics: Tensor  # power of each
    noise: Tensor  # power that each band's density would have over all the bands
    peak_hz: Tensor
    peak_amplitude: Tensor


def estimate_controls(
    audio: Tensor, track: PitchTrack, violin: Violin, *, lowest_hz: float, learn: bool = True
) -> ViolinControls:
    """Controls for one string's sound at the violin's rate, with harmonics enough for ``lowest_hz``.

    If ``learn``, this also sets the violin's mode gains and attack posterior.
    """
    hop, device = violin.hop_samples, audio.device
    frames = -(-len(audio) // hop) + 1
    times = evenly_timed(0, frames, 1, violin.frame_rate, device)
    nearest = interpolate(times, track.times, torch.arange(len(track.times)).to(times)).round().long()
    f0_hz, voiced = track.f0_hz[nearest], track.voiced[nearest]
    gliding = interpolate(times, track.times, track.f0_hz)
    f0_hz = gliding.where((gliding / f0_hz - 1).abs() < _GLIDE, f0_hz)

    count = max(min(int(min(violin.sample_rate / 2, _AUDIBLE_HZ) / lowest_hz), _MOST_HARMONICS), 1)
    size = fft_size(round(max(PERIODS / lowest_hz, _SHORTEST_WINDOW) * violin.sample_rate))
    pieces = frame(torch.nn.functional.pad(audio, (0, hop)), size, hop)
    measured = (_measure(pieces[span], f0_hz[span], count, violin) for span in spans(frames, _CHUNK))
    heard = _Spectra(*map(torch.cat, zip(*measured)))

    hz = f0_hz[:, None] * torch.arange(1, count + 1, device=device)
    source = helmholtz_amplitudes(count, f0_hz).square() / 2
    if learn and violin.body.response is None and voiced.any():
        _fit_mode_gains(violin.body, hz[voiced], power_to_db(heard.harmonics[voiced] / source))

    centres = band_hz(violin.noise_bands).to(f0_hz)
    harmonics = heard.harmonics / 10 ** (violin.body.gain_db_at(hz) / 10)  # eq. 6.4
    noise = heard.noise / 10 ** (violin.body.gain_db_at(centres) / 10)  # eq. 6.25
    # The tracker is strict about pitch. Harmonics that it doubts at the edge of a note are still worth playing.
    voicing = windows(voiced, _DOUBTED_FRAMES).any(-1).to(f0_hz.dtype)
    # Noise adds to the level only as far as it is heard: dividing by the body blows rumble and hiss up.
    noise_power = noise.minimum(heard.noise) @ torch.gradient(centres)[0] / TOP_HZ
    level = voicing * harmonics.sum(-1) + noise_power + 1e-18  # eq. 6.6
    playing_db = power_to_db(harmonics / level[:, None] / source, 1e-9)  # eq. 6.7

    attacking = _attack_frames(f0_hz, voiced, power_to_db(level), violin.frame_rate)
    amplitudes = heard.peak_amplitude / 10 ** (violin.body.gain_db_at(heard.peak_hz) / 20) / level.sqrt()[:, None]
    orders = heard.peak_hz / f0_hz[:, None]
    posterior = violin.attack_noise.posterior.updated(orders[attacking], amplitudes[attacking])
    if learn:
        violin.attack_noise.load_state_dict({"belief": torch.stack(list(posterior))})
    attack_db = _attack_level(posterior, noise / level[:, None], f0_hz, centres).where(attacking, OFF_DB)
    return ViolinControls(
        f0_hz=f0_hz,
        level_db=power_to_db(level),
        playing_db=playing_db,
        bow_noise_db=power_to_db(noise / level[:, None], 1e-12),
        attack_db=attack_db,
        voicing=voicing,
    )


def _measure(frames: Tensor, f0_hz: Tensor, count: int, violin: Violin) -> _Spectra:
    """Split pitch-synchronous spectra into the harmonics and the noise between them."""
    size, rate = frames.shape[-1], violin.sample_rate
    window = pitch_synchronous_window(f0_hz, rate, size)
    transform = power(torch.fft.rfft(frames * window))
    spectrum = transform * (2 / size / window.square().sum(-1, keepdim=True))  # sums to the mean square
    hz = bin_hz(size, rate, frames.device).to(frames.dtype)
    ratio = hz / f0_hz[:, None]
    order = ratio.round()
    lobe = (2 * rate / (2 * window.sum(-1, keepdim=True)) / f0_hz[:, None] + _WANDER * order).clamp(max=_WIDEST_LOBE)
    between = ((ratio - order).abs() >= lobe) | (order < 1) | (order > count)

    # The noise under a harmonic is that of the gaps on either side.
    bins = torch.arange(len(hz), device=hz.device)
    left = bins.where(between, 0).cummax(-1).values
    right = bins.where(between, len(hz) - 1).flip(-1).cummin(-1).values.flip(-1)
    gaps = windows(spectrum * between, 2).sum(-1) / windows(between, 2).sum(-1).clamp(min=1)
    floor = gaps.gather(-1, left).sqrt() * gaps.gather(-1, right).sqrt()
    noise = spectrum.where(between, floor)

    def per_harmonic(values: Tensor) -> Tensor:
        totals = values.new_zeros(len(values), count + 1)
        return totals.scatter_add_(1, order.long().clamp(max=count), values.where(~between, 0))[:, 1:]

    harmonics = per_harmonic(spectrum - floor).maximum(_LEAST_HARMONIC * per_harmonic(spectrum))
    apart = 1e-3 * torch.arange(violin.noise_bands).to(hz)  # bands over the Nyquist frequency must not coincide
    filters = averaging_filters(hz, band_hz(violin.noise_bands).to(hz).clamp(max=rate / 2) + apart)
    amplitudes = transform.sqrt() * (2 / window.sum(-1, keepdim=True))
    peaks = spectral_peaks(amplitudes * (ratio < SLOTS + 1), rate / size, 3 * SLOTS)
    return _Spectra(harmonics, noise @ filters * (TOP_HZ * size / rate), *peaks)


def _fit_mode_gains(body: Body, hz: Tensor, excess_db: Tensor) -> None:
    """Give the body whatever stays at one frequency while the pitch moves, by ridge regression.

    Each frame's own level, slope and curvature over the harmonics are projected out first. With one
    pitch alone the split is arbitrary, so the ridge shrinks only as far as pitches vary.
    """
    every = max(len(hz) // _BODY_FRAMES, 1)
    hz, excess_db = hz[::every, :_BODY_HARMONICS], excess_db[::every, :_BODY_HARMONICS]
    modes = body.modes
    top_hz = min(_BEYOND_MODES * float(modes.frequency_hz.max()), _BELOW_NYQUIST * body.sample_rate)
    usable = (hz < top_hz).to(hz.dtype)[..., None]
    detuning = modes.quality * (hz[..., None] / modes.frequency_hz - modes.frequency_hz / hz[..., None])
    table = torch.cat([1 / (1 + detuning.square()), (excess_db - body.gain_db_at(hz))[..., None]], -1)
    table, usable = to_float64(table * usable), to_float64(usable)
    trend = torch.arange(1, hz.shape[1] + 1).to(table).log()[:, None] ** torch.arange(3).to(table) * usable
    table = table - trend @ torch.linalg.solve(trend.mT @ trend + 1e-6 * torch.eye(3).to(table), trend.mT @ table)
    moments = table.flatten(0, 1).T @ table.flatten(0, 1) / len(table)
    pitches = hz_to_midi(hz[:, 0]).round().unique(return_counts=True)[1]
    ridge = _LEAST_RIDGE + _ONE_PITCH_RIDGE * float((pitches / pitches.sum()).square().sum())
    change = torch.linalg.solve(moments[:-1, :-1] + ridge * torch.eye(len(moments) - 1).to(table), moments[:-1, -1])
    body.gain_db.add_(cast_like(change, body.gain_db)).clamp_(-_MOST_GAIN_DB, _MOST_GAIN_DB)


def note_starts(f0_hz: Tensor, voiced: Tensor, level_db: Tensor, frame_rate: float) -> list[int]:
    """The first frame of each new pitch, and of each sudden rise in level."""
    starts = [start for start, _ in note_spans(hz_to_midi(f0_hz), voiced, frame_rate)]
    return starts + [start for start, _ in runs(voiced & (windows(level_db, 3)[:, -1] - level_db > _SUDDEN_DB))]


def _attack_frames(f0_hz: Tensor, voiced: Tensor, level_db: Tensor, frame_rate: float) -> Tensor:
    attacking = torch.zeros_like(voiced)
    for start in note_starts(f0_hz, voiced, level_db, frame_rate):
        attacking[max(start - 1, 0) : start - 1 + _ATTACK_FRAMES] = True
    return attacking


def _attack_level(posterior: AttackPosterior, noise: Tensor, f0_hz: Tensor, centres: Tensor) -> Tensor:
    """The gain in dB at which the attack's partials supply a part of the noise in most slots, and all of it in few."""
    hz = f0_hz[:, None] * posterior.position_mean
    available = noise.gather(1, torch.bucketize(hz, centres).clamp(max=len(centres) - 1)) * f0_hz[:, None] / TOP_HZ
    return power_to_db(available / posterior.slot_power().clamp(min=1e-20)).sort(-1).values[:, _ROOMY_SLOT]
