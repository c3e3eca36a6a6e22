"""Computes the values of `--by` for some events, from their columns and from other tables."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import conform
from cohabit.common.compiled import Int32s, Int64s
from cohabit.common.key_kinds import kind_of, to_key
from cohabit.errors import UsageError
from cohabit.query.operators.groups import Groups, groups_of
from cohabit.query.operators.interface import Attributes, Events, without_nulls
from cohabit.query.operators.segments import Segments, batches_of, gathered, segments
from cohabit.query.operators.timeline import Codes, numbered, rows_with, write_by_row
from cohabit.tables.read.slices import HotKey

if TYPE_CHECKING:
    from cohabit.query.sql.trees.expressions import Projection


class Lookup(NamedTuple):
    """Some columns of another table, in the row whose key an event has."""

    table: str
    on: tuple[str, ...]
    """The columns of the events that hold the table's key."""
    schema: pa.Schema
    """The table's key, and then the columns."""

    def rows(self, runs: Sequence[pa.Table], keys: pa.Table) -> pa.Table:
        """Return the columns for each row of `keys`, with nulls where the table lacks that."""
        key, wanted = self.schema.names[: len(self.on)], self.schema.names[len(self.on) :]
        parts = batches_of([without_nulls(run, key) for run in runs])
        if not parts or not keys.num_rows:
            nulls = [pa.nulls(keys.num_rows, self.schema.field(name).type) for name in wanted]
            return pa.table(nulls, wanted)
        kinds = (str(kind_of(kind)) for kind in self.schema.types)
        probe = pa.record_batch(list(map(to_key, keys.columns, kinds)), key)
        lined_up = segments([probe, *(part.select(key) for part in parts)])
        numbers = np.repeat(lined_up.key_numbers, np.diff(lined_up.bounds))
        asked, owners = numbers[: len(probe)], numbers[len(probe) :]
        found = groups_of(
            arrays.concatenate([pa.Table.from_batches([part.select(wanted)]) for part in parts])
        )
        of_key = np.full(len(lined_up.key_bounds), -1, np.int32)
        of_key[owners] = found.numbers
        torn = owners[of_key.take(owners) != found.numbers]
        if len(torn) and len(torn := np.intersect1d(torn, asked)):
            shown = ", ".join(names.show(c[torn[0]].as_py()) for c in lined_up.keys.columns)
            raise UsageError(
                f"--by: table {names.show(self.table)} has several values of"
                f" {names.listing(wanted)} for the key {shown}",
                "keep one row for each key there, as `load --upsert` does",
            )
        own = of_key.take(asked)
        indices = arrays.arrow(own, None, own >= 0)
        values = map(arrays.contiguous, found.values.columns)
        return pa.table([pa.DictionaryArray.from_arrays(indices, each) for each in values], wanted)


class Origin(NamedTuple):
    """A column of the events, or of the table that is named."""

    table: str | None
    column: str


@dataclass(frozen=True)
class Breakdown:
    """The values by which keys are counted apart."""

    schema: pa.Schema
    items: "Sequence[str | Projection]"
    """The values, each as a name in `origins` or as expressions of those."""
    origins: Mapping[str, Origin]
    lookups: Sequence[Lookup]

    @property
    def columns(self) -> list[str]:
        """The columns of the events that the values depend on."""
        own = [origin.column for origin in self.origins.values() if origin.table is None]
        return list(dict.fromkeys([*own, *(name for each in self.lookups for name in each.on)]))

    def groups(self, events: pa.Table, attributes: Attributes) -> Groups:
        """Group events, which need only have the `columns`, by their values."""
        tables: dict[str | None, pa.Table] = {None: events}
        for lookup, runs in zip(self.lookups, attributes, strict=True):
            tables[lookup.table] = _by_row(partial(lookup.rows, runs), events.select(lookup.on))
        known = pa.table({name: tables[t][column] for name, (t, column) in self.origins.items()})
        columns = []
        for item in self.items:
            if isinstance(item, str):
                columns.append(known[item])
            else:
                columns += _by_row(item.of, known.select(item.inputs.names)).columns
        found = groups_of(pa.table(columns, self.schema.names))
        return found._replace(values=conform(found.values, self.schema))


@dataclass(frozen=True)
class Keyed:
    """Some keys' events in batches, lined up by key."""

    events: Events
    parts: list[pa.RecordBatch]
    attributes: Attributes
    segments: Segments

    @classmethod
    def of(cls, events: Events, runs: list[pa.Table], attributes: Attributes) -> "Keyed":
        parts = batches_of(runs)
        return cls(events, parts, attributes, segments([p.select(events.key) for p in parts]))

    @property
    def times(self) -> list[pa.Array]:
        return [part[self.events.time] for part in self.parts]

    def groups(self, rows: Int64s, keys: Int64s | None = None) -> Groups | None:
        """Group the events at `rows` by the breakdown, if any. Knowing their `keys` saves time."""
        if (by := self.events.by) is None:
            return None
        if keys is not None and is_of_key(self.events):
            return by.groups(gathered(self.segments.keys, keys), self.attributes)
        return by.groups(taken(self.parts, by.columns, rows), self.attributes)

    def groups_by_row(self, codes: Sequence[Codes], bit: int) -> tuple[pa.Table, Int32s]:
        """Return breakdown values, and by row the number of each event's whose code has `bit`."""
        by = self.events.by
        assert by is not None
        numbers = arrays.scratch_bytes(4 * sum(map(len, self.parts))).view(np.int32)
        is_plain = len(by.items) == 1 and isinstance(by.items[0], str) and not by.lookups
        columns = [part[by.columns[0]] for part in self.parts]
        if is_plain and all(pa.types.is_dictionary(column.type) for column in columns):
            values, own = numbered(columns, null=0)
            write_by_row(own, numbers)
            return pa.table([pa.concat_arrays([pa.nulls(1, values.type), values])], ["0"]), numbers
        rows = rows_with(bit, codes)
        found = by.groups(taken(self.parts, by.columns, rows), self.attributes)
        numbers[rows] = found.numbers
        return found.values, numbers


def is_of_key(events: Events) -> bool:
    """Return whether all of a key's events have the same breakdown values, if any."""
    return events.by is None or set(events.by.columns) <= set(events.key)


def hot_groups(events: Events, hot: HotKey, attributes: Attributes, row: int) -> Groups | None:
    """Return the breakdown values of a hot key's event. `row` counts through all stretches."""
    if events.by is None:
        return None
    row = 0 if is_of_key(events) else row
    for part in (part for runs in events.stretches(hot, Counter()) for part in batches_of(runs)):
        if row < len(part):
            break
        row -= len(part)
    return events.by.groups(taken([part], events.by.columns, np.array([row])), attributes)


def taken(parts: Sequence[pa.RecordBatch], columns: Sequence[str], rows: Int64s) -> pa.Table:
    """Take `rows` from batches as if they were concatenated, without concatenating them."""
    order = None if (rows[1:] >= rows[:-1]).all() else np.argsort(rows)
    ascending, firsts = (
        rows if order is None else rows.take(order),
        np.cumsum([0, *map(len, parts)]),
    )
    wanted = np.split(ascending, np.searchsorted(ascending, firsts[1:-1]))
    found = arrays.concatenate(
        [
            arrays.by_rows(pa.Table.from_batches([part.select(columns)])).take(arrays.arrow(own))
            for part, own in zip(parts, map(np.subtract, wanted, firsts), strict=True)
        ]
    )
    if order is None:
        return found
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return found.take(arrays.arrow(places))


def _by_row(function: Callable[[pa.Table], pa.Table], table: pa.Table) -> pa.Table:
    """Apply a function of single rows. If they are all coded, it gets each distinct one once."""
    if not all(map(pa.types.is_dictionary, table.schema.types)):
        return function(pa.table(list(map(arrays.decoded, table.columns)), table.column_names))
    distinct = groups_of(table)
    found = function(distinct.values)
    values = pa.table(list(map(arrays.decoded, found.columns)), found.column_names)
    return pa.table(Groups(values, distinct.numbers).columns(), found.column_names)
