"""The columns of a join's result: their names, where they come from, and filters on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa

from cohabit.common import names
from cohabit.common.names import Names
from cohabit.errors import UsageError
from cohabit.tables.read.snapshot import Snapshot

if TYPE_CHECKING:
    from cohabit.query.sql.trees.filters import Filter


class ColumnOrigin(NamedTuple):
    """Where a column of the result comes from. A key comes from whichever side has the row."""

    left: str | None
    right: str | None

    @property
    def taken(self) -> tuple[int, str]:
        """The first side that has the column, and the column's name there."""
        return (0, self.left) if self.left else (1, str(self.right))


def column_sources(
    left: Snapshot, right: Snapshot, keys: dict[str, str], how: str, suffix: str
) -> dict[str, ColumnOrigin]:
    sources = {name: ColumnOrigin(name, keys.get(name)) for name in left.schema.names}
    if how in ("semi", "anti"):
        return sources
    for own in right.schema.names:
        name = own
        if names.find(own, sources) and not suffix and own not in keys.values():
            raise UsageError(
                f"both tables have a column {names.show(own)}, so --suffix cannot be empty"
            )
        while names.find(name, sources) or (name != own and names.find(name, right.schema.names)):
            name += suffix or "_right"
        sources[name] = ColumnOrigin(None, own)
    return sources


def chosen_columns(
    columns: Names | None,
    sources: dict[str, ColumnOrigin],
    left: Snapshot,
    right: Snapshot,
    right_key: Sequence[str],
) -> list[str]:
    """Resolve the result's columns. The right table's copy of the key is only there if named."""
    if columns is None:
        return [name for name, s in sources.items() if s.left or s.right not in right_key]
    qualified = {
        names.fold(
            f"{left.record.name}.{s.left}" if s.left else f"{right.record.name}.{s.right}"
        ): name
        for name, s in reversed(sources.items())
    }
    given = names.split(columns, sources)
    if not given:
        raise UsageError("--columns names no column")
    plain = [names.find(name, sources) or qualified.get(names.fold(name), name) for name in given]
    return names.resolve_columns(plain, list(sources), "the join")


def checked_filter(option: str, condition: str | None, schema: pa.Schema) -> "Filter | None":
    if condition is None:
        return None
    from cohabit.query.sql.trees.filters import Filter

    return Filter.checked(option, condition, schema)
