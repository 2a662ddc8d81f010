"""From a recording to the controls of a waveguide clarinet or bowed string."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_recording
from torchbow._internal.tensors import Progress, windows, with_progress
from torchbow.features.frames import in_chunks
from torchbow.features.loudness import Loudness
from torchbow.features.mfcc import MFCC
from torchbow.features.resampling import resample
from torchbow.fitting.waveguide.descent import SearchSpace, fit_note
from torchbow.fitting.waveguide.paper import DISTANCES, Grid, search_grid
from torchbow.fitting.waveguide.posterior import sample_posterior
from torchbow.fitting.waveguide.steady_notes import FRAME_RATE, HOP, Note, find_notes, mfcc_slopes
from torchbow.pitch.one_voice import PitchTrack, track_pitch
from torchbow.synth.violin.body import INSTRUMENTS
from torchbow.synth.waveguide.base import Waveguide
from torchbow.synth.waveguide.fit import WAVEGUIDE_RATE, WaveguideFit, make_waveguide

_STEPS, _DRAWS = 7, 400
_FOLLOW = 12  # frames to either side
_LOWEST_HZ, _HIGHEST_HZ = 55, 2200  # that both instruments play
_FLAT_TUNING = 0.9  # of the violin's lowest string, down to which a note is still a violin's
_SILENT_DB = -200
_EDGE_FRAMES = 3  # at a note's ends, whose timbre is not followed
_TIMBRE_RIDGE, _MOST_DRIFT_DB = 2e-4, 12
_FALTER_FRAMES, _FALTER_DB, _FAINTEST_DB = 10, 10, -50  # how near and how far under its level the loop is made up for
_REST_FRAMES, _REST_DB = 5, 40  # from a pitch, beyond which the fit is turned down by so much


class Take(NamedTuple):
    """A recording at the waveguides' rate, its notes, and the instrument that is to play them."""

    audio: Tensor
    track: PitchTrack
    notes: list[Note]
    body: str
    instrument: Waveguide
    name: str
    sample_rate: int  # of the recording as it was given
    length: int

    def longest(self) -> Note:
        if not self.notes:
            raise ValueError("no steady note was found; use a recording of one that lasts 0.1 s or more")
        return max(self.notes, key=lambda note: note.stop - note.start)


def prepare_take(audio: Samples, sample_rate: int, name: str) -> Take:
    given = as_recording(audio)
    audio = resample(given.detach().float() - given.mean(), sample_rate, WAVEGUIDE_RATE)
    track = track_pitch(audio, WAVEGUIDE_RATE, lowest_hz=_LOWEST_HZ, highest_hz=_HIGHEST_HZ)
    notes = find_notes(audio, track)
    lowest = min((float(note.f0_hz.median()) for note in notes), default=440)
    body = "violin" if lowest > _FLAT_TUNING * INSTRUMENTS["violin"].lowest_hz else "cello"
    return Take(audio, track, notes, body, make_waveguide(name, body).to(audio.device), name, sample_rate, len(given))


def fit_waveguide(
    audio: Samples,
    sample_rate: int,
    *,
    instrument: str = "clarinet",
    method: Literal["gradient", "grid"] = "gradient",
    free: Collection[str] | None = None,
    distance: str = "both",
    steps: int = _STEPS,
    seed: int = 0,
    progress: Progress | None = None,
) -> WaveguideFit:
    """Fit each note's steady part by its MFCCs, and let the pitch, the level and the equaliser follow the recording.

    Args:
        audio: A note or a phrase, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        instrument: ``"clarinet"``, or ``"bowed"``, which takes a cello's body for notes below the violin's.
        method: ``"grid"`` is the paper's search over two controls.
        free: The controls that the gradient method fits, if not all. The others keep their defaults.
        distance: What the grid compares: the MFCCs' ``"mean"``, their ``"deviation"``, or ``"both"``.
        steps: Steps of gradient descent for each note.
        seed: Which noise the fit is made with, and plays.
        progress: Told the fraction that is done.
    """
    take = prepare_take(audio, sample_rate, instrument)
    return fit_take(take, method=method, free=free, distance=distance, steps=steps, seed=seed, progress=progress)


def fit_take(
    take: Take,
    *,
    method: str = "gradient",
    free: Collection[str] | None = None,
    distance: str = "both",
    steps: int = _STEPS,
    seed: int = 0,
    progress: Progress | None = None,
) -> WaveguideFit:
    if method not in ("gradient", "grid") or distance not in DISTANCES:
        raise ValueError(
            f"the method is gradient or grid and the distance one of {DISTANCES}, not {method!r} and {distance!r}"
        )
    space, found = SearchSpace(take.instrument, free), []
    for note in with_progress(take.notes, progress):
        if method == "grid":
            found.append(search_grid(take.instrument, note, seed).best(distance))
        else:
            found.append(space.controls(fit_note(take.instrument, note, space, steps, seed)))
    f0_hz = take.track.f0_hz.clamp(take.instrument.lowest_hz, take.instrument.highest_hz)
    fit = WaveguideFit({"f0_hz": f0_hz}, float(FRAME_RATE), take.sample_rate, take.length, take.name, take.body, seed)
    if not found:
        warnings.warn("no steady note was found, so the fit is silent", stacklevel=2)
        return fit.with_controls(level_db=torch.full_like(f0_hz, _SILENT_DB))

    # Each frame takes the controls of its note, or of the next one, which then has time to speak.
    frames = torch.arange(len(f0_hz), device=f0_hz.device)
    starts, stops = (torch.tensor(edges, device=f0_hz.device) for edges in zip(*(note[:2] for note in take.notes)))
    owner = torch.bucketize(frames, (stops[:-1] + starts[1:]) // 2, right=True)
    fit = fit.with_controls(f0_hz=f0_hz[frames.clamp(starts[owner], stops[owner] - 1)])
    fit = fit.with_controls(**{name: torch.stack([controls[name] for controls in found])[owner] for name in found[0]})
    if space.equaliser in fit.controls:
        inside = (frames >= starts[owner] + _EDGE_FRAMES) & (frames < stops[owner] - _EDGE_FRAMES)
        drift = _following_timbre(fit, take, inside, owner)
        fit = fit.with_controls(**{space.equaliser: fit.controls[space.equaliser] + drift})
    return fit.with_controls(level_db=_following_level(fit, take))


def _side_by_side(feature: Callable[[Tensor], Tensor], fit: WaveguideFit, take: Take) -> list[Tensor]:
    """A feature of the recording and of the fit's sound, at each of the fit's frames."""
    played = replace(fit, sample_rate=WAVEGUIDE_RATE, length=len(take.audio)).render()
    frames = torch.arange(len(fit.times)).clamp(max=len(played) // HOP)
    return [in_chunks(feature, audio, HOP, margin=3)[frames] for audio in (take.audio, played)]


def _following_timbre(fit: WaveguideFit, take: Take, inside: Tensor, owner: Tensor) -> Tensor:
    """The change of the equaliser that follows the MFCCs through each note, over about a quarter of a second."""
    mfcc = MFCC(WAVEGUIDE_RATE, hop=1 / (3 * FRAME_RATE)).to(take.audio.device)

    def each_frame(audio: Tensor) -> Tensor:
        return windows(mfcc(audio).T, 1).mean(-1).T[::3, 1:]

    wanted, own = _side_by_side(each_frame, fit, take)
    weights = (windows(inside, _FOLLOW) & (windows(owner, _FOLLOW) == owner[:, None])).float()
    totals = torch.einsum("ctw,tw->tc", windows((wanted - own).T, _FOLLOW), weights)
    errors = totals / (weights.sum(-1, keepdim=True) + 1)
    slopes = mfcc_slopes(mfcc)[:, 1:]
    normal = slopes @ slopes.T + _TIMBRE_RIDGE * torch.eye(len(slopes)).to(slopes)
    return torch.linalg.solve(normal, slopes @ errors.T).T.clamp(-_MOST_DRIFT_DB, _MOST_DRIFT_DB)


def _following_level(fit: WaveguideFit, take: Take) -> Tensor:
    """The gain that gives the recording's loudness. Where the loop falters, it is not made up for in full."""
    wanted, own = _side_by_side(Loudness(WAVEGUIDE_RATE).to(take.audio.device), fit, take)
    steadied = own.maximum(windows(own, _FALTER_FRAMES).amax(-1) - _FALTER_DB).clamp(min=_FAINTEST_DB)
    resting = ~windows(take.track.voiced, _REST_FRAMES).any(-1)
    return wanted - steadied - _REST_DB * resting


def distance_grid(take: Take) -> Grid:
    """The paper's distances for the longest note of a recording."""
    return search_grid(take.instrument, take.longest(), 0)


def waveguide_posterior(
    audio: Samples,
    sample_rate: int,
    *,
    instrument: str = "clarinet",
    free: Collection[str] | None = None,
    draws: int = _DRAWS,
    seed: int = 0,
) -> dict[str, Tensor]:
    """Draws ``(draws, ...)`` of each control for a recording's longest note, on the CPU.

    Their quantiles are credible intervals. The arguments are those of :func:`fit_waveguide`.
    """
    return posterior_of(prepare_take(audio, sample_rate, instrument), free, draws, seed)


def posterior_of(take: Take, free: Collection[str] | None, draws: int = _DRAWS, seed: int = 0) -> dict[str, Tensor]:
    space, note = SearchSpace(take.instrument, free), take.longest()
    fitted = fit_note(take.instrument, note, space, _STEPS, seed)
    return space.controls(sample_posterior(take.instrument, note, space, fitted, draws, seed).float())
