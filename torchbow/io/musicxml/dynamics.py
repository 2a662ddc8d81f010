"""From a part's dynamic marks and hairpins to a velocity for each of its chords."""

import re
from bisect import bisect_right

import numpy as np

from torchbow.io.musicxml.printed import Direction
from torchbow.music.notation import Dynamic

_SOFT = {"pppppp": 3, "ppppp": 5, "pppp": 10, "ppp": 16, "pp": 33, "p": 49, "mp": 64}
_LEVELS = _SOFT | {"mf": 80, "f": 96, "ff": 112, "fff": 126, "ffff": 127, "fffff": 127, "ffffff": 127}
_SUDDEN = re.compile(r"(?:s?f+z?|rfz?)(p*)")  # sf, fz, rfz, fp and their kin: one loud chord, and perhaps a new level
_UNMARKED, _STEP = 80, 16
_SOON = 2.0  # beats after a hairpin within which a mark is its goal
_LONGEST_SWELL = 16.0  # beats of a "cresc." that no mark ends
_INSTANT = 1e-4


def written_dynamics(directions: list[Direction]) -> list[Dynamic]:
    """The marks and hairpins among directions that are sorted, and timed from the first printed bar."""
    levels = [mark.start for mark in directions if mark.kind in ("level", "swell")]
    found: list[Dynamic] = []
    wedges: dict[float, Direction] = {}
    for mark in directions:
        if mark.kind == "level" and mark.text:
            found.append(Dynamic(mark.text, mark.start, mark.start))
        elif mark.kind == "swell":
            later = bisect_right(levels, mark.start)
            found.append(Dynamic(mark.text, mark.start, min([*levels[later : later + 1], mark.start + _LONGEST_SWELL])))
        elif mark.kind == "wedge" and mark.text in ("crescendo", "diminuendo", "stop"):
            begun = wedges.pop(mark.value, None)
            if begun and mark.start > begun.start:
                found.append(Dynamic(begun.text, begun.start, mark.start))
            if mark.text != "stop":
                wedges[mark.value] = mark
    return sorted(dict.fromkeys(found), key=lambda dynamic: dynamic.beat)


def velocities_at(beats: list[float], directions: list[Direction], dynamics: list[Dynamic]) -> list[int]:
    levels: dict[float, float] = {}
    accents: dict[float, float] = {}
    for mark in directions:
        if mark.kind != "level":
            continue
        if mark.text not in _LEVELS and (sudden := _SUDDEN.fullmatch(mark.text)):
            accents[round(mark.start, 6)] = mark.value or _LEVELS["f" if mark.text.startswith("fp") else "ff"]
            level: float | None = _LEVELS.get(sudden[1])
        else:
            level = mark.value or _LEVELS.get(mark.text)
        if level:
            levels[mark.start] = level
    hairpins = [dynamic for dynamic in dynamics if dynamic.end_beat > dynamic.beat]
    knots = np.array(_knots(levels, hairpins))
    curve = np.interp(np.array(beats) + _INSTANT / 100, knots[:, 0], knots[:, 1])
    return [round(accents.get(round(beat, 6), level)) for beat, level in zip(beats, curve.tolist())]


def _knots(levels: dict[float, float], hairpins: list[Dynamic]) -> list[tuple[float, float]]:
    """A hairpin leads to the mark that follows it, if that lies in its direction, and else one step further."""
    begun = {hairpin.beat: hairpin for hairpin in hairpins}
    changes = sorted({*levels, *begun})
    knots, level = [(-1.0, float(_UNMARKED))], float(_UNMARKED)
    for beat, following in zip(changes, [*changes[1:], np.inf]):
        knots.append((beat - _INSTANT, level))
        level = levels.get(beat, level)
        knots.append((beat, level))
        if hairpin := begun.get(beat):
            end = min(hairpin.end_beat, following)
            sign = 1 if hairpin.text == "crescendo" else -1
            goals = [levels[following]] if following in levels and following <= end + _SOON else []
            stepped = min(max(level + sign * _STEP, _LEVELS["ppp"]), 127)
            level = goals[0] if goals and sign * (goals[0] - level) > 0 else stepped
            knots.append((max(end - 2 * _INSTANT, beat), level))
    return knots
