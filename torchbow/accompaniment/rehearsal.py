"""What earlier takes of a soloist teach: their tempo, their breaths, and where they are free."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray

from torchbow.accompaniment.plan import Plan, sorted_cues
from torchbow.alignment.symbolic import match_notes
from torchbow.music.notes import Notes, Score, chord_numbers

_PLAN_WEIGHT = 0.5  # the plan counts as so many takes
_SHARED_SPREAD = 1.25  # from a mean absolute difference to a deviation
_BREATH, _LEAST_BREATH = 1.6, 0.35  # a gap of so many times the plan's, and so many seconds more, is waited for


def chord_times(solo: Score, take: Notes) -> ndarray:
    """When each of the soloist's chords was played in a take; NaN where it was not."""
    if len(take) == len(solo) and torch.equal(take.pitches, solo.notes.pitches):  # as from an alignment
        onsets = take.onsets
    else:
        take = take[take.onsets.isfinite()]
        take = take[take.order()]
        partners = match_notes(take, solo)
        onsets = take.onsets[partners].where(partners >= 0, torch.nan)
    chords = chord_numbers(solo.notes.onsets).bincount().tolist()
    return torch.stack([chord.nanquantile(0.5) for chord in onsets.split(chords)]).numpy()


def rehearsed(plan: Plan, solo: Score, takes: Sequence[Notes]) -> Plan:
    """The plan, bent so that the soloist's chords lie as they did in the takes, except where the part leads."""
    planned = np.diff(plan.planned)
    gaps = np.diff(np.stack([chord_times(solo, take) for take in takes]))
    known = gaps > 0
    if not known.any():
        raise ValueError("the rehearsal has no two notes of the soloist's in a row; check the take and the part")
    gaps, counts = np.where(known, gaps, 0), known.sum(0)
    paces = gaps.sum(1) / (known @ planned).clip(1e-9)
    pace = paces[known.any(1)].mean()
    gaps *= (pace / paces.clip(1e-9))[:, None]  # the tempo of the day is found anew in each performance
    expected = (gaps.sum(0) + _PLAN_WEIGHT * pace * planned) / (counts + _PLAN_WEIGHT)
    following = 1 - plan.independence[1:]
    steps = following * expected + (1 - following) * planned

    spread = _SHARED_SPREAD * (known * np.abs(gaps - expected)).sum(0)
    freedom = np.r_[plan.freedom[0], (spread + _PLAN_WEIGHT * plan.freedom[1:]) / (counts + _PLAN_WEIGHT)]
    held = expected > np.maximum(_BREATH * pace * planned, pace * planned + _LEAST_BREATH)
    written = np.isin(np.arange(len(plan.beats)), plan.beats.searchsorted(np.array(solo.fermatas) - 1e-6))
    awaited = written | np.r_[plan.awaited[0], np.where(counts > 0, held, plan.awaited[1:])]

    outer = pace * following.mean() + 1 - following.mean()
    knots = outer * plan.planned[0] + np.r_[0, steps.cumsum()]

    def bent(times: ndarray) -> ndarray:
        beyond = times - times.clip(plan.planned[0], plan.planned[-1])
        return np.interp(times, plan.planned, knots) + outer * beyond

    times, values = (bent(np.array(column, float)) for column in zip(*((cue.planned, cue.value) for cue in plan.cues)))
    cues = [
        cue._replace(planned=time, value=value if cue.kind == "beat" else cue.value)
        for cue, time, value in zip(plan.cues, times.tolist(), values.tolist())
    ]
    return Plan(sorted_cues(cues), bent(plan.beat_times), plan.beats, knots, freedom, awaited, plan.independence)
