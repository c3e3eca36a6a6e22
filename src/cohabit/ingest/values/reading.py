"""One way to read a column of text."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common.column_types import only

Parse = Callable[[pa.Array], pa.Array]

COUNTS, HOURS = "counts since 1970", "dates with hours"
OPPOSITES = {
    one: other
    for pair in (("day-first", "month-first"), (".", ","), (COUNTS, HOURS))
    for one, other in (pair, pair[::-1])
}
"""The spellings that the same text can have, each with the other. Tables store these names."""


@dataclass(frozen=True, eq=False)
class Rival:
    """Another meaning that the same text can have. The data must rule it out, or the user."""

    parse: Parse
    question: str
    hint: str


@dataclass(frozen=True, eq=False)
class Reading:
    """A type, and how to parse text as it. A value that does not fit becomes null."""

    kind: str
    """What each value is, as a message would say it: "an integer"."""
    parse: Parse
    """Gives a null for each value that it cannot read exactly."""
    rival: Rival | None = None
    remark: str | None = None
    """What the user is told if a column is read this way."""
    spelling: str | None = None
    """Which of `OPPOSITES` it takes the text for, where the data has to show that."""
    outline: re.Pattern[str] | None = None
    """Matches the start of every value that `parse` reads, and is far cheaper on a few values."""


TEXT = Reading("text", lambda text: text)


def matching(text: pa.Array, pattern: str) -> pa.Array:
    """Replace with nulls the values that do not match a pattern as a whole."""
    return only(text, pc.match_substring_regex(text, f"^(?:{pattern})$"))


def learned(known: Collection[str], found: Collection[str], *, replaces: bool) -> tuple[str, ...]:
    """Add a load's spellings to its table's. Only a replacement outweighs earlier input."""
    outdated = {OPPOSITES[each] for each in found} if replaces else set()
    return tuple(sorted({*known} - outdated | {*found}))
