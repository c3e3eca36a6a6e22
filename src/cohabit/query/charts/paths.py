"""Paths as a ranked list, and in HTML as a flow diagram too."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common.markup import Markup, tag
from cohabit.common.units import counted, format_chance
from cohabit.query.charts import elements, terminal
from cohabit.query.charts.breakdown import largest
from cohabit.query.charts.flows import Path, flows
from cohabit.query.charts.interface import Chart
from cohabit.query.charts.labels import label, left_out, texts
from cohabit.query.charts.sankey import sankey

_LISTED, _DRAWN = 20, 5000
_GROUPS_IN_TEXT, _GROUPS_IN_HTML = 4, 6
_LINES_OF_A_PATH = 3
_LONGEST_VALUE = 60
_EMPTY = "No session has such a path."
_ALL = "A CSV or Parquet output has every row."

_Groups = list[tuple[str | None, list[Path]]]


@dataclass(frozen=True)
class PathsChart(Chart):
    """A chart of the most frequent paths.

    With `ends_aligned`, all paths end in one value, and the diagram lines them up there.
    """

    ends_aligned: bool
    by: tuple[str, ...] = ()

    @property
    def most_rows(self) -> int | None:
        return None if self.by else _DRAWN

    def text(self, rows: pa.Table, width: int, *, colour: bool) -> str | None:
        if width < terminal.NARROWEST:
            return None
        groups, notes = self._groups(rows, _GROUPS_IN_TEXT)
        lines: list[str] = []
        for heading, paths in groups:
            paths = paths[: _LISTED // 2 if heading else _LISTED]
            if (listed := _list(paths, width, colour)) is None:
                return None
            coverage = _coverage("The list", paths)
            if heading is None:
                lines, notes = ["", *listed], [coverage]
                continue
            top = terminal.styled(terminal.fitted(heading, width), terminal.BOLD, colour)
            lines += ["", top, *listed, *terminal.wrapped([coverage], width)]
        return terminal.screen(label(self.title), lines[1:], notes, width, colour)

    def fragment(self, rows: pa.Table) -> str:
        groups, notes = self._groups(rows, _GROUPS_IN_HTML)
        body = (part for heading, paths in groups for part in self._section(heading, paths))
        return elements.figure(label(self.title), body, notes)

    def _groups(self, rows: pa.Table, most: int) -> tuple[_Groups, list[str]]:
        firsts = np.flatnonzero(rows["rank"].to_numpy() == 1)
        totals = pc.divide(rows["sessions"], rows["share"])
        groups, others = largest(rows.append_column("", totals), self.by, firsts, "", most)
        notes = left_out((others, "smaller breakdown value")) if groups else [_EMPTY]
        return [(group.heading, _paths(group.rows[:_DRAWN])) for group in groups], notes

    def _section(self, heading: str | None, paths: list[Path]) -> list[Markup]:
        summed = flows(paths, self.ends_aligned)
        side = "earlier" if self.ends_aligned else "later"
        notes = [
            "Percentages in the diagram are of the sessions that it covers.",
            _coverage("The diagram", paths),
            *left_out((summed.positions_left_out, f"{side} step")),
        ]
        return [
            *([tag("h3", heading)] if heading else []),
            elements.scrolling(sankey(summed, self.ends_aligned)),
            *(tag("p", note) for note in notes),
            tag("h3", "The most frequent paths"),
            _table(paths[:_LISTED]),
            tag("p", _coverage("The list", paths[:_LISTED])),
        ]


def _list(paths: list[Path], width: int, colour: bool) -> list[str] | None:
    """Draw paths as lines of text, or return None if there is too little room."""
    cells = [(f"{path.sessions:,}", format_chance(path.share)) for path in paths]
    header, *numbers = terminal.aligned([("sessions", "share"), *cells])
    bar_width = min(width // 10, 12)
    margin = len(header) + bar_width + 3
    if width - margin < 12:
        return None
    lines = [terminal.styled(f"{header:<{margin}}path", terminal.BOLD, colour)]
    for path, figures in zip(paths, numbers, strict=True):
        bar = terminal.bar(path.sessions / paths[0].sessions, bar_width, colour)
        first, *more = _path_lines(path, width - margin)
        lines += [f"{figures}  {bar} {first}", *(" " * margin + line for line in more)]
    return lines


def _paths(rows: pa.Table) -> list[Path]:
    values = (text or "" for text in texts(pc.list_flatten(rows["path"])))
    columns = (pc.list_value_length(rows["path"]), rows["sessions"], rows["share"])
    return [
        Path(list(islice(values, length)), sessions, share)
        for length, sessions, share in zip(*(each.to_pylist() for each in columns), strict=True)
    ]


def _coverage(subject: str, shown: list[Path]) -> str:
    """Say how many of all sessions the shown paths cover.

    The total number of paths is not known here, but that of sessions follows from a share.
    """
    sessions = sum(path.sessions for path in shown)
    total = round(shown[0].sessions / shown[0].share)
    if sessions >= total:
        return f"{subject} covers all of the {counted(total, 'session')} with a path."
    return (
        f"{subject} covers {format_chance(sessions / total)} of the {counted(total, 'session')}"
        f" with a path. It has the top {counted(len(shown), 'path')}, and leaves out"
        f" {counted(total - sessions, 'session')} on rarer ones. {_ALL}"
    )


def _path_lines(path: Path, width: int) -> list[str]:
    """Wrap a path to `width`, and leave out its middle if it needs too many lines."""
    names = [terminal.fitted(label(v), min(width - 2, _LONGEST_VALUE)) for v in path.values]
    kept, shown = len(names), names
    while True:
        lines = terminal.filled([shown[0], *(f"→ {name}" for name in shown[1:])], width)
        if len(lines) <= _LINES_OF_A_PATH:
            return lines
        kept = min(kept, len(names) - 1) - 1
        shown = [*names[: kept - kept // 2], f"({len(names) - kept} more)", *names[-(kept // 2) :]]


def _table(paths: list[Path]) -> Markup:
    rows = [tag("tr", *(tag("th", name) for name in ("sessions", "share", "", "path")))]
    for path in paths:
        names = map(label, path.values)
        first, *later = (tag("bdi", terminal.fitted(n, _LONGEST_VALUE), title=n) for n in names)
        cells = (
            f"{path.sessions:,}",
            format_chance(path.share),
            elements.bar(path.sessions / paths[0].sessions),
            tag("div", first, *(part for value in later for part in (" → ", value))),
        )
        rows.append(tag("tr", *(tag("td", cell) for cell in cells)))
    return tag("table", *rows, class_="paths")
