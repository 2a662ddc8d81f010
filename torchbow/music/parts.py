"""Choosing among the parts of a piece."""

from dataclasses import replace
from typing import Any

import torch

from torchbow.music.notation import Notation
from torchbow.music.notes import NO_BEND, Notes, Score


def chosen_part(parts: list[Score], part: str | int | None, how: str = "--part") -> Score:
    """The part of that name or number from 1, or ``"all"``, with the rest as its ``others``."""
    if not any(map(len, parts)):
        raise ValueError("has no pitched notes; name another score")
    wanted = str(part).casefold()
    chosen = [k for k in range(len(parts)) if wanted in ("all", str(k + 1))]
    chosen = chosen or [k for k, score in enumerate(parts) if score.name.casefold() == wanted]
    if part is None and len(parts) == 1:
        chosen = [0]
    if not chosen:
        listed = ", ".join(f"{k + 1} ({score.name!r}, {len(score)} notes)" for k, score in enumerate(parts))
        problem = "has several parts" if part is None else f"has no part {part!r}"
        raise ValueError(f"{problem}; choose with {how} from {listed}, or all")
    score = merged([parts[k] for k in chosen])
    if not len(score):
        raise ValueError(f"has no notes for part {part!r} in that movement; choose another")
    others = tuple(merged([other]) for k, other in enumerate(parts) if k not in chosen and len(other))
    return replace(score, others=others)


def _columns(tables: list[Any]) -> list[torch.Tensor]:
    return [torch.cat(column) for column in zip(*(vars(table).values() for table in tables))]


def merged(parts: list[Score]) -> Score:
    def curves(each: list[tuple[torch.Tensor, ...]]) -> tuple[torch.Tensor, ...]:
        filled = (own or [NO_BEND] * len(part) for part, own in zip(parts, each))
        return tuple(curve for own in filled for curve in own) if any(each) else ()

    def term(name: str) -> torch.Tensor:
        return torch.cat([part.terms.get(name, torch.full((len(part),), torch.nan)) for part in parts])

    controlled, programs = {name for part in parts for name in part.controllers}, {part.program for part in parts}
    score = Score(
        Notes(*_columns([part.notes for part in parts])),
        torch.cat([part.beats for part in parts]),
        torch.cat([part.end_beats for part in parts]),
        tuple(sorted({beat for part in parts for beat in part.fermatas})),
        name=", ".join(part.name for part in parts),
        notation=parts[0].notation and Notation(*_columns([part.notation for part in parts])),
        bars=parts[0].bars,
        dynamics=tuple(sorted(dict.fromkeys(mark for part in parts for mark in part.dynamics), key=lambda m: m.beat)),
        bends=curves([part.bends for part in parts]),
        pedal=tuple(sorted({move for part in parts for move in part.pedal})),
        sostenuto=tuple(sorted({move for part in parts for move in part.sostenuto})),
        program=programs.pop() if len(programs) == 1 else None,
        terms={name: term(name) for part in parts for name in part.terms},
        controllers={name: curves([part.controllers.get(name, ()) for part in parts]) for name in sorted(controlled)},
        unplayed=tuple(dict.fromkeys(mark for part in parts for mark in part.unplayed)),
        engraved=parts[0].engraved,
    )
    return score[score.notes.order()]
