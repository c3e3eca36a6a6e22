"""Retention as a shaded triangle, with a row for each cohort and a column for each period."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cohabit.common.markup import Markup, tag
from cohabit.common.units import counted, format_chance
from cohabit.query.charts import elements, terminal
from cohabit.query.charts.breakdown import largest
from cohabit.query.charts.interface import Chart
from cohabit.query.charts.labels import label, left_out, texts
from cohabit.query.charts.shading import Shading

_EMPTY = "There are no cohorts."
_CELL_WIDTH = 6
_SHADES = " ░▒▓█"
# Black or white on ever deeper blues. Both colours are set, so that any theme shows them alike.
_COLOURS = [
    terminal.FAINT,
    *(f"38;5;16;48;5;{blue}" for blue in (195, 153, 117, 75)),
    *(f"38;5;231;48;5;{blue}" for blue in (26, 19)),
]


class _Limits(NamedTuple):
    """The most groups, cohorts and periods that a chart shows."""

    groups: int
    cohorts: int
    periods: int


class _Cohort(NamedTuple):
    """One row of a triangle. Its lists begin with period 0."""

    name: str
    size: int
    keys: list[int]
    shares: list[float]


_Triangles = list[tuple[str | None, list[_Cohort]]]


@dataclass(frozen=True)
class RetentionChart(Chart):
    """Shows the latest cohorts of the largest breakdown values, all shaded on one scale."""

    by: tuple[str, ...]
    period: str

    def text(self, rows: pa.Table, width: int, *, colour: bool) -> str | None:
        sizes = f"{rows['cohort_keys'].to_numpy().max(initial=0):,}"
        margin = len("2000-01-01  ") + max(len(sizes), len("keys")) + 1
        periods = (width - margin) // _CELL_WIDTH
        if width < terminal.NARROWEST or periods < 1:
            return None
        triangles, notes = self._triangles(rows, _Limits(4, 12 if self.by else 31, periods))
        shading, lines = _shading(triangles), []
        for heading, cohorts in triangles:
            numbers = "".join(f"{number:>{_CELL_WIDTH - 1}} " for number in _periods(cohorts))
            header = f"{'cohort':<10}{'keys':>{margin - 11}} {numbers}"
            tops = [terminal.fitted(heading, width), header] if heading else [header]
            lines += ["", *(terminal.styled(top, terminal.BOLD, colour) for top in tops)]
            for cohort in cohorts:
                cells = "".join(_cell(share, shading, colour) for share in cohort.shares)
                lines.append(
                    f"{terminal.padded(cohort.name, 10)}{cohort.size:>{margin - 11},} {cells}"
                )
        return terminal.screen(label(self.title), lines[1:], notes, width, colour)

    def fragment(self, rows: pa.Table) -> str:
        triangles, notes = self._triangles(rows, _Limits(12, 31 if self.by else 60, 60))
        shading = _shading(triangles)
        sections = (self._section(heading, cohorts, shading) for heading, cohorts in triangles)
        return elements.figure(label(self.title), sections, notes)

    def _triangles(self, rows: pa.Table, most: _Limits) -> tuple[_Triangles, list[str]]:
        groups, others = largest(rows, self.by, _firsts(rows), "cohort_keys", most.groups)
        if not groups:
            return [], [_EMPTY]
        triangles, earlier, periods = [], 0, 0
        for group in groups:
            bounds = [*_firsts(group.rows).tolist(), group.rows.num_rows]
            latest = range(len(bounds) - 1)[-most.cohorts :]
            cohorts = [group.rows[bounds[at] : bounds[at + 1]] for at in latest]
            triangles.append((group.heading, [self._cohort(c[: most.periods]) for c in cohorts]))
            earlier += latest.start
            periods = max(periods, int(np.diff(bounds).max()))
        shown = max(len(_periods(cohorts)) for _, cohorts in triangles)
        omissions = left_out(
            (others, "smaller breakdown value"),
            (earlier, "earlier cohort"),
            (periods - shown, f"later {self.period}"),
        )
        meaning = f"Columns are {self.period}s since a cohort began. Cells are shares of its keys."
        return triangles, [meaning, *omissions]

    def _cohort(self, rows: pa.Table) -> _Cohort:
        name = label(texts(rows["cohort"][:1])[0])
        if self.period == "month":
            name = name.removesuffix("-01")
        size = rows["cohort_keys"][0].as_py()
        return _Cohort(name, size, rows["keys"].to_pylist(), rows["share"].to_pylist())

    def _section(self, heading: str | None, cohorts: list[_Cohort], shading: Shading) -> Markup:
        first, *later = _periods(cohorts)
        names = ("cohort", "keys", f"{self.period} {first}", *later)
        rows = [tag("tr", *(tag("th", name) for name in names))]
        for cohort in cohorts:
            cells = (
                tag(
                    "td",
                    _percent(share),
                    title=f"{self.period} {at}: {keys:,} of {counted(cohort.size, 'key')},"
                    f" {format_chance(share)}",
                    style=f"background:rgba(47,125,225,{0.75 * shading.depth(share):.3f})",
                )
                for at, (keys, share) in enumerate(zip(cohort.keys, cohort.shares, strict=True))
            )
            rows.append(tag("tr", tag("th", cohort.name), tag("th", f"{cohort.size:,}"), *cells))
        table = elements.scrolling(tag("table", *rows, class_="cohorts"))
        return tag("section", tag("h3", heading) if heading else "", table)


def _firsts(rows: pa.Table) -> NDArray[np.intp]:
    return np.flatnonzero(rows["period"].to_numpy() == 0)


def _periods(cohorts: list[_Cohort]) -> range:
    return range(max(len(cohort.shares) for cohort in cohorts))


def _shading(triangles: _Triangles) -> Shading:
    """Fit a shading to the shares after period 0, which at mostly 100% would make them all pale."""
    return Shading.of(s for _, cohorts in triangles for each in cohorts for s in each.shares[1:])


def _cell(share: float, shading: Shading, colour: bool) -> str:
    number, depth = _percent(share).rjust(_CELL_WIDTH - 1), shading.depth(share)
    if colour:
        return terminal.styled(f"{number} ", _COLOURS[math.ceil(depth * (len(_COLOURS) - 1))], True)
    return number + _SHADES[math.ceil(depth * (len(_SHADES) - 1))]


def _percent(share: float) -> str:
    """Format a share in four characters or fewer, and never round it to 0% or 100%."""
    if share in (0, 1):
        return f"{share:.0%}"
    if share < 0.001:
        return "<.1%"
    return f"{share:.1%}" if share < 0.0995 else f"{min(share, 0.99):.0%}"
