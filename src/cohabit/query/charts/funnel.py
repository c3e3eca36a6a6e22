"""A funnel as one bar for each step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common.markup import Markup, tag
from cohabit.common.units import format_chance
from cohabit.query.charts import elements, terminal
from cohabit.query.charts.breakdown import largest
from cohabit.query.charts.interface import Chart
from cohabit.query.charts.labels import duration, label, left_out

_GROUPS_IN_TEXT, _GROUPS_IN_HTML = 6, 24
_NUMBERS = ("keys", "conversion", "drop", "median time")
_MEANING = "Conversion and median time count from the first step. The drop is from the step before."
_EMPTY = "Nobody entered this funnel."
_LEAST_FOR_ONE_LINE = 36
_WIDEST_BAR = 60


class _Step(NamedTuple):
    """One step of a funnel, with the formatted numbers that `_NUMBERS` names."""

    name: str
    conversion: float
    numbers: tuple[str, ...]


_Funnels = list[tuple[str | None, list[_Step]]]


@dataclass(frozen=True)
class FunnelChart(Chart):
    """A bar chart of a funnel for each breakdown value, scaled so that step 1 is a whole bar."""

    by: tuple[str, ...]

    def text(self, rows: pa.Table, width: int, *, colour: bool) -> str | None:
        if width < terminal.NARROWEST:
            return None
        funnels, notes = self._funnels(rows, _GROUPS_IN_TEXT)
        body = _lines(funnels, width, colour) if funnels else []
        return terminal.screen(label(self.title), body, notes, width, colour)

    def fragment(self, rows: pa.Table) -> str:
        funnels, notes = self._funnels(rows, _GROUPS_IN_HTML)
        return elements.figure(label(self.title), (_section(*each) for each in funnels), notes)

    def _funnels(self, rows: pa.Table, most: int) -> tuple[_Funnels, list[str]]:
        firsts = np.flatnonzero(rows["step"].to_numpy() == 1)
        groups, others = largest(rows, self.by, firsts, "keys", most)
        if not rows["keys"].to_numpy().any():
            return [], [_EMPTY]
        notes = [_MEANING, *left_out((others, "smaller breakdown value"))]
        return [(group.heading, _steps(group.rows)) for group in groups], notes


def _steps(rows: pa.Table) -> list[_Step]:
    steps, before = [], 0
    for row in rows.to_pylist():
        keys, conversion = row["keys"], row["conversion"]
        drop = format_chance((before - keys) / before if before else None)
        numbers = (f"{keys:,}", format_chance(conversion), drop, duration(row["median_time"]))
        steps.append(_Step(f"{row['step']}. {label(row['label'])}", conversion or 0, numbers))
        before = keys
    return steps


def _lines(funnels: _Funnels, width: int, colour: bool) -> list[str]:
    """Draw the funnels as lines of text, with the columns aligned across all of them."""
    every = [step for _, steps in funnels for step in steps]
    header, *numbers = terminal.aligned([_NUMBERS, *(step.numbers for step in every)])
    numbers_of = dict(zip(every, numbers, strict=True))
    room = width - len(header) - 4
    name_width = min(max(terminal.width_of(step.name) for step in every), room * 2 // 3)
    bar_width = min(room - name_width, _WIDEST_BAR)

    def lines_of(step: _Step) -> list[str]:
        if room < _LEAST_FOR_ONE_LINE:
            return _stacked(step, width, colour)
        bar = terminal.bar(step.conversion, bar_width, colour)
        return [f"{terminal.padded(step.name, name_width)}  {bar}  {numbers_of[step]}"]

    lines = []
    for heading, steps in funnels:
        if room < _LEAST_FOR_ONE_LINE:
            top = terminal.fitted(heading or "", width)
        else:
            top = f"{terminal.padded(heading or '', name_width + 2 + bar_width)}  {header}"
        lines += ["", terminal.styled(top, terminal.BOLD, colour)] if top else [""]
        lines += [line for step in steps for line in lines_of(step)]
    return lines[1:]


def _stacked(step: _Step, width: int, colour: bool) -> list[str]:
    """Draw a step for a narrow terminal, with its name, bar and numbers below one another."""
    keys, conversion, drop, time = step.numbers
    named = [("", keys), ("", conversion), ("drop ", drop), ("median ", time)]
    facts = terminal.filled((f"{name}{value} " for name, value in named if value != "-"), width - 2)
    below = [terminal.bar(step.conversion, width - 3, colour), *facts]
    return [terminal.fitted(step.name, width), *(f"   {line}" for line in below)]


def _section(heading: str | None, steps: list[_Step]) -> Markup:
    header = tag("div", tag("div"), *(tag("span", name) for name in _NUMBERS), class_="head")
    rows = (
        tag(
            "div",
            tag("div", tag("code", step.name), elements.bar(step.conversion)),
            *(tag("span", number) for number in step.numbers),
            class_="step",
        )
        for step in steps
    )
    return tag("section", tag("h3", heading) if heading else "", header, *rows, class_="funnel")
