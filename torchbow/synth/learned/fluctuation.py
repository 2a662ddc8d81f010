"""How an instrument's sound strays from its mean: a linear Gaussian state-space model, and the body's resonances.

Each source of fluctuation has three states, ``x[t] = a x[t - 1] + sqrt(1 - a²) e[t]``: a quick one, a moderate one
and a slow one. Each harmonic is a source. So is each octave of harmonics, each group of noise bands, and the noise as
a whole, which is how neighbours move together. A state's weight in dB depends on its part, the pitch and the level.

The resonances are a curve over frequency, finer than the instrument's colour, which a vibrato sweeps.
"""

import math

import torch
from torch import Tensor, nn

from torchbow._internal.fourier import circular_convolve
from torchbow._internal.precision import Layer, upcast_half
from torchbow._internal.tensors import rows_between
from torchbow.features.frames import fft_size
from torchbow.ops.noise import uniform
from torchbow.synth.impulse_responses import convolve_in_blocks

TIME_CONSTANTS = 1.5, 6.0, 25.0  # frames
OCTAVE_EDGES = 1, 2, 4, 8, 16, 32  # the last harmonic of each group but the highest
BAND_EDGES = 8, 16, 24, 32, 44  # the same for the noise bands
OCTAVES, BAND_GROUPS = len(OCTAVE_EDGES) + 1, len(BAND_EDGES) + 1
TONE_PARTS, PARTS = 2 * OCTAVES, 2 * OCTAVES + BAND_GROUPS + 1
RESONANCE_PITCHES, RESONANCE_STEP = (48, 126), 0.1  # MIDI numbers of the curve's ends; semitones between its points
NOISE_STREAM = 3

_LONGEST_MEMORY = 1024  # frames, after which nothing is left of a shock
_LEAST_NEPERS = -40  # subnormal numbers are slow
FURTHEST = 2.0  # of the height in octaves and of the force, beyond which the weights hold


def groups_of(count: int, edges: tuple[int, ...]) -> Tensor:
    return torch.bucketize(torch.arange(1, count + 1), torch.tensor(edges))


def deviations(log_deviation: Tensor, slopes: Tensor, place: Tensor) -> Tensor:
    """In dB, ``(..., states, parts)``, at each height and force ``(..., 2)``."""
    tilts = (place.clamp(-FURTHEST, FURTHEST) @ slopes.flatten(1)).unflatten(-1, slopes.shape[1:])
    is_noise = (torch.arange(PARTS, device=place.device) >= TONE_PARTS).long()
    return (log_deviation + tilts.index_select(-1, is_noise)).exp()


class Fluctuation(Layer):
    """For an instrument with so many harmonics and noise bands.

    Attributes:
        log_deviation: Of each state of each part: a harmonic's own in each octave, that octave's shared one, each
            group of noise bands, and all the noise.
        slopes: How those logarithms change with the height and with the force, for the tone and for the noise.
        resonances_db: The curve.
    """

    memory: Tensor
    parts: Tensor
    loadings: Tensor

    def __init__(self, harmonics: int, bands: int) -> None:
        super().__init__()
        points = round((RESONANCE_PITCHES[1] - RESONANCE_PITCHES[0]) / RESONANCE_STEP) + 1
        self.log_deviation = nn.Parameter(torch.zeros(len(TIME_CONSTANTS), PARTS))
        self.slopes = nn.Parameter(torch.zeros(2, len(TIME_CONSTANTS), 2))
        self.resonances_db = nn.Parameter(torch.zeros(points))
        octaves = groups_of(harmonics, OCTAVE_EDGES)
        tone = torch.cat([torch.eye(harmonics), torch.eye(OCTAVES)[:, octaves]])
        noise = torch.cat([torch.eye(BAND_GROUPS)[:, groups_of(bands, BAND_EDGES)], torch.ones(1, bands)])
        self.register_buffer("memory", (-1 / torch.tensor(TIME_CONSTANTS)).exp()[:, None], persistent=False)
        self.register_buffer("parts", torch.cat([octaves, torch.arange(OCTAVES, PARTS)]), persistent=False)
        self.register_buffer("loadings", torch.block_diag(tone, noise), persistent=False)

    @property
    def shape(self) -> tuple[int, int]:
        """Of one frame's states."""
        return len(TIME_CONSTANTS), len(self.parts)

    def shocks(self, draws: Tensor) -> Tensor:
        """From uniform numbers ``(..., *shape)``, scaled so that each state settles at a variance of one."""
        return (draws - 0.5) * (12 * (1 - self.memory.to(draws.dtype).square())).sqrt()

    def states(self, seed: Tensor, first_frame: int, frames: int, last: Tensor | None, dtype: torch.dtype) -> Tensor:
        """``(frames, *shape)``, going on from the ``last`` ones or from rest."""
        count = math.prod(self.shape)
        draws = uniform(seed, NOISE_STREAM, first_frame * count, frames * count, dtype).unflatten(
            -1, (frames, *self.shape)
        )
        memory = self.memory.to(dtype)[..., None]
        shocks = self.shocks(draws).movedim(-3, -1)
        decays = (memory.log() * torch.arange(frames, device=memory.device)).clamp(min=_LEAST_NEPERS).exp()
        if torch.compiler.is_compiling():
            lags = torch.arange(_LONGEST_MEMORY, device=memory.device)
            states = convolve_in_blocks(shocks, (memory.log() * lags).clamp(min=_LEAST_NEPERS).exp())[..., :frames]
        else:
            states = circular_convolve(shocks, decays, fft_size(2 * frames))[..., :frames]
        return (states if last is None else states + last[..., None] * memory * decays).movedim(-1, -3)

    def forward(self, states: Tensor, place: Tensor, partial_pitches: Tensor) -> tuple[Tensor, Tensor]:
        """The dB that each harmonic and each noise band gains.

        Args:
            states: Of each frame, ``(..., frames, *shape)``.
            place: Its height and force, ``(..., frames, 2)``.
            partial_pitches: Each harmonic as a MIDI number, ``(..., frames, harmonics)``.
        """
        weights = deviations(upcast_half(self.log_deviation), upcast_half(self.slopes), place)
        gains_db = (weights.index_select(-1, self.parts) * states).sum(-2) @ self.loadings
        points = (partial_pitches - RESONANCE_PITCHES[0]) / RESONANCE_STEP
        harmonics = partial_pitches.shape[-1]
        swept_db = rows_between(upcast_half(self.resonances_db)[:, None], points)[..., 0]
        return gains_db[..., :harmonics] + swept_db, gains_db[..., harmonics:]
