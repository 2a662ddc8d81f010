"""From a recording to the controls of a waveguide clarinet or bowed string."""

import copy
import functools
import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_recording, warn
from torchbow._internal.tensors import Progress, windows, with_progress
from torchbow.features.frames import in_chunks
from torchbow.features.loudness import loudness_of
from torchbow.features.mfcc import MFCC
from torchbow.features.resampling import resample
from torchbow.fitting.encoder import SHIPPED, Encoder, shipped_encoder
from torchbow.fitting.waveguide.descent import Found, SearchSpace, fit_note
from torchbow.fitting.waveguide.even_harmonics import NONE_DB
from torchbow.fitting.waveguide.paper import DISTANCES, Grid, search_grid
from torchbow.fitting.waveguide.posterior import sample_posterior
from torchbow.fitting.waveguide.steady_notes import (
    FRAME_RATE,
    HOP,
    PAPER_FRAMES,
    Note,
    NoteSimulator,
    band_shares,
    find_notes,
    mfcc_slopes,
    with_tails_mended,
)
from torchbow.music.units import power_to_db
from torchbow.pitch.one_voice import PitchTrack, track_pitch
from torchbow.synth.violin.body import INSTRUMENTS
from torchbow.synth.waveguide.base import TYPICAL_RMS, Waveguide
from torchbow.synth.waveguide.fit import WAVEGUIDE_RATE, WaveguideFit, make_waveguide, matching_gain_db

_STEPS, _DRAWS = 7, 400
_FOLLOW = 12  # frames to either side
_LOWEST_HZ, _HIGHEST_HZ = 55, 2200  # that both instruments play
_FLAT_TUNING = 0.9  # of the violin's lowest string, down to which a note is still a violin's
_SILENT_DB = -200
_EDGE_FRAMES = 3  # at a note's ends, whose timbre is not followed
_TIMBRE_RIDGE, _MOST_DRIFT_DB = 2e-4, 12
_REACH_DB, _STEADY_DB, _MISS_DB = 13, 1, 6  # from the defaults' level; that count as no change; that get a warning
_REST_FRAMES, _REST_DB = 5, 40  # from a pitch, beyond which the fit is turned down by so much


class Take(NamedTuple):
    """A recording at the waveguides' rate, its notes, and the instrument that is to play them."""

    audio: Tensor
    track: PitchTrack
    loudness_db: Tensor
    notes: list[Note]
    body: str
    instrument: Waveguide
    name: str
    sample_rate: int  # of the recording as it was given
    length: int
    gain_db: float | None  # of all notes, where breath or bow is to match their levels

    def longest(self) -> Note:
        if not self.notes:
            raise ValueError("no steady note was found; use a recording of one that lasts 0.1 s or more")
        return max(self.notes, key=lambda note: note.stop - note.start)


def prepare_take(audio: Samples, sample_rate: int, name: str, absolute_level: bool = False) -> Take:
    given = as_recording(audio)
    audio = resample(given.detach().float() - given.mean(), sample_rate, WAVEGUIDE_RATE)
    track = track_pitch(audio, WAVEGUIDE_RATE, lowest_hz=_LOWEST_HZ, highest_hz=_HIGHEST_HZ)
    loudness = loudness_of(audio, WAVEGUIDE_RATE)
    track = with_tails_mended(audio, track, loudness)
    notes = find_notes(audio, track, loudness)
    lowest = min((float(note.f0_hz.median()) for note in notes), default=440)
    body = "violin" if lowest > _FLAT_TUNING * INSTRUMENTS["violin"].lowest_hz else "cello"
    instrument = make_waveguide(name, body).to(audio.device)
    gain_db = _common_gain_db(instrument, notes) if absolute_level else None
    notes = [x.scaled(TYPICAL_RMS / x.steady.std() if gain_db is None else 10 ** (-gain_db / 20)) for x in notes]
    return Take(audio, track, loudness, notes, body, instrument, name, sample_rate, len(given), gain_db)


def _common_gain_db(instrument: Waveguide, notes: list[Note]) -> float:
    """Zero, unless the loudest note lies beyond anything that the instrument plays."""
    if not notes:
        return 0.0
    loudest = max(notes, key=lambda note: float(note.steady.std()))
    name, control = next(iter(instrument.controls.items()))
    usual = NoteSimulator(instrument, loudest, 0, PAPER_FRAMES)(**{name: loudest.f0_hz.new_full((1,), control.default)})
    gain_db = float(power_to_db(loudest.steady.var() / usual.var()))
    if abs(gain_db) < _REACH_DB:
        return 0.0
    warn(f"no breath or bow reaches the recording's level, so all its notes share one gain of {gain_db:.0f} dB")
    return gain_db


@functools.cache
def _encoder(name: str, body: str) -> Encoder:
    return shipped_encoder(name).with_body_of(make_waveguide(name, body))


def _fitted(take: Take, space: SearchSpace, steps: int, seed: int) -> Callable[[Note], Found]:
    """Each note starts from the shipped encoder's guess, if the instrument has one."""
    encoder = copy.deepcopy(_encoder(take.name, take.body)).to(take.audio.device) if take.name in SHIPPED else None
    is_absolute = take.gain_db is not None

    @torch.no_grad()
    def fit(note: Note) -> Found:
        level_db = power_to_db(note.steady.var()).expand_as(note.f0_hz) if is_absolute else None
        guessed = encoder.controls(note.steady, note.f0_hz, level_db) if encoder else {}
        guess = space.raw({name: control.median() for name, control in guessed.items()}).to(note.steady)
        return fit_note(take.instrument, note, space, steps, seed, guess, is_absolute)

    return fit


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
    absolute_level: bool = False,
    progress: Progress | None = None,
) -> WaveguideFit:
    """Fit each note's steady part by its MFCCs, and let the pitch, the level and the equaliser follow the recording.

    The distance and the grid are those of Terasawa, Berger and Smith (2005).

    Args:
        audio: A note or a phrase, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        instrument: ``"clarinet"``, or ``"bowed"``, which takes a cello's body for notes below the violin's.
        method: ``"grid"`` is the paper's search over two controls.
        free: The controls that the gradient method fits, if not all. The others keep their defaults.
        distance: What the grid compares: the MFCCs' ``"mean"``, their ``"deviation"``, or ``"both"``.
        steps: The most steps of descent for each note.
        seed: Which noise the fit is made with, and plays.
        absolute_level: Match the loudness by breath or bow, as the paper does, and not by a gain. Only then can the
            bow's speed be found.
        progress: Told the fraction that is done.

    Returns:
        The controls, which also play a score or another recording.

    Example:
        >>> import torch
        >>> from torchbow import fitting, synth
        >>> note = synth.Clarinet(44100)(torch.full((50,), 220.0), pressure=0.8)
        >>> fit = fitting.fit_waveguide(note, 44100, free=["pressure"], absolute_level=True, steps=2)
        >>> round(fit.controls["pressure"].median().item(), 1)
        0.8
    """
    take = prepare_take(audio, sample_rate, instrument, absolute_level)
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
    space = SearchSpace(take.instrument, free)
    if method == "grid":
        found = [search_grid(take.instrument, x, seed).best(distance) for x in with_progress(take.notes, progress)]
    else:
        fit_one = _fitted(take, space, steps, seed)
        found = [fit_one(note).controls for note in with_progress(take.notes, progress)]
    if all((controls["even_db"] == NONE_DB).all() for controls in found if "even_db" in controls):
        found = [{name: x for name, x in controls.items() if name != "even_db"} for controls in found]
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
    if take.gain_db is not None:
        fit = fit.with_controls(**_following_drive(fit, take, owner))
    if space.equaliser in fit.controls:
        inside = (frames >= starts[owner] + _EDGE_FRAMES) & (frames < stops[owner] - _EDGE_FRAMES)
        drift = _following_timbre(fit, take, inside, owner)
        if take.gain_db is not None:
            drift = drift - (drift * band_shares(fit.controls["f0_hz"])).sum(-1, keepdim=True)
        fit = fit.with_controls(**{space.equaliser: fit.controls[space.equaliser] + drift})
    resting = ~windows(take.track.voiced, _REST_FRAMES).any(-1)
    gains_db = matching_gain_db(take.loudness_db, _played(fit, take))
    if take.gain_db is not None:
        _check_reached(gains_db - take.gain_db, take.notes)
        return fit.with_controls(level_db=torch.full_like(gains_db, take.gain_db).masked_fill(resting, _SILENT_DB / 2))
    return fit.with_controls(level_db=gains_db - _REST_DB * resting)


def _played(fit: WaveguideFit, take: Take) -> Tensor:
    return replace(fit, sample_rate=WAVEGUIDE_RATE, length=len(take.audio))._played_on(take.instrument)


def _following_drive(fit: WaveguideFit, take: Take, owner: Tensor) -> dict[str, Tensor]:
    """Breath or bow follow the loudness wherever it leaves that of the note's steady part."""
    assert take.gain_db is not None
    steady_db = torch.stack([power_to_db(note.steady.var()) for note in take.notes]) + take.gain_db
    change_db = torch.nn.functional.softshrink(take.loudness_db[: len(owner)] - steady_db[owner], _STEADY_DB)
    return take.instrument._driven(fit.controls, change_db)


def _check_reached(misses_db: Tensor, notes: list[Note]) -> None:
    misses = [abs(float(misses_db[note.start : note.stop].median())) for note in notes]
    if max(misses) > _MISS_DB:
        count = sum(miss > _MISS_DB for miss in misses)
        warn(f"breath or bow misses the level of {count} of {len(notes)} notes, by up to {max(misses):.0f} dB")


def _following_timbre(fit: WaveguideFit, take: Take, inside: Tensor, owner: Tensor) -> Tensor:
    """The change of the equaliser that follows the MFCCs through each note, over about a quarter of a second."""
    mfcc = MFCC(WAVEGUIDE_RATE, hop=1 / (3 * FRAME_RATE)).to(take.audio.device)

    def each_frame(audio: Tensor) -> Tensor:
        return windows(mfcc(audio).T, 1).mean(-1).T[::3, 1:]

    frames = torch.arange(len(owner)).clamp(max=len(take.audio) // HOP)
    wanted, own = (in_chunks(each_frame, x, HOP, margin=3)[frames] for x in (take.audio, _played(fit, take)))
    weights = (windows(inside, _FOLLOW) & (windows(owner, _FOLLOW) == owner[:, None])).float()
    totals = torch.einsum("ctw,tw->tc", windows((wanted - own).T, _FOLLOW), weights)
    errors = totals / (weights.sum(-1, keepdim=True) + 1)
    slopes = mfcc_slopes(mfcc)[:, 1:]
    normal = slopes @ slopes.T + _TIMBRE_RIDGE * torch.eye(len(slopes)).to(slopes)
    return torch.linalg.solve(normal, slopes @ errors.T).T.clamp(-_MOST_DRIFT_DB, _MOST_DRIFT_DB)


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
    absolute_level: bool = False,
) -> dict[str, Tensor]:
    """How sure a waveguide's controls are, for a recording's longest note.

    Args:
        audio: The recording, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        instrument: ``"clarinet"`` or ``"bowed"``.
        free: The controls that are unknown, if not all.
        draws: How many are drawn.
        seed: Which are drawn.
        absolute_level: As in :func:`fit_waveguide`.

    Returns:
        Draws ``(draws, ...)`` of each control by name, on the CPU. Their quantiles are credible intervals.

    Example:
        >>> import torch
        >>> from torchbow import fitting, synth
        >>> note = synth.Clarinet(44100)(torch.full((50,), 220.0), pressure=0.8)
        >>> fitting.waveguide_posterior(note, 44100, free=["pressure"], draws=20)["pressure"].shape
        torch.Size([20])
    """
    return posterior_of(prepare_take(audio, sample_rate, instrument, absolute_level), free, draws, seed)


def posterior_of(take: Take, free: Collection[str] | None, draws: int = _DRAWS, seed: int = 0) -> dict[str, Tensor]:
    space, note = SearchSpace(take.instrument, free), take.longest()
    fitted = _fitted(take, space, _STEPS, seed)(note)
    raw = sample_posterior(take.instrument, note, space, fitted, draws, seed, take.gain_db is not None)
    return space.controls(raw.float())
