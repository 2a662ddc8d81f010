"""Where the movements of a whole work begin."""

import re
from itertools import pairwise

from torchbow.io.musicxml.printed import Signs


def bar_numbers(signs: list[Signs]) -> list[int]:
    """A label such as "X1" is no number: that bar counts with the one before."""
    numbers = [0]
    for bar in signs:
        digits = re.match(r"\d{1,9}", bar.label)
        numbers.append(int(digits[0]) if digits else numbers[-1])
    return numbers[1:]


def find_movements(signs: list[Signs]) -> list[range]:
    """They begin where the numbering does. If it runs through, they begin after a final bar line.

    A trio or a coda belongs to the movement before it, however it is set off.
    """
    numbers = bar_numbers(signs)
    restarts = [k for k in range(1, len(signs)) if _restarts(signs, numbers, k)]
    after_finals = [k + 1 for k, bar in enumerate(signs[:-1]) if bar.final and not bar.times]
    movements: list[range] = []
    wanting: set[str] = set()  # the signs of the last movement that no jump has used
    for first, stop in pairwise([0, *(restarts or after_finals), len(signs)]):
        own = {name for bar in signs[first:stop] for name in (*bar.heard, *bar.seen)}
        if movements and _continues(signs[first], own, wanting):
            first = movements.pop().start
        movements.append(range(first, stop))
        wanting = set() if own & {"dacapo", "dalsegno"} else own
    return movements


def _restarts(signs: list[Signs], numbers: list[int], k: int) -> bool:
    if numbers[k] > 1 or numbers[k] >= numbers[k - 1]:
        return numbers[k] == numbers[k - 1] == 1 and signs[k - 1].final and signs[k].label == "1"
    return all(later <= 2 for later in numbers[k + 1 : k + 2])  # else it is one unnumbered bar within a movement


def _continues(first: Signs, own: set[str], wanting: set[str]) -> bool:
    """Whether a stretch of bars with the signs ``own`` goes on with the movement before it."""
    if first.trio or "coda" in first.heard or "coda" in first.seen:
        return True
    if "dalsegno" in own:
        return "segno" in wanting - own
    return "dacapo" in own and not own & {"fine", "tocoda"} and bool(wanting & {"fine", "tocoda", "coda"})
