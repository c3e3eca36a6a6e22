"""Paths as a ranked list, and in HTML as a flow diagram too."""

from dataclasses import dataclass
from itertools import islice
from typing import ClassVar

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common.markup import Markup, tag
from cohabit.common.units import counted, format_chance
from cohabit.query.charts import elements, terminal
from cohabit.query.charts.flows import Path, flows
from cohabit.query.charts.interface import Chart
from cohabit.query.charts.labels import label, left_out, texts
from cohabit.query.charts.sankey import sankey

_LISTED = 20
_LINES_OF_A_PATH = 3
_LONGEST_VALUE = 60
_EMPTY = "No session has such a path."
_ALL = "A CSV or Parquet output has every row."


@dataclass(frozen=True)
class PathsChart(Chart):
    """A chart of the most frequent paths.

    With `ends_aligned`, all paths end in one value, and the diagram lines them up there.
    """

    ends_aligned: bool
    most_rows: ClassVar[int | None] = 5000

    def text(self, rows: pa.Table, width: int, *, colour: bool) -> str | None:
        paths = _paths(rows[:_LISTED])
        if width < terminal.NARROWEST:
            return None
        if not paths:
            return terminal.screen(label(self.title), [], [_EMPTY], width, colour)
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
        notes = [_coverage("The list", paths)]
        return terminal.screen(label(self.title), lines, notes, width, colour)

    def fragment(self, rows: pa.Table) -> str:
        if not (paths := _paths(rows)):
            return elements.figure(label(self.title), [], [_EMPTY])
        summed = flows(paths, self.ends_aligned)
        side = "earlier" if self.ends_aligned else "later"
        notes = [
            "Percentages in the diagram are of the sessions that it covers.",
            _coverage("The diagram", paths),
            *left_out((summed.positions_left_out, f"{side} step")),
        ]
        body = [
            elements.scrolling(sankey(summed, self.ends_aligned)),
            *(tag("p", note) for note in notes),
            tag("h3", "The most frequent paths"),
            _table(paths[:_LISTED]),
        ]
        return elements.figure(label(self.title), body, [_coverage("The list", paths[:_LISTED])])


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
