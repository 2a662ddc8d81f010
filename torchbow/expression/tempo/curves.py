"""The tempo that a player intended, apart from the slips of single notes (Koizumi 2013, chapter 7)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import squeeze_hint
from torchbow._internal.devices import cast_like, float64_device, to_float64
from torchbow._internal.precision import full_precision
from torchbow._internal.tensors import windows
from torchbow.expression.dynamics.jumps import jump_variance, shock_moments
from torchbow.ops import kalman_log_likelihood, kalman_smoother

_SLIPS = (0.006, 0.012, 0.022, 0.035, 0.055, 0.09)  # seconds
_REACHES = (0.9, 1.3, 2.0, 3.0, 4.5, 7.0, 12.0)  # notes over which the tempo bends
_FERMATA = 4.5  # standard errors
_NO_PAUSE = 1e-7
_SHORTEST_BEAT = 0.01  # seconds
_START_VARIANCES = 100, 4, 1e-3, 2e-6  # of the time and its derivatives, in seconds and notes: the tempo starts level
_ROUNDS, _PAUSE_ROUNDS = 3, 4
_LEAST_PAUSE, _MOST_PAUSE_VARIANCE = 0.03, 1e4  # seconds, and their square
_NEIGHBOURS = 5  # notes to either side that show the usual tempo
_SUSPECT, _UNKNOWN_EXCESS = 0.09, 0.1  # seconds beyond the usual; beside a note that was left out, a pause is suspected
_UNSUSPECTED = 1e-5


class TempoCurve(NamedTuple):
    """Each ``(..., notes)``.

    Attributes:
        intended: When the note would have begun without its slip, in seconds.
        bpm: Intended quarter notes a minute, pauses aside.
        slips: Played less intended time; NaN where the onset is.
        pauses: Seconds that a fermata or breath adds before the note.
    """

    intended: Tensor
    bpm: Tensor
    slips: Tensor
    pauses: Tensor


def _prepared(onsets: Tensor, beats: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if onsets.ndim < 1 or onsets.shape[-1] < 2 or onsets.shape[-1:] != beats.shape[-1:]:
        raise ValueError(
            f"need an onset and a beat for two notes or more, not {tuple(onsets.shape)} and {tuple(beats.shape)}"
            + squeeze_hint("onsets", onsets)
        )
    onsets, beats = torch.broadcast_tensors(to_float64(onsets), to_float64(beats).to(float64_device(onsets.device)))
    return onsets.nan_to_num(), beats, onsets.isfinite()


def _curve(onsets: Tensor, intended: Tensor, period: Tensor, pauses: Tensor) -> TempoCurve:
    bpm = 60 / period.clamp(min=_SHORTEST_BEAT)
    return TempoCurve(*(cast_like(x, onsets) for x in (intended, bpm, to_float64(onsets) - intended, pauses)))


@full_precision
def polynomial_tempo(onsets: Tensor, beats: Tensor, *, max_order: int = 8) -> TempoCurve:
    """Fit a polynomial to the seconds a beat, with its order chosen by AIC (Koizumi 2013, eq. 7.2 to 7.7).

    It suits a phrase. The errors of eq. 7.5 are differences of independent ones. Generalised least squares on those is
    plain least squares on the onsets themselves, done here on Chebyshev polynomials.

    Args:
        onsets: Played times in seconds, NaN for a note left out, ``(..., notes)``.
        beats: Written positions in quarter notes, rising, ``(..., notes)``.
        max_order: Highest polynomial order that AIC may choose.

    Returns:
        The intended time, the tempo and the slip at each note. There are no pauses.

    Example:
        >>> import torch
        >>> from torchbow import expression
        >>> beats = torch.arange(8.0)
        >>> round(expression.polynomial_tempo(beats / 2, beats).bpm[0].item())
        120
    """
    times, beats, played = _prepared(onsets, beats)
    orders = torch.arange(max(min(max_order, beats.shape[-1] - 4), 0) + 1, device=beats.device)
    position = 2 * (beats - beats[..., :1]) / (beats[..., -1:] - beats[..., :1]).clamp(min=1e-9) - 1
    basis = torch.cos(position.detach().clamp(-1, 1).acos()[..., None] * orders)
    elapsed = torch.nn.functional.pad((basis[..., :-1, :] * beats.diff()[..., None]).cumsum(-2), (0, 0, 1, 0))
    design = torch.nn.functional.pad(elapsed, (1, 0), value=1)

    used = (torch.arange(len(orders) + 1, device=beats.device) <= orders[:, None] + 1)[:, None]  # (orders, 1, terms)
    fitted = (design * played[..., None])[..., None, :, :] * used
    normal = fitted.mT @ fitted + (~used[:, 0] + 1e-10).diag_embed()
    weights = torch.linalg.solve_ex(normal, fitted.mT @ times[..., None, :, None]).result
    count = played.sum(-1, keepdim=True)
    errors = (fitted @ weights)[..., 0] - times[..., None, :]
    aic = count * (errors.square().sum(-1) / count + 1e-12).log() + 2 * (orders + 2)
    best = aic.masked_fill(orders > (count - 4).clamp(min=0), torch.inf).argmin(-1)
    weights = weights.take_along_dim(best[..., None, None, None], -3)[..., 0, :, :]
    return _curve(onsets, (design @ weights)[..., 0], (basis @ weights[..., 1:, :])[..., 0], torch.zeros_like(times))


@full_precision
def local_tempo(onsets: Tensor, beats: Tensor) -> TempoCurve:
    """Fit a tempo that bends freely over a whole piece, and that may halt for fermatas and breaths.

    Time is a smoothing spline in the beat, as a Kalman model whose state is time and three derivatives.
    How large the slips are and how fast the tempo bends are averaged over a grid by their evidence.

    Args:
        onsets: Played times in seconds, NaN for a note left out, ``(..., notes)``.
        beats: Written positions in quarter notes, rising, ``(..., notes)``.

    Returns:
        The intended time, the tempo, the slip and the pause at each note.

    Example:
        >>> import torch
        >>> from torchbow import expression
        >>> beats = torch.arange(16.0)
        >>> curve = expression.local_tempo(beats / 2 + 1.5 * (beats >= 8), beats)
        >>> round(curve.bpm[0].item()), round(curve.pauses[8].item(), 1)
        (120, 1.5)
    """
    times, beats, played = _prepared(onsets, beats)
    unit = ((beats[..., -1:] - beats[..., :1]) / (beats.shape[-1] - 1)).clamp(min=1e-9)  # beats a note
    steps = beats.diff(append=beats[..., -1:]) / unit
    first = times.gather(-1, played.int().argmax(-1, keepdim=True))
    y = (times - first).where(played, torch.nan)[..., None]
    transition, bending = _spline(steps)
    eye = torch.eye(4, dtype=y.dtype, device=y.device)
    start = 0 * eye[0], eye * sum(variance * row for variance, row in zip(_START_VARIANCES, eye))

    def model(log_slip: Tensor, log_reach: Tensor, pauses: Tensor) -> tuple[Tensor, ...]:
        slip, reach = (x.exp()[..., None, None, None] for x in (log_slip, log_reach))
        process_cov = bending * slip.square() / reach**8 + pauses[..., None, None] * eye[0].diag()
        return y, transition, process_cov, eye[:1], slip.square(), *start

    grid = torch.tensor([(s, r) for s in _SLIPS for r in _REACHES], dtype=y.dtype).log().to(y.device).T
    grid = grid.reshape(2, -1, *[1] * (times.ndim - 1))
    pauses = _suspected_pauses(times, played, steps)
    for _ in range(_ROUNDS):
        evidence = kalman_log_likelihood(*model(grid[0], grid[1], pauses)) + grid[1]  # in doubt, the smoother one
        log_slip, log_reach = (grid * evidence.softmax(0)).sum(1)
        for _ in range(_PAUSE_ROUNDS):
            states = kalman_smoother(*model(log_slip, log_reach, pauses))
            mean, variance = shock_moments(states, transition[..., :-1, 0, :], 0)
            wanted = jump_variance(pauses[..., :-1], mean.clamp(min=0), variance, _FERMATA)
            pauses = torch.nn.functional.pad(wanted.clamp(max=_MOST_PAUSE_VARIANCE), (0, 1)) + _NO_PAUSE
    held = torch.nn.functional.pad(mean.where(mean > _LEAST_PAUSE, 0), (1, 0))
    return _curve(onsets, states.means[..., 0] + first, states.means[..., 1] / unit, held)


def _spline(steps: Tensor) -> tuple[Tensor, Tensor]:
    """Transition and process covariance over each step, of a state whose fourth derivative is white noise."""
    order = torch.arange(4, dtype=steps.dtype, device=steps.device)
    ahead = (order - order[:, None]).clamp(min=0)
    left = 3 - order
    steps = steps[..., None, None]
    powers = left + left[:, None] + 1
    scale = powers * torch.exp(torch.lgamma(left + 1) + torch.lgamma(left[:, None] + 1))
    return (steps**ahead / torch.lgamma(ahead + 1).exp()).triu(), steps**powers / scale


def _suspected_pauses(times: Tensor, played: Tensor, steps: Tensor) -> Tensor:
    """A first variance for each step: large where it took much longer than its neighbours suggest."""
    taken = times.diff(append=times[..., -1:])
    known = played & torch.nn.functional.pad(played[..., 1:], (0, 1))
    period = windows((taken / steps.clamp(min=1e-9)).where(known, torch.nan), _NEIGHBOURS).nanmedian(-1).values
    excess = (taken - period.nan_to_num() * steps).where(known, _UNKNOWN_EXCESS)
    return excess.square().where(excess > _SUSPECT, _UNSUSPECTED)
