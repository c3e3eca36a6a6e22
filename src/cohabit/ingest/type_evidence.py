"""What reading has shown about an input. Machines that each read a part of it pool this.

It only grows. So when a round of pooling adds nothing, and no machine has to read again, all have
read their parts as one machine would have read the whole.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import pyarrow as pa


@dataclass(frozen=True)
class ColumnEvidence:
    """What is ruled out for one column. Readings go by their place among its candidates."""

    struck: frozenset[int] = frozenset()
    rivals_refuted: frozenset[int] = frozenset()
    has_values: bool = False

    def __or__(self, other: "ColumnEvidence") -> "ColumnEvidence":
        return ColumnEvidence(
            self.struck | other.struck,
            self.rivals_refuted | other.rivals_refuted,
            self.has_values or other.has_values,
        )


@dataclass
class TypeEvidence:
    """All that reading has ruled out so far, for an input's columns and JSON fields."""

    columns: dict[str, ColumnEvidence] = field(default_factory=dict)
    kept_whole: set[str] = field(default_factory=set)
    """The JSON fields that are stored as text."""
    json_types: set[tuple[str, pa.DataType]] = field(default_factory=set)
    twins: set[str] = field(default_factory=set)
    made_text: set[str] = field(default_factory=set)
    """The table's columns that a value of another type has made text."""


def pooled(parts: Iterable[TypeEvidence]) -> TypeEvidence:
    whole = TypeEvidence()
    for part in parts:
        for name, column in part.columns.items():
            whole.columns[name] = whole.columns.get(name, ColumnEvidence()) | column
        whole.kept_whole |= part.kept_whole
        whole.json_types |= part.json_types
        whole.twins |= part.twins
        whole.made_text |= part.made_text
    return whole
