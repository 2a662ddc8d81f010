"""Koizumi's three manners of playing, as settings of the player."""

from typing import NamedTuple

from torchbow.expression.rendering.player.terms import Terms


class Manner(NamedTuple):
    """dB are added, and the others are factors. ``held`` is the share of its length that a detached note sounds."""

    level_db: float = 0.0
    brightness_db: float = 0.0
    noisiness_db: float = 0.0
    attack: float = 1.0
    dip: float = 1.0
    vibrato_rate: float = 1.0
    vibrato_depth: float = 1.0
    held: float = 1.0

    def applied(self, terms: Terms) -> Terms:
        factors = {name: getattr(terms, name) * getattr(self, name) for name in Terms._fields if name in self._fields}
        return terms._replace(
            level=terms.level + self.level_db, brightness=terms.brightness + self.brightness_db, **factors
        )


MANNERS = {
    "dolce": Manner(-3, -1.5, -3, attack=1.8, dip=0.7, vibrato_rate=0.87, vibrato_depth=1.1),
    "marcato": Manner(1, 0.5, 2, attack=0.4, dip=1.5, vibrato_depth=0.8, held=0.8),
    "feroce": Manner(4, 2, 7, attack=0.3, dip=1.3, vibrato_rate=1.07, vibrato_depth=1.7, held=0.92),
}


def get_manner(name: str | None) -> Manner:
    if name is not None and name not in MANNERS:
        raise ValueError(f"no manner {name!r}: choose from {', '.join(MANNERS)}")
    return MANNERS[name] if name else Manner()
