"""Brings a column of UUIDs, JSON or times with zones to the text that a table holds them as."""

import json
from functools import partial

import pyarrow as pa
from pyarrow import types

from cohabit.common import arrays, names, uuids, zoned_times
from cohabit.common.arrays import Column
from cohabit.common.column_types import cast, is_text, leaf_types, stored_type
from cohabit.common.feedback import notice
from cohabit.common.logical_types import (
    JSON,
    TIMETZ,
    UUID,
    UUID_TEXT,
    Marks,
    converted,
    mark_of,
)
from cohabit.errors import InputError

_KINDS = {UUID: "a UUID", JSON: "JSON", TIMETZ: "a time with a zone"}


def _valid_json(text: pa.Array) -> pa.Array:
    def checked(value: str | None) -> str | None:
        try:
            json.loads(value or "")
        except (ValueError, RecursionError):
            return None
        return value

    return pa.array(map(checked, text.to_pylist()), pa.string())


_CANONICAL = {UUID: uuids.canonical, JSON: _valid_json, TIMETZ: zoned_times.canonical}


class LogicalColumn:
    """The logical type of one column of a load: the user's, the table's, or else the input's."""

    def __init__(self, known: pa.Field, given: pa.Field | None, *, is_key: bool) -> None:
        self._known = known
        self._is_given = given is not None
        self._is_key = is_key
        self._leaves = dict(leaf_types("", (given or known).type))
        wanted = mark_of(given or known)
        self._wanted = str(wanted) if wanted in _KINDS else None
        self.kind = _KINDS.get(self._wanted or "")
        """What each value has to be, as a message would say it."""

    def plain(self, column: Column, declared: Marks) -> tuple[Column, Marks]:
        """Convert an input's logical types to text, unless the table has them in another way."""
        marks = {path: mark for path, mark in declared.items() if self._takes(path, mark)}
        if self._wanted == UUID and stored_type(column.type) in (pa.binary(), pa.binary(16)):
            marks = {"": UUID}
        if UUID in {declared[path] for path in declared.keys() - marks} and not self._is_given:
            notice(
                f"the UUIDs of column {names.show(self._known.name)} are stored as bytes, as the"
                " store has them so; `cohabit rebucket TABLE --key-type uuid` converts a key"
            )
        if marks:
            changes = {mark: partial(self._whole, mark) for mark in (UUID, TIMETZ)}
            stored = cast(column, stored_type(column.type))
            column = converted(stored, marks, changes, fixes_sizes=False)
        return column, {} if self._is_given and self._wanted != marks.get("") else marks

    def fitted(self, values: Column, marks: Marks) -> tuple[Column, Marks]:
        """Convert text to the wanted logical type, with a null for each value that is not of it."""
        if not is_text(stored_type(values.type)):
            return values, marks
        if self._wanted is not None and marks.get("") != self._wanted:
            text = arrays.contiguous(arrays.decoded(values))
            return _CANONICAL[self._wanted](text), {"": self._wanted}
        if self._is_key and not marks and uuids.are_canonical(arrays.contiguous(values)):
            return values, {"": UUID_TEXT}
        return values, marks

    def _takes(self, path: str, mark: str | int) -> bool:
        leaf = self._leaves.get(path, pa.null())
        return isinstance(mark, int) or types.is_null(leaf) or is_text(leaf)

    def _whole(self, mark: str, values: pa.Array) -> pa.Array:
        text = _CANONICAL[mark](values)
        if text.null_count > values.null_count:
            value = values.filter(text.is_null()).drop_null()[0].as_py()
            raise InputError(
                f"{names.show(value)} in column {names.show(self._known.name)}"
                f" is not {_KINDS[mark]}"
            )
        return text
