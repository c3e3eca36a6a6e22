"""A funnel's trend as lines over time: one for each later step, or for each breakdown value."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.markup import Markup, tag
from cohabit.common.units import counted, format_chance
from cohabit.query.charts import elements, terminal
from cohabit.query.charts.breakdown import largest
from cohabit.query.charts.interface import Chart
from cohabit.query.charts.labels import label, left_out
from cohabit.query.charts.sankey import PALETTE

_LINES_IN_TEXT, _TEXT_ROWS, _WIDEST = 4, 5, 100
_WIDTH, _HEIGHT, _LEFT, _TOP = 880, 280, 64, 12
_MOST_DATES = 6
_EMPTY = "Nobody entered this funnel."
_DOTS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])
"""The bits of the dots in a character of Braille, which has four rows of two."""


class _Line(NamedTuple):
    """One step of one breakdown value, with a point for each period in which keys entered."""

    name: str
    days: list[int]
    keys: list[int]
    heights: list[float]


class _Plot(NamedTuple):
    """Some lines, and the ranges of their axes."""

    lines: list[_Line]
    first: int
    last: int
    top: float
    has_shares: bool
    """Whether the heights are conversions. A funnel of one step shows its keys instead."""

    def across(self, day: int) -> float:
        return (day - self.first) / (self.last - self.first) if self.last > self.first else 0.5

    def spelled(self, height: float) -> str:
        return format_chance(height) if self.has_shares else f"{height:,.0f}"


@dataclass(frozen=True)
class TrendChart(Chart):
    """A line chart of the conversion in each period."""

    by: tuple[str, ...]
    period: str

    def text(self, rows: pa.Table, width: int, *, colour: bool) -> str | None:
        if width < 2 * terminal.NARROWEST:
            return None
        plot, notes = self._plot(rows, _LINES_IN_TEXT)
        own = (_drawn(plot, line, width, colour) for line in plot.lines) if plot else ()
        body = [text for lines in own for text in ("", *lines)]
        return terminal.screen(label(self.title), body[1:], notes, width, colour)

    def fragment(self, rows: pa.Table) -> str:
        plot, notes = self._plot(rows, len(PALETTE))
        body = [_legend(plot), elements.scrolling(_svg(plot))] if plot else []
        return elements.figure(label(self.title), body, notes)

    def _plot(self, rows: pa.Table, most: int) -> tuple[_Plot | None, list[str]]:
        firsts = np.flatnonzero(rows["step"].to_numpy() == 1)
        groups, others = largest(rows, self.by, firsts, "keys", most)
        if not groups:
            return None, [_EMPTY]
        steps = rows.num_rows // len(firsts)
        later = range(min(2, steps), steps + 1)
        shown = later[-1:] if self.by else later[-most:]
        lines = [_line(each.rows, step, steps, each.heading) for each in groups for step in shown]
        top = _round_up(max(max(line.heights) for line in lines))
        first, last = min(line.days[0] for line in lines), max(line.days[-1] for line in lines)
        what = "reached the last step" if self.by else "reached its step"
        meaning = (
            f"A line has the share of each {self.period}'s keys that {what}."
            if steps > 1
            else f"A line has each {self.period}'s keys."
        )
        hidden = 0 if self.by else len(later) - len(shown)
        omissions = left_out((others, "smaller breakdown value"), (hidden, "earlier step"))
        return _Plot(lines, first, last, top, steps > 1), [meaning, *omissions]


def _line(rows: pa.Table, step: int, steps: int, heading: str | None) -> _Line:
    own = rows.take(arrays.arrow(np.arange(step - 1, rows.num_rows, steps)))
    name, keys = heading or f"{step}. {label(own['label'][0].as_py())}", own["keys"].to_pylist()
    heights = own["conversion"].to_pylist() if steps > 1 else keys
    return _Line(name, arrays.integers(own["start"]).tolist(), keys, heights)


def _round_up(height: float) -> float:
    """Return the least round number that is no less than `height`, for the top of the axis."""
    if height <= 0:
        return 1
    unit = 10.0 ** math.floor(math.log10(height))
    return next(n * unit for n in (1, 2, 4, 6, 8, 10) if n * unit >= height)


def _date(day: int) -> str:
    return str(np.datetime64(day, "D"))


def _drawn(plot: _Plot, line: _Line, width: int, colour: bool) -> list[str]:
    """Draw one line in Braille dots, with its name above and its first and last values below."""
    ticks = [plot.spelled(plot.top), *[""] * (_TEXT_ROWS - 2), plot.spelled(0)]
    margin = max(map(len, ticks))
    columns = min(width, _WIDEST) - margin - 2
    dots = np.zeros((4 * _TEXT_ROWS, 2 * columns), np.int64)
    places = [plot.across(day) * (2 * columns - 1) for day in line.days]
    xs = np.arange(round(places[0]), round(places[-1]) + 1)
    ys = np.rint((1 - np.interp(xs, places, line.heights) / plot.top) * (len(dots) - 1)).astype(int)
    for x, y, before in zip(xs, ys, [ys[0], *ys], strict=False):
        dots[min(y, before) : max(y, before) + 1, x] = 1
    codes = (dots.reshape(_TEXT_ROWS, 4, columns, 2) * _DOTS[:, None]).sum(axis=(1, 3))
    drawn = ("".join(chr(0x2800 + code) if code else " " for code in row) for row in codes)
    body = [
        f"{tick:>{margin}} {'┤' if tick else '│'}"
        + terminal.styled(row.rstrip(), terminal.BLUE, colour)
        for tick, row in zip(ticks, drawn, strict=True)
    ]
    first, last = _date(plot.first), _date(plot.last) if plot.last > plot.first else ""
    dates = f"{'':{margin + 2}}{first}{last:>{columns - len(first)}}"
    ends = dict.fromkeys(
        f"{plot.spelled(line.heights[n])} at {_date(line.days[n])}" for n in (0, -1)
    )
    name = terminal.styled(terminal.fitted(line.name, width), terminal.BOLD, colour)
    return [name, *terminal.wrapped([", and ".join(ends)], width), *body, dates]


def _legend(plot: _Plot) -> Markup:
    entries = (
        tag("span", tag("i", style=f"background:{colour}"), tag("bdi", line.name))
        for line, colour in zip(plot.lines, PALETTE, strict=False)
    )
    return tag("div", *entries, class_="lines")


def _svg(plot: _Plot) -> Markup:
    def at(day: int, height: float) -> tuple[float, float]:
        return _LEFT + plot.across(day) * _WIDTH, _TOP + (1 - height / plot.top) * _HEIGHT

    shapes = []
    for height in (plot.top * quarter / 4 for quarter in range(5)):
        if not plot.has_shares and height % 1:
            continue
        y = at(plot.first, height)[1]
        shapes.append(tag("line", x1=_LEFT, x2=_LEFT + _WIDTH, y1=y, y2=y, stroke="#8884"))
        shapes.append(tag("text", plot.spelled(height), x=_LEFT - 8, y=y + 4, text_anchor="end"))
    days = sorted({day for line in plot.lines for day in line.days})
    free = 0.0
    for day in days:
        if (x := at(day, 0)[0]) < free:
            continue
        free = x + _WIDTH / _MOST_DATES
        shapes.append(tag("text", _date(day), x=x, y=_TOP + _HEIGHT + 20, text_anchor="middle"))
    for line, colour in zip(plot.lines, PALETTE, strict=False):
        points = list(map(at, line.days, line.heights))
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
        shapes.append(tag("polyline", points=path, fill="none", stroke=colour, stroke_width=2))
        for (x, y), day, keys, height in zip(points, *line[1:], strict=True):
            hint = f"{line.name}, {_date(day)}: {plot.spelled(height)}, {counted(keys, 'key')}"
            shapes.append(tag("circle", tag("title", hint), cx=x, cy=y, r=3, fill=colour))
    width, height = _LEFT + _WIDTH + 48, _TOP + _HEIGHT + 28
    size = f"width:100%;min-width:{width * 0.7:.0f}px;max-width:{width}px"
    return tag("svg", *shapes, viewBox=f"0 0 {width} {height}", style=size, aria_label="The trend")
