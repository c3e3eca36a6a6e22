"""What a format's reader hands on: some rows, and the way back to where they stood."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import pyarrow as pa

OTHER_LINES = (
    "--log-format takes the log_format or LogFormat line of a server's configuration,"
    " and --pattern a regular expression with named groups"
)


class RowOrigin(NamedTuple):
    """The line and the text that a row had in its file, for messages."""

    line: int
    """The line of a text file, or the row of any other input; from 1."""
    text: str


class BadRow(NamedTuple):
    """A row that cannot be loaded, and why."""

    origin: RowOrigin
    reason: str
    hint: str | None = None
    """What to do about a value that does not fit. The reason shows that value."""
    advice: str | None = None
    """What to do about a line that cannot be divided into fields."""


class Literal(Enum):
    """What the format itself says about a column that it delivers as text."""

    ANY = auto()
    STRING = auto()
    """No number or boolean, though it may be a time: JSON has no type for those."""
    FRACTION = auto()
    TEXT = auto()
    """Text, in a format that has types."""


@dataclass
class Chunk:
    """Some consecutive rows of one input. Its `untyped` columns are still text."""

    table: pa.Table
    origins: Callable[[Sequence[int]], list[RowOrigin]]
    """The origins of some rows of `table`, in ascending order. Only messages need them."""
    input_bytes: float
    """How much of the input this stands for, to show progress."""
    untyped: dict[str, Literal] = field(default_factory=dict)
    """The text columns whose type is still to be found."""
    bad_rows: list[BadRow] = field(default_factory=list)
    source: str = ""
    unit: str = "line"
    points_may_group: bool = False
    """Whether it looks to come from where 1.234 is over a thousand, as semicolons do."""
    may_retype: bool = False
    """Whether a value that does not fit the table's column makes that column text."""

    @property
    def nbytes(self) -> int:
        return int(self.table.get_total_buffer_size())

    def where(self, origin: RowOrigin) -> str:
        return f"{self.source}, {self.unit} {origin.line}"


Job = Callable[[], Iterator[Chunk]]
"""A part of the reading that can run on any thread."""


class Ending(Enum):
    """What the last line of a file is, when no line end follows it."""

    COMPLETE = auto()
    PLAUSIBLE = auto()
    CUT = auto()


def all_untyped(table: pa.Table) -> dict[str, Literal]:
    return dict.fromkeys(table.column_names, Literal.ANY)
