"""The value by which a key is counted: that of one of its events, or of its row elsewhere."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.compiled import Int64s
from cohabit.errors import UsageError
from cohabit.query.operators.interface import Events, KeyRows
from cohabit.query.operators.segments import Segments, batches_of, decoded_at, segments
from cohabit.query.operators.timeline import numbered
from cohabit.tables.read.slices import HotKey


@dataclass(frozen=True)
class Keyed:
    """Some keys' events in batches, lined up with their rows in the breakdown's table."""

    events: Events
    parts: list[pa.RecordBatch]
    attributes: list[pa.RecordBatch]
    segments: Segments

    @classmethod
    def of(cls, events: Events, rows: KeyRows) -> "Keyed":
        parts, attributes = batches_of(rows.runs), batches_of(rows.attributes)
        by_key = segments([part.select(events.key) for part in (*parts, *attributes)])
        return cls(events, parts, attributes, by_key)

    @property
    def times(self) -> list[pa.Array]:
        return [part[self.events.time] for part in self.parts]

    def values(self, keys: Int64s, rows: Int64s) -> list[pa.Array]:
        """Return the breakdown values of `keys`, given the row of each one's deciding event.

        The list has one array, or none if there is no breakdown.
        """
        by = self.events.by
        if by is None:
            return []
        if by.table is None:
            return [_at([part[by.field.name] for part in self.parts], rows, by.field.type)]
        if not self.attributes:
            return [pa.nulls(len(keys), by.field.type)]
        values, codes = numbered([part[-1] for part in self.attributes], null=-1)
        by_row = np.concatenate([each.by_row() for each in codes])
        first = np.searchsorted(self.segments.bounds, sum(map(len, self.parts)))
        owners = np.repeat(self.segments.key_numbers[first:], np.diff(self.segments.bounds[first:]))
        of_key = np.full(len(self.segments.key_bounds), -1, np.int32)
        of_key[owners] = by_row
        if len(torn := np.intersect1d(owners[of_key.take(owners) != by_row], keys)):
            raise _several(self.events, self.segments.keys.slice(torn[0], 1))
        own = of_key.take(keys)
        return [pa.DictionaryArray.from_arrays(arrays.arrow(own, None, own >= 0), values)]


def hot_values(events: Events, hot: HotKey, key: pa.Table, row: int) -> list[pa.Array]:
    """Return a hot key's breakdown value. `row` is counted through all of the key's stretches."""
    by = events.by
    if by is None:
        return []
    if by.table is not None:
        found = pa.nulls(0, by.field.type)
        for piece in hot.pieces(len(hot.scans) - 1):
            found = pa.chunked_array([found, *arrays.decoded(piece[-1]).chunks]).unique()
            if len(found) > 1:
                raise _several(events, key)
        return [found if len(found) else pa.nulls(1, by.field.type)]
    for part in (part for runs in events.stretches(hot, Counter()) for part in batches_of(runs)):
        if row < len(part):
            break
        row -= len(part)
    return [_at([part[by.field.name]], np.array([row]), by.field.type)]


def groups_of(tables: Sequence[pa.Table]) -> tuple[pa.Array | None, list[Int64s]]:
    """Return the tasks' distinct breakdown values, sorted with null last, and each row's index."""
    if not tables or "value" not in tables[0].column_names:
        return None, []
    columns = [arrays.contiguous(table["value"]) for table in tables]
    values, codes = numbered(columns, null=-1, is_sorted=True)
    groups = [each.by_row().astype(np.int64) for each in codes]
    if any(own.min() < 0 for own in groups):
        groups = [np.where(own < 0, len(values), own) for own in groups]
        values = pa.concat_arrays([values, pa.nulls(1, values.type)])
    return values, groups


def _at(columns: Sequence[pa.Array], rows: Int64s, kind: pa.DataType) -> pa.Array:
    """Take `rows` from columns as if they were concatenated, without concatenating them."""
    order, firsts = np.argsort(rows), np.cumsum([0, *map(len, columns)])
    wanted = np.split(rows.take(order), np.searchsorted(rows.take(order), firsts[1:-1]))
    found = [
        decoded_at(arrays.contiguous(arrays.by_row(column)), own - first)
        for column, own, first in zip(columns, wanted, firsts, strict=False)
    ]
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return decoded_at(arrays.contiguous(pa.chunked_array(found, kind)), places)


def _several(events: Events, key: pa.Table) -> UsageError:
    assert events.by is not None
    shown = ", ".join(names.show(column[0].as_py()) for column in key.columns)
    return UsageError(
        f"--by: table {names.show(events.by.table)} has several values of"
        f" {names.show(events.by.field.name)} for the key {shown}",
        "keep one row for each key there, as `load --upsert` does",
    )
