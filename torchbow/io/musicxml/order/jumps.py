"""The order of a movement's bars under da capo, dal segno, coda and fine."""

from bisect import bisect_left, bisect_right

from torchbow.io.musicxml.order.repeats import Complaint, check_length, with_repeats
from torchbow.io.musicxml.printed import Signs

_NEAR = 1  # bars between words and the <sound> that they go with


class _Signposts:
    """The bars that carry each kind of sign: by ``<sound>``, and by words or symbols where no sound is near."""

    def __init__(self, signs: list[Signs]) -> None:
        self.signs = signs
        self.jumps = self._bars("dacapo", "dalsegno")
        self.segnos = self._bars("segno")
        self.fines = self._bars("fine")
        self.exits = self._bars("tocoda")
        self.codas = self._bars("coda")
        self.trios = [k for k, bar in enumerate(signs) if bar.trio and k]

    def _bars(self, *names: str) -> list[int]:
        heard = {k for k, bar in enumerate(self.signs) if not bar.heard.keys().isdisjoint(names)}
        seen = {k for k, bar in enumerate(self.signs) if not bar.seen.keys().isdisjoint(names)}
        return sorted(heard | {k for k in seen if heard.isdisjoint(range(k - _NEAR, k + _NEAR + 1))})

    def _named(self, bars: list[int], kind: str, name: str | None) -> list[int]:
        return [k for k in bars if self.signs[k].heard.get(kind) == name] or bars

    def target(self, jump: int) -> int | None:
        bar = self.signs[jump]
        if "dacapo" in bar.heard or ("dalsegno" not in bar.heard and "dacapo" in bar.seen):
            return self._head(jump)
        return max(self._named(_within(self.segnos, 0, jump), "segno", bar.heard.get("dalsegno")), default=None)

    def _head(self, jump: int) -> int:
        """Where a da capo goes. A minuet keeps one metre, which shows its start in a work without movement marks."""
        trios = _within(self.trios, 0, jump)
        latest = min([*_within(self.fines, 0, jump)[-1:], trios[-1] - 1]) if trios else 0
        return next((k for k in range(latest, 0, -1) if self.signs[k].new_metre), 0)

    def way_on(self, target: int, jump: int, complain: Complaint) -> tuple[int, int | None]:
        """The last bar that is played again, and the coda that follows it, if one does."""
        bar = self.signs[jump]
        words = bar.seen.get("dacapo", "") + bar.seen.get("dalsegno", "")
        next_jump = min(_within(self.jumps, jump + 1, len(self.signs)), default=len(self.signs))
        codas = _within(self.codas, jump + 1, next_jump)
        exits = _within(self.exits, target, jump) or _within(self.codas, target, jump - 1)
        fines = _within(self.fines, target, jump)
        ends_at_fine = fines and "fine" in words
        has_coda = codas or ("coda" in words and next_jump > jump + 1)
        if exits and has_coda and not ends_at_fine:
            leave = self._named(exits, "tocoda", self.signs[codas[0]].heard.get("coda") if codas else None)[0]
            if not codas:
                complain(bar, "there is no coda to go to, so the music goes on after this bar")
            return leave, min(self._named(codas, "coda", self.signs[leave].heard.get("tocoda")), default=None)
        ends = fines or [trio - 1 for trio in _within(self.trios, target + 1, jump)]
        promised = ("fine" in words and not _within(self.fines, jump, next_jump)) or ("coda" in words and not codas)
        if promised and not ends:
            complain(bar, "the sign at which this jump should end is missing, so it is played up to here again")
        return min(ends, default=self._before_first_ending(jump)), None

    def _before_first_ending(self, jump: int) -> int:
        """A jump out of a first ending leads to the second. Any other is played up to its own bar again."""
        if not any(bar.ending for bar in self.signs[jump + 1 : jump + 2]):
            return jump
        return next((k - 1 for k in range(jump, -1, -1) if self.signs[k].ending), jump)


def _within(bars: list[int], first: int, last: int) -> list[int]:
    return bars[bisect_left(bars, first) : bisect_right(bars, last)]


def order_of_bars(signs: list[Signs], complain: Complaint) -> list[int]:
    """Indices of a movement's bars as they are played. A jump is made on the last pass through its bar."""
    first_time, posts = with_repeats(signs, complain), _Signposts(signs)
    if not posts.jumps:
        return first_time
    again = with_repeats(signs, lambda *_: None, after_jump=True)
    last_pass = {bar: place for place, bar in enumerate(first_time)}
    played: list[int] = []
    place = 0
    for jump in sorted(posts.jumps, key=last_pass.__getitem__):
        target = posts.target(jump)
        if target is None:
            complain(signs[jump], "there is no segno to go back to, so the jump is left out")
        elif last_pass[jump] >= place:
            last, coda = posts.way_on(target, jump, complain)
            played += first_time[place : last_pass[jump] + 1] + [bar for bar in again if target <= bar <= last]
            place = last_pass[jump] + 1 if coda is None else first_time.index(coda)
            check_length(len(played))
    return played + first_time[place:]
