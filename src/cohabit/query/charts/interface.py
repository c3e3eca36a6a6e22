"""The base class of charts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import pyarrow as pa

from cohabit.common.markup import Markup, document
from cohabit.query.charts.labels import label

# A fragment takes its colours from what surrounds it, so a page has to supply them.
_PAGE_STYLE = Markup(
    ":root { color-scheme: light dark; } body { margin: 0 auto; padding: 16px; max-width: 1280px; }"
)


@dataclass(frozen=True)
class Chart(ABC):
    """A picture of a result. It depends on the rows alone, and shows users' text only as text."""

    title: str

    @property
    def most_rows(self) -> int | None:
        """How many leading rows the chart needs. None means all of them."""
        return None

    @abstractmethod
    def text(self, rows: pa.Table, width: int, *, colour: bool) -> str | None:
        """Draw lines of at most `width` columns, or return None to show the ordinary table."""

    @abstractmethod
    def fragment(self, rows: pa.Table) -> str:
        """Draw the chart as HTML for a notebook, with styles that apply to nothing outside it."""

    def page(self, rows: pa.Table) -> str:
        return document(label(self.title), _PAGE_STYLE, Markup(self.fragment(rows)))
