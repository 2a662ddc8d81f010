"""Takes of one piece side by side: a table of their bars, and a page that says what changed."""

import math
from collections.abc import Iterator
from html import escape
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from torchbow.io.text import write_table
from torchbow.report.lesson.bars import BarFacts, Place
from torchbow.report.lesson.facts import typical
from torchbow.report.markup import asset, audible, cards, figure_cell, table, write_page

_COLOURS = "#0077bb", "#ee7733", "#009988", "#cc3311", "#aa3377", "#555555"
_LEFT, _WIDTH, _TOP, _HEIGHT, _FOOT = 56, 1130, 26, 96, 22
_BAR_LABELS = 30  # at most, under one chart
_BEYOND_CHANCE = 3.0  # noticeable steps, for a measure of single notes in one bar; fewer over more bars
_MOST_CHANGES = 4  # that are named for one take, beside those of the whole


class Take(NamedTuple):
    """``player`` is the audio element with its sound."""

    name: str
    bars: dict[Place, BarFacts]
    player: str


class _Aspect(NamedTuple):
    """A column of :class:`BarFacts`. A change is worth a word from ``noticeable`` on, and ``words`` are down and up."""

    column: str
    title: str
    form: str
    noticeable: float
    words: tuple[str, str]
    of_single_notes: bool = True

    def of(self, bar: BarFacts) -> float:
        return getattr(bar, self.column)

    def change(self, before: float, after: float) -> float:
        """In noticeable steps. Tempo is heard as a ratio."""
        difference = math.log(after / before) if self.column == "bpm" else after - before
        return 0.0 if math.isnan(difference) else difference / self.noticeable


_ASPECTS = (
    _Aspect("bpm", "Tempo", "{:.0f} bpm", 0.05, ("slower", "faster"), of_single_notes=False),
    _Aspect("dynamics", "Dynamics", "{:+z.1f} dB", 2.0, ("softer", "louder"), of_single_notes=False),
    _Aspect("articulation", "Articulation", "{:.0%}", 0.1, ("more detached", "more legato")),
    _Aspect("intonation", "Intonation", "±{:.0f} cents", 4.0, ("better in tune", "less in tune")),
    _Aspect("vibrato_depth", "Vibrato", "±{:.0f} cents", 5.0, ("less vibrato", "more vibrato")),
    _Aspect("unevenness", "Unevenness", "{:.1f} dB", 0.6, ("more even strokes", "less even strokes")),
)
_HELP = """<h2>Bar by bar</h2><p class="help">Click a point to hear that bar of that take. <b>Dynamics</b> are against
each take's own middle, since recordings have no absolute level. <b>Articulation</b> is the share of each stroke that
sounds, and <b>unevenness</b> is how far like strokes differ.</p>"""


def write_comparison(folder: Path, title: str, takes: list[Take]) -> None:
    """Write bars.csv and report.html. Changes are from the first take."""
    order = _in_order(takes)
    rows = [(take.name, *take.bars[place]) for place in order for take in takes if place in take.bars]
    names = "take", *BarFacts._fields
    write_table(folder / "bars.csv", {name: [row[k] for row in rows] for k, name in enumerate(names)})
    players = "".join(f"<label>{_name(k, take)}{take.player}</label>" for k, take in enumerate(takes))
    write_page(folder / "report.html", title, f'<div class="takes">{players}</div>', _sections(takes, order))


def _in_order(takes: list[Take]) -> list[Place]:
    """The bars of all takes, each after the one that it follows in its own take."""
    order: list[Place] = []
    for take in sorted(takes, key=lambda take: -len(take.bars)):
        after = None
        for place in take.bars:
            if place not in order:
                order.insert(sum(other < place for other in order) if after is None else after + 1, place)
            after = order.index(place)
    return order


def _name(number: int, take: Take) -> str:
    return f'<b style="color:{_COLOURS[number % len(_COLOURS)]}">{escape(take.name)}</b>'


def _sections(takes: list[Take], order: list[Place]) -> Iterator[str]:
    for number, take in enumerate(takes[1:], 1):
        title = f"What changed from {_name(0, takes[0])} to {_name(number, take)}"
        shared = [(bar, take.bars[place]) for place, bar in takes[0].bars.items() if place in take.bars]
        nothing = "Nothing that a listener would notice." if shared else "They have no bar in common."
        yield cards(title, _changes(shared, number)) or f"<h2>{title}</h2><p>{nothing}</p>"
    yield table("The takes", ["", *(_name(k, take) for k, take in enumerate(takes)), ""], _summary(takes))
    charts = "".join(_chart(aspect, takes, order) for aspect in _ASPECTS)
    yield f'{_HELP}<div class="lanes">{charts}</div><script>{asset("takes.js")}</script>'


def _dynamic_range(take: Take) -> float:
    levels = [bar.dynamics for bar in take.bars.values() if not math.isnan(bar.dynamics)]
    return max(levels) - min(levels) if levels else math.nan


def _summary(takes: list[Take]) -> Iterator[str]:
    def row(title: str, values: list[float], form: str) -> str:
        return f"<tr><td>{title}</td>{''.join(figure_cell(value, form) for value in values)}<td></td></tr>"

    yield row("Bars played", [len(take.bars) for take in takes], "{}")
    yield row("Wrong notes", [sum(bar.wrong_notes for bar in take.bars.values()) for take in takes], "{}")
    for aspect in _ASPECTS:
        if aspect.column == "dynamics":
            yield row("Softest bar to loudest", list(map(_dynamic_range, takes)), "{:.0f} dB")
        else:
            yield row(aspect.title, [typical(list(map(aspect.of, take.bars.values()))) for take in takes], aspect.form)


def _changes(pairs: list[tuple[BarFacts, BarFacts]], number: int) -> Iterator[str]:
    """First what changed throughout, and then the bars that changed most beyond that."""

    def item(where: str, aspect: _Aspect, bars: list[tuple[BarFacts, BarFacts]]) -> str:
        before, after = (typical(list(map(aspect.of, side))) for side in zip(*bars))
        figures = f"{aspect.title}: {aspect.form.format(before)}, then {aspect.form.format(after)}"
        hearing = audible(bars[0][1].onset, bars[-1][1].offset)
        heading = f"{where}: {aspect.words[after > before]}"
        return f'<li data-take="{number}"{hearing}><b>{heading}</b><span>{figures}.</span></li>'

    if not pairs:
        return
    wrong_before, wrong_after = (sum(bar.wrong_notes for bar in side) for side in zip(*pairs))
    if wrong_before != wrong_after:
        word = "More" if wrong_after > wrong_before else "Fewer"
        yield f"<li><b>{word} wrong notes</b><span>{wrong_before}, then {wrong_after}.</span></li>"
    local = []
    for aspect in _ASPECTS:
        overall = aspect.change(*(typical(list(map(aspect.of, side))) for side in zip(*pairs)))
        if abs(overall) >= 1:
            yield item("Throughout", aspect, pairs)
        steps = [aspect.change(*map(aspect.of, pair)) for pair in pairs]
        beyond = [step - overall if abs(step) >= 1 and step * (step - overall) > 0 else 0 for step in steps]
        for side, run in groupby(zip(beyond, pairs), lambda entry: (entry[0] >= 1) - (entry[0] <= -1)):
            sizes, bars = zip(*run)
            weight = abs(fmean(sizes)) * math.sqrt(len(bars)) / (_BEYOND_CHANCE if aspect.of_single_notes else 1)
            if side and weight >= 1:
                local.append((weight, item(_label(bars), aspect, list(bars))))
    yield from (text for _, text in sorted(local, reverse=True)[:_MOST_CHANGES])


def _label(pairs: tuple[tuple[BarFacts, BarFacts], ...]) -> str:
    first, last = pairs[0][0], pairs[-1][0]
    text = f"Bar {first.bar}" if first.bar == last.bar else f"Bars {first.bar}–{last.bar}"
    return text + ", repeat" * (first.time > 1)


def _chart(aspect: _Aspect, takes: list[Take], order: list[Place]) -> str:
    values = [value for take in takes for bar in take.bars.values() if not math.isnan(value := aspect.of(bar))]
    if not values:
        return ""
    low, high = min(values), max(max(values), min(values) + 1e-6)
    xs = {place: _LEFT + 40 + (_WIDTH - 50) * k / max(len(order) - 1, 1) for k, place in enumerate(order)}

    def y(value: float) -> float:
        return _TOP + _HEIGHT * (high - value) / (high - low)

    parts = [f'<text class="name" y="{_TOP - 12}">{aspect.title}</text>']
    for value in (low, high):
        parts.append(f'<path class="grid" d="M{_LEFT + 30} {y(value):.1f}H{_LEFT + _WIDTH}"/>')
        parts.append(f'<text class="end" x="{_LEFT + 26}" y="{y(value) + 4:.1f}">{aspect.form.format(value)}</text>')
    numbers = {place: bar.bar for take in takes for place, bar in take.bars.items()}
    for place in order[:: math.ceil(len(order) / _BAR_LABELS)]:
        parts.append(f'<text class="middle" x="{xs[place]:.1f}" y="{_TOP + _HEIGHT + 17}">{numbers[place]}</text>')
    for number, take in enumerate(takes):
        colour, path, pen = _COLOURS[number % len(_COLOURS)], "", "M"
        for place in order:
            if place not in take.bars or math.isnan(value := aspect.of(bar := take.bars[place])):
                pen = "M"
                continue
            path, pen = f"{path}{pen}{xs[place]:.1f} {y(value):.1f}", "L"
            parts.append(
                f'<circle data-take="{number}"{audible(bar.onset, bar.offset)} cx="{xs[place]:.1f}" '
                f'cy="{y(value):.1f}" r="3.5" fill="{colour}"><title>Bar {bar.bar}: {aspect.form.format(value)}</title>'
                "</circle>"
            )
        parts.append(f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="1.5" pointer-events="none"/>')
    return f'<svg viewBox="0 0 {_LEFT + _WIDTH + 14} {_TOP + _HEIGHT + _FOOT}">{"".join(parts)}</svg>'
