"""The chart of funnel."""

from dataclasses import dataclass

import pyarrow as pa

from cohabit.common.markup import tag
from cohabit.query.charts.interface import Chart


@dataclass(frozen=True)
class FunnelChart(Chart):
    """Only the title, so far."""

    by: str | None

    def text(self, rows: pa.Table, width: int, *, colour: bool) -> str | None:
        return None

    def fragment(self, rows: pa.Table) -> str:
        return tag("h2", self.title)
