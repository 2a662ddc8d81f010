"""The spectrogram that controls will have, on average over all draws of the noise, found without making any sound.

A step of descent on it is many times cheaper than one through the synthesiser, and cannot fit one draw of the noise.
"""

import math

import torch
from torch import Tensor, nn

from torchbow._internal.fourier import circular_convolve
from torchbow._internal.precision import Layer, full_precision
from torchbow._internal.tensors import interpolate
from torchbow.features.frames import averaging_filters, bin_hz, fft_size, in_chunks, power, stft, to_samples
from torchbow.music.units import MEL_CORNER_HZ, db_to_power, mel_spaced
from torchbow.synth.reverb import band_weights
from torchbow.synth.violin.attack_noise import SLOTS, AttackPosterior
from torchbow.synth.violin.bow_noise import TOP_HZ, band_hz, rolled_off
from torchbow.synth.violin.helmholtz import harmonic_hz, helmholtz_db
from torchbow.synth.violin.model import Violin, ViolinControls

_WINDOW = 0.046  # seconds: parts a violin's harmonics, and still shows an attack
_HIGHEST_HZ, _BANDS = 20000.0, 128  # the lowest bands are then about one bin wide
_POINTS = 6  # to a band, in the table of what a sinusoid adds to each
_FRAME_SHARES = 0.005, 0.225, 0.54, 0.225, 0.005  # of the frames around a window's centre, in what it sees
_HOP_SHARES = 0.05, 0.45, 0.45, 0.05  # the same for the hops between those frames
_GRAIN_POWER = 0.75  # of Hann windows that overlap by half
_CLICK_MARGIN = 1.5  # clicks come in bursts, which stand out more than their mean power says
_CLICK_HZ = 50.0  # under this, a click is no louder
_LONGEST_TAIL = 300  # frames
_RANGE_DB = 75.0  # under the strongest band, down to which differences count
_LOUDNESS_WEIGHT = 0.15  # of the error in a frame's whole power, which the many weak bands would otherwise outvote
_BELOW_NYQUIST = 0.48  # of the sample rate


class ExpectedSpectrogram(Layer):
    """Powers in mel bands, ``(..., frames, bands)``: ``measured`` from audio, or expected from controls."""

    window: Tensor
    filters: Tensor
    sinusoids: Tensor
    noise_bands: Tensor
    noise_gain: Tensor
    centres: Tensor
    click: Tensor
    room_bands: Tensor
    widths: Tensor

    def __init__(self, violin: Violin) -> None:
        """For the rate, the hop and the body that ``violin`` has now, and on its device."""
        super().__init__()
        sample_rate = violin.sample_rate
        noise_bands = violin.noise_bands
        device = violin.body.gain_db.device
        length = to_samples(_WINDOW, sample_rate)
        self.hop = violin.hop_samples
        self.frame_rate = violin.frame_rate
        self.size = fft_size(length)
        hz = bin_hz(self.size, sample_rate)
        centres = mel_spaced(_BANDS + 1, _HIGHEST_HZ)[1:]
        centres = centres[centres < _BELOW_NYQUIST * sample_rate]
        filters = averaging_filters(hz, centres)

        points = mel_spaced(_POINTS * _BANDS + 1, _HIGHEST_HZ)[: _POINTS * (len(centres) + 1) + 1]
        bins_away = (hz - points[:, None]) * (length / sample_rate)
        hann = bins_away.sinc() + ((bins_away - 1).sinc() + (bins_away + 1).sinc()) / 2
        sinusoids = 2 * hann.square() @ filters * _body_gain(violin, points)[:, None]
        sinusoids = nn.functional.pad(sinusoids, (0, 0, 0, 2))  # what lies higher adds nothing

        # A band that averages few independent bins is mostly under its mean, and the distance aims at medians.
        independent = (1 / filters.square().sum(0) / 2).clamp(min=2)
        median_over_mean = (1 - 1 / (9 * independent)) ** 3  # of a gamma distribution, by its cube root
        noise_gain = 3 * sample_rate / (TOP_HZ * length) * median_over_mean
        constants = {
            "window": torch.hann_window(length),
            "filters": filters,
            "sinusoids": sinusoids,
            "noise_bands": interpolate(centres, band_hz(noise_bands), torch.eye(noise_bands).double()).T,
            "noise_gain": noise_gain * _body_gain(violin, centres),
            "centres": centres,
            "click": _CLICK_MARGIN / (centres + _CLICK_HZ).square(),
            "room_bands": band_weights(centres).T,
            "widths": torch.gradient(centres)[0] * (length / sample_rate / 3),
        }
        for name, value in constants.items():
            self.register_buffer(name, value.float().to(device), persistent=False)
        self.filter = violin.bow_noise.filter

    def measured(self, audio: Tensor) -> Tensor:
        return in_chunks(self.bands_of, audio, self.hop, margin=3, most=500)

    def bands_of(self, audio: Tensor) -> Tensor:
        return power(stft(audio, self.window, self.hop, self.size)) @ self.filters

    def whole_power(self, bands: Tensor) -> Tensor:
        """The mean square of the sound in each frame."""
        return (bands * self.widths).sum(-1)

    @full_precision
    def forward(self, strings: ViolinControls) -> Tensor:
        """The axis before the frames holds the strings. The attack's few partials are left out."""
        f0_hz, harmonics = strings.f0_hz, strings.playing_db.shape[-1]
        powers = db_to_power(strings.level_db[..., None] + strings.playing_db + helmholtz_db(harmonics, f0_hz))
        powers = powers * strings.voicing[..., None].square()
        mels = (harmonic_hz(f0_hz, harmonics) / MEL_CORNER_HZ).log1p()
        place = (mels * (_POINTS * _BANDS / math.log1p(_HIGHEST_HZ / MEL_CORNER_HZ))).clamp(0, len(self.sinusoids) - 2)
        below = place.detach().nan_to_num().long()
        upper = powers * (place - below)
        lines = powers.new_zeros(*f0_hz.shape, len(self.sinusoids))
        lines = lines.scatter_add_(-1, below, powers - upper).scatter_add_(-1, below + 1, upper)
        return _through_the_window(lines.sum(-3) @ self.sinusoids, _FRAME_SHARES) + self.noise(strings)

    @full_precision
    def noise(self, strings: ViolinControls) -> Tensor:
        """The bow noise alone. During a hop it has the mean level of the frames at both ends."""
        noise_db = strings.level_db[..., None] + strings.bow_noise_db
        noise_db = torch.cat([noise_db[..., :1, :], noise_db], -2)
        noise_db = (noise_db[..., :-1, :] + noise_db[..., 1:, :]) / 2
        in_hops = (
            db_to_power(noise_db @ self.noise_bands)
            + self.filter.clicking(rolled_off(noise_db))[..., None] * self.click
        )
        return _through_the_window(in_hops.sum(-3), _HOP_SHARES) * self.noise_gain

    @full_precision
    def attack(self, strings: ViolinControls, posterior: AttackPosterior) -> Tensor:
        """The attack noise alone, with each slot's partials spread evenly over it."""
        slots = (self.centres / strings.f0_hz.detach()[..., None]).round().long().clamp(max=SLOTS + 1)
        densities = nn.functional.pad(posterior.slot_power(), (1, 1))[slots] * (TOP_HZ / strings.f0_hz[..., None])
        powers = densities * (_GRAIN_POWER * db_to_power(strings.level_db + strings.attack_db))[..., None]
        return _through_the_window(powers.sum(-3), _FRAME_SHARES) * self.noise_gain

    @full_precision
    def in_room(self, bands: Tensor, decay: Tensor, level_db: Tensor) -> Tensor:
        """With the tail of a :class:`Room`, whose decay times and levels are given."""
        decay, level_db = (decay.log() @ self.room_bands).exp(), level_db @ self.room_bands
        return bands + tail_power(bands.mT, decay[:, None] * self.frame_rate, level_db[:, None]).mT

    def distance(self, expected: Tensor, measured: Tensor, floor: Tensor | float) -> Tensor:
        """The mean absolute difference in dB for each frame."""
        in_bands = ((expected + floor) / (measured + floor)).log10().abs().mean(-1)
        in_all = ((self.whole_power(expected) + floor) / (self.whole_power(measured) + floor)).log10().abs()
        return 10 * (in_bands + _LOUDNESS_WEIGHT * in_all)


def _body_gain(violin: Violin, hz: Tensor) -> Tensor:
    return db_to_power(violin.body.gain_db_at(hz.float().to(violin.body.gain_db.device))).detach().cpu()


def floor_of(measured: Tensor) -> Tensor:
    """The power under which a recording's bands do not count."""
    return measured.max() * 10 ** (-_RANGE_DB / 10) + 1e-16


def tail_power(powers: Tensor, decay_frames: Tensor, level_db: Tensor) -> Tensor:
    """What a room adds to ``(..., frames)``: earlier frames, fainter by 60 dB for every ``decay_frames``."""
    frames = powers.shape[-1]
    lags = torch.arange(min(_LONGEST_TAIL, frames), device=powers.device)
    kept = -60 / decay_frames
    echoes = db_to_power(level_db + kept * (lags - 1)) * (1 - db_to_power(kept)) * (lags > 0)
    return circular_convolve(powers, echoes, fft_size(frames + len(lags)))[..., :frames].clamp(min=0)


def _through_the_window(bands: Tensor, shares: tuple[float, ...]) -> Tensor:
    frames = bands.shape[-2]
    padded = nn.functional.pad(bands, (0, 0, (len(shares) - 1) // 2, len(shares) // 2))
    total = padded[..., :frames, :] * shares[0]
    for first, share in enumerate(shares[1:], 1):
        total = total.add(padded[..., first : first + frames, :], alpha=share)
    return total
