"""The chart of paths."""

from dataclasses import dataclass

import pyarrow as pa

from cohabit.common.markup import tag
from cohabit.query.charts.interface import Chart


@dataclass(frozen=True)
class PathsChart(Chart):
    """Only the title, so far."""

    ends_aligned: bool

    def text(self, rows: pa.Table, width: int, *, colour: bool) -> str | None:
        return None

    def fragment(self, rows: pa.Table) -> str:
        return tag("h2", self.title)
