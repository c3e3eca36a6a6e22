"""A table's schema as batches add columns and widen types. No stored file is rewritten for it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cohabit.common import column_types, crs, names
from cohabit.common.column_types import describe, is_text, leaf_columns, leaf_types, stored_type
from cohabit.common.geometry import crs_by_column, shape_columns
from cohabit.common.logical_types import common_marks, with_marks
from cohabit.common.units import NANOSECONDS
from cohabit.errors import InputError

Extents = dict[str, tuple[int, int]]

EXACT_IN_FLOAT = 2**53
_NANOSECONDS_A_DAY = 86_400 * 10**9


@dataclass
class SchemaEvolution:
    """A table's schema, which widens to fit each batch.

    Integers become floats, and times get finer units, only within a range. So the least and
    greatest value of each such column is kept, times in nanoseconds.
    """

    may_become_text: Collection[str]
    """Folded names of the columns that the user has asked to be text, or the input has made so."""
    fields: dict[str, pa.Field] = field(default_factory=dict)
    extents: Extents = field(default_factory=dict)

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(self.fields.values())

    def allowing(self, as_text: Collection[str]) -> "SchemaEvolution":
        may_become_text = {*self.may_become_text, *as_text}
        return SchemaEvolution(may_become_text, dict(self.fields), dict(self.extents))

    def add_rows(self, table: pa.Table, source: str) -> None:
        extents = {}
        for name, column in zip(table.column_names, table.columns, strict=True):
            for path, leaf in leaf_columns(names.fold(name), column):
                unit = _unit(leaf.type)
                if unit is not None and leaf.null_count < len(leaf):
                    numbers = (
                        leaf
                        if types.is_integer(leaf.type)
                        else leaf.cast(f"int{leaf.type.bit_width}")
                    )
                    low, high = (bound.as_py() for bound in pc.min_max(numbers).values())
                    extents[path] = (low * unit, high * unit)
        self.add(table.schema, extents, source)

    def add(self, schema: pa.Schema, extents: Mapping[str, tuple[int, int]], source: str) -> None:
        for path, (low, high) in extents.items():
            known = self.extents.get(path, (low, high))
            self.extents[path] = min(low, known[0]), max(high, known[1])
        for new in schema:
            folded, new_type = names.fold(new.name), stored_type(new.type)
            old = self.fields.get(folded) or pa.field(new.name, pa.null())
            wide = column_types.widen(old.type, new_type)
            if wide is None and folded in self.may_become_text and is_text(new_type):
                wide = None if types.is_binary(old.type) else new_type
            if wide is None or not self._holds_all(folded, wide):
                raise _clash(source, old, new_type)
            merged = pa.field(old.name, wide, metadata=_shape_mark(old, new, source))
            self.fields[folded] = with_marks(merged, common_marks(old, new, wide))

    def _holds_all(self, folded: str, data_type: pa.DataType) -> bool:
        for path, leaf in leaf_types(folded, data_type):
            size = max(map(abs, self.extents.get(path, (0, 0))))
            if types.is_floating(leaf) and size > EXACT_IN_FLOAT:
                return False
            if types.is_temporal(leaf) and size // (_unit(leaf) or 1) >= 2**63:
                return False
        return True


def _shape_mark(old: pa.Field, new: pa.Field, source: str) -> dict[bytes, bytes] | None:
    """Return the metadata that marks a column as shapes, and refuse a change of kind or CRS."""
    # A column's first values decide whether it has shapes, and in which CRS.
    first = new if types.is_null(old.type) else old
    if not first.metadata or not shape_columns(pa.schema([first])):
        return None
    if not types.is_null(new.type) and new.metadata != first.metadata:
        had, has = (list(crs_by_column(pa.schema([each])).values()) for each in (old, new))
        if not has or not crs.is_same(had[0], has[0]):
            now = f"shapes with {crs.shown(has[0])}" if has else "plain values"
            raise InputError(
                f"{source}: column {names.show(old.name)} has {now},"
                f" but has had shapes with {crs.shown(had[0])}"
            )
    return dict(first.metadata)


def _unit(data_type: pa.DataType) -> int | None:
    if types.is_timestamp(data_type) or types.is_duration(data_type):
        return NANOSECONDS[data_type.unit]
    if types.is_date32(data_type):
        return _NANOSECONDS_A_DAY
    return 1 if types.is_integer(data_type) else None


def _clash(source: str, old: pa.Field, new_type: pa.DataType) -> InputError:
    hint = f"--type {old.name}=TYPE converts it; text holds any value"
    if types.is_timestamp(old.type) and types.is_timestamp(new_type):
        hint = "if only some of the times have a zone, --timezone gives that of the others"
        if (old.type.tz is None) == (new_type.tz is None):
            hint = (
                "times with nanoseconds hold only the years 1678 to 2261;"
                f" --null {old.name}=VALUE makes a time such as 0001-01-01T00:00:00Z null"
            )
    return InputError(
        f"{source}: column {names.show(old.name)} is {describe(new_type)}, but has been"
        f" {describe(old.type)}, and no type holds the values of both",
        hint,
    )
