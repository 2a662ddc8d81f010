"""The order of a movement's bars under its repeat signs and endings."""

from collections.abc import Callable
from typing import NamedTuple

from torchbow.io.musicxml.printed import Signs
from torchbow.music.metre import MOST_BARS

Complaint = Callable[[Signs, str], None]
_LONGEST_ENDING = 32  # bars in which a bracket that is drawn short must find its repeat sign


class _Ending(NamedTuple):
    """A bracket after which the music goes back."""

    numbers: tuple[int, ...]
    bars: range


def check_length(bars: int) -> None:
    if bars > MOST_BARS:
        raise ValueError(f"would unfold to over the limit of {MOST_BARS:,} bars; check its repeats")


def with_repeats(signs: list[Signs], complain: Complaint, *, after_jump: bool = False) -> list[int]:
    """Indices of bars. After a jump, repeats are left out and last endings taken."""
    played: list[int] = []
    opened: list[tuple[int, int]] = []  # each open repeat's bar, and its place in what is played
    fresh = index = 0  # where in what is played a repeat without an opening sign begins
    while index < len(signs):
        if signs[index].opens:
            opened.append((index, len(played)))
        if endings := _endings(signs, index, complain):
            turns, index = _turns(signs, endings), endings[-1].bars.stop
        else:
            played.append(index)
            check_length(signs[index].times)
            turns, index = [range(0)] * (signs[index].times - 1), index + 1
        if endings or signs[index - 1].times:
            body = played[opened.pop()[1] if opened else fresh :]
            if after_jump and not signs[index - 1].after_jump:
                played += next((ending.bars for ending in endings if _is_left_from(signs, ending)), ())
            else:
                check_length(len(played) + sum(len(turn) + len(body) for turn in turns))
                played += [bar for turn in turns for bar in (*turn, *body)]
        if endings or signs[index - 1].times or signs[index - 1].final:
            fresh = len(played)
    for bar, _ in opened:
        complain(signs[bar], "the repeat that opens here never closes, so it is played once")
    return played


def _endings(signs: list[Signs], first: int, complain: Complaint) -> list[_Ending]:
    """The brackets that follow one another from ``first`` and lead back. The last one, which leads on, is not here."""
    endings: list[_Ending] = []
    while first < len(signs) and signs[first].ending and not (endings and signs[first].opens):
        if not endings and 1 not in signs[first].ending:
            break
        stop = _ending_stop(signs, first, drawn_only=bool(endings))
        if stop is None:
            break
        if not signs[stop - 1].times:
            complain(signs[stop - 1], "this ending has no repeat sign, and is played as if it had")
        endings.append(_Ending(signs[first].ending, range(first, stop)))
        first = stop
    return endings


def _ending_stop(signs: list[Signs], first: int, *, drawn_only: bool) -> int | None:
    """The bar after a bracket, if it leads back. A last bracket's repeat sign must be under the bracket itself."""
    drawn = True
    for index in range(first, min(first + _LONGEST_ENDING, len(signs))):
        bar, following = signs[index], signs[index + 1 : index + 2]
        next_bracket = bool(following) and min(following[0].ending, default=0) > 1
        if index > first and (bar.opens or bar.ending):
            return None
        if bar.times:
            return index + 1 if next_bracket or not drawn_only or (drawn and bar.ending_stops) else None
        if next_bracket:
            return None if {"dacapo", "dalsegno"} & {*bar.heard, *bar.seen} else index + 1
        drawn &= not bar.ending_stops
    return None


def _turns(signs: list[Signs], endings: list[_Ending]) -> list[range]:
    """The ending that is played before each return."""
    turns = sorted(((number, k) for k, ending in enumerate(endings) for number in ending.numbers))
    missing = signs[endings[0].bars[-1]].times - 1 - len(turns)
    check_length(missing)
    return [endings[0].bars] * missing + [endings[k].bars for _, k in turns]


def _is_left_from(signs: list[Signs], ending: _Ending) -> bool:
    return any({"fine", "tocoda"} & {*signs[bar].heard, *signs[bar].seen} for bar in ending.bars)
