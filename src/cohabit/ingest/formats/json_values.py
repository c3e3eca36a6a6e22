"""Turns JSON records into columns, losing no digit of any number."""

import json
import re
import threading
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from itertools import chain, count
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from cohabit.common import arrays, names
from cohabit.common.column_types import widen_all
from cohabit.ingest import limits
from cohabit.ingest.chunk import Literal
from cohabit.ingest.values.numbers import fits_float


class Integer(str):
    """A JSON number without a fraction or exponent, as it was written."""

    __slots__ = ()


class Fraction(str):
    """Any other JSON number, as it was written."""

    __slots__ = ()


class RecordError(ValueError):
    """The record is valid JSON, but cannot be a row."""


class TooDeepError(Exception):
    """A record is nested beyond the limit."""


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise RecordError("an object has the same field twice")
    return fields


DECODER = json.JSONDecoder(
    parse_int=Integer, parse_float=Fraction, parse_constant=Fraction, object_pairs_hook=_object
)

_SCALAR_TYPES = {Integer: pa.int64(), Fraction: pa.float64(), str: pa.string(), bool: pa.bool_()}

Path = tuple[str, ...]
Row = dict[str, tuple[Path, Any]]
"""A record's fields by folded column name. A nested field's name has dots."""


class JsonStructure:
    """What a load has learned about its JSON fields. It lasts from one reading to the next.

    Several threads may read records at once.
    """

    def __init__(
        self, kept_whole: set[str], known_names: Sequence[str] = (), as_json: Collection[str] = ()
    ) -> None:
        """Start with no fields seen. `as_json` has the folded names of the JSON columns."""
        self._as_json = as_json
        self.twins: set[str] = set()
        """The names that share a record with one that differs only in case."""
        self._known_names = known_names
        self._lock = threading.RLock()
        self._quoted: set[str] = set()
        """The fields that are text, though they have had numbers."""
        self.kept_whole = kept_whole
        """Folded names of the columns whose objects and lists are stored as JSON text."""
        self.is_stale = False
        """Whether rows that were handed on would now be read differently."""
        self._list_types: dict[str, pa.DataType] = {}
        self._columns: dict[Path, tuple[str, str]] = {}
        self.field_types: dict[Path, pa.DataType] = {}
        """The type that each field had when last seen, for pyarrow's reader to try."""

    def flatten(self, record: Any) -> Row:
        if not isinstance(record, dict):
            raise RecordError("the record is not a JSON object")
        with self._lock:
            fields = list(self._fields(record, ()))
            row = {self._columns[path][1]: (path, value) for path, value in fields}
            if len(row) < len(fields):
                spelled = [_spelled(path) for path, _ in fields]
                if len(set(spelled)) < len(spelled):
                    raise RecordError("two fields have the same column name")
                counts = Counter(map(names.fold, spelled))
                self._add_twins({name for name in spelled if counts[names.fold(name)] > 1})
                row = {self._columns[path][1]: (path, value) for path, value in fields}
        if not row:
            raise RecordError("the record has no fields")
        return row

    def name_of(self, path: Path) -> str:
        return self._columns[path][0]

    def known(self) -> tuple[dict[Path, pa.DataType], set[str]]:
        """Return the types for pyarrow's reader to try, and the fields that it needs quoted."""
        with self._lock:
            return dict(self.field_types), set(self._quoted)

    def columns(self, rows: list[Row]) -> tuple[dict[str, pa.Array], dict[str, Literal]]:
        with self._lock:
            return self._columns_of(rows)

    def _columns_of(self, rows: list[Row]) -> tuple[dict[str, pa.Array], dict[str, Literal]]:
        paths = {folded: field[0] for row in rows for folded, field in row.items()}
        places: dict[str, list[int]] = {folded: [] for folded in paths}
        for place, row in enumerate(rows):
            for folded in row:
                places[folded].append(place)
        columns, untyped = {}, {}
        for folded, path in paths.items():
            name = self._columns[path][0]
            values = [rows[place][folded][1] for place in places[folded]]
            if folded in self._as_json:
                # With no entry in `field_types`, as pyarrow would drop the quotes of a string.
                texts = [None if value is None else _text(value) for value in values]
                columns[name], untyped[name] = pa.array(texts, pa.string()), Literal.STRING
                continue
            kinds = set(map(type, values)) - {type(None)}
            if kinds and (list in kinds or folded in self._list_types):
                lists = self._lists(folded, values) if kinds == {list} else None
                if lists is not None:
                    columns[name], self.field_types[path] = lists, lists.type
                    continue
                self.kept_whole.add(folded)
                self.is_stale |= self._list_types.pop(folded, None) is not None
            if not kinds <= {str, Integer, Fraction}:
                values = [v if v is None or type(v) is str else _text(v) for v in values]
            columns[name] = pa.array(values, pa.string())
            untyped[name] = literal_of([_SCALAR_TYPES.get(kind, pa.string()) for kind in kinds])
            known = [self.field_types.get(path, pa.null()), *map(_SCALAR_TYPES.get, kinds)]
            wide = None if None in known else widen_all(known)
            # pyarrow would not keep the spelling of a number.
            if wide is None or (folded in self.kept_whole and types.is_floating(wide)):
                wide = pa.string()
                self._quoted.update(path[-1:] if kinds & {Integer, Fraction, bool} else ())
            self.field_types[path] = wide
        for folded, path in paths.items():
            name = self._columns[path][0]
            columns[name] = _spread(columns[name], places[folded], len(rows))
        return columns, untyped

    def evidence(self) -> tuple[set[str], set[tuple[str, pa.DataType]]]:
        seen = {(self._columns[path][1], kind) for path, kind in self.field_types.items()}
        return set(self.kept_whole), seen

    def learn(
        self, kept_whole: set[str], seen: set[tuple[str, pa.DataType]], twins: set[str]
    ) -> None:
        """Take in other readers' evidence. A field that no one type holds is then kept whole."""
        self._add_twins(twins)
        listed = {folded for folded, kind in seen if types.is_list(kind)}
        clashing = {f for f in listed if _common_type([k for n, k in seen if n == f]) is None}
        if news := (kept_whole | clashing) - self.kept_whole:
            self.kept_whole |= news
            self._list_types.clear()
            self.field_types.clear()
            self.is_stale = True

    def _add_twins(self, twins: set[str]) -> None:
        if twins <= self.twins:
            return
        before, self.twins = dict(self._columns), self.twins | twins
        for path in before:
            self._name(path)
        self.is_stale |= self._columns != before

    def _name(self, path: Path) -> None:
        """Name a field's column. Of twins, all but one get a number, the same in every load."""
        name = _spelled(path)
        alike = sorted(each for each in self.twins if names.fold(each) == names.fold(name))
        stored = (re.fullmatch(r"(.*)~\d+", known) for known in self._known_names if "~" in known)
        numbered = {match[1]: match[0] for match in stored if match}
        if name in alike and name not in numbered:
            new = [each for each in alike if each not in numbered]
            new.remove(next((each for each in new if each in self._known_names), new[0]))
            taken = set(map(names.fold, numbered.values()))
            free = (number for number in count(2) if names.fold(f"{name}~{number}") not in taken)
            numbered |= {each: f"{each}~{number}" for each, number in zip(new, free, strict=False)}
        name = numbered.get(name, name)
        self._columns[path] = name, names.fold(name)

    def _fields(self, record: dict[str, Any], parent: Path) -> Iterator[tuple[Path, Any]]:
        if len(parent) >= limits.NESTING:
            raise TooDeepError
        for name, value in record.items():
            path = (*parent, name)
            if path not in self._columns:
                self._name(path)
            if type(value) is dict and self._columns[path][1] not in self.kept_whole:
                yield from self._fields(value, path)
            else:
                if type(value) in (list, dict):
                    _check_depth(value, len(path))
                yield path, value

    @property
    def field_count(self) -> int:
        return len(self._columns)

    def _lists(self, folded: str, values: list[Any]) -> pa.Array | None:
        """Return the values as a column of lists, or None if no one type holds them all."""
        if folded in self.kept_whole:
            return None
        known = self._list_types.get(folded)
        if known is None and any(
            self._columns[p][1] == folded and not types.is_null(t)
            for p, t in self.field_types.items()
        ):
            return None
        data_type = _common_type([pa.null() if known is None else known, *map(_type_of, values)])
        if data_type is None:
            return None
        self._list_types[folded] = data_type
        return pa.array([_plain(value) for value in values], data_type)


def _spread(values: pa.Array, places: list[int], count: int) -> pa.Array:
    """Put values at their places in a column whose other rows are null."""
    if len(values) == count:
        return values
    indices = np.full(count, -1, np.int32)
    indices[places] = np.arange(len(places))
    return values.take(arrays.arrow(indices, pa.int32(), indices >= 0))


def _spelled(path: Path) -> str:
    return ".".join(part.strip() for part in path) or "column_1"


def literal_of(data_types: list[pa.DataType]) -> Literal:
    if pa.string() in data_types:
        return Literal.STRING
    return Literal.FRACTION if pa.float64() in data_types else Literal.ANY


def _check_depth(value: Any, depth: int) -> None:
    if depth >= limits.NESTING:
        raise TooDeepError
    for item in value.values() if type(value) is dict else value:
        if type(item) in (list, dict):
            _check_depth(item, depth + 1)


def _common_type(data_types: list[pa.DataType | None]) -> pa.DataType | None:
    if any(each is None for each in data_types):
        return None
    kinds: list[Any] = [each for each in dict.fromkeys(data_types) if not types.is_null(each)]
    if len(kinds) > 1 and all(map(types.is_list, kinds)):
        return _list_of(_common_type([each.value_type for each in kinds]))
    if len(kinds) > 1 and all(map(types.is_struct, kinds)):
        # Widening two at a time would copy all the fields so far for each new object.
        by_name: dict[str, list[pa.DataType | None]] = {}
        for field in chain.from_iterable(kinds):
            by_name.setdefault(field.name, []).append(field.type)
        return _struct_of({name: _common_type(each) for name, each in by_name.items()})
    return widen_all(kinds)


def _list_of(item: pa.DataType | None) -> pa.DataType | None:
    return None if item is None or item.num_fields > limits.COLUMNS else pa.list_(item)


def _struct_of(fields: dict[str, pa.DataType | None]) -> pa.DataType | None:
    return pa.struct(fields) if fields and all(t is not None for t in fields.values()) else None


def _type_of(value: Any) -> pa.DataType | None:
    if value is None:
        return pa.null()
    if type(value) is list:
        return _list_of(_common_type([_type_of(each) for each in value]))
    if type(value) is dict:
        return _struct_of({name: _type_of(each) for name, each in value.items()})
    # An integer in a list may later share its column with fractions, so it has to fit a float.
    if type(value) is Integer and abs(Decimal(value)) > 2**53:
        return None
    if type(value) is Fraction and not fits_float(value):
        return None
    return _SCALAR_TYPES[type(value)]


def _plain(value: Any) -> Any:
    if type(value) is list:
        return [_plain(item) for item in value]
    if type(value) is dict:
        return {name: _plain(item) for name, item in value.items()}
    if type(value) is Integer:
        return int(value)
    return float(value) if type(value) is Fraction else value


def _text(value: Any) -> str:
    """Encode a value as JSON text, with each number as it was written."""
    if type(value) is list:
        return f"[{','.join(map(_text, value))}]"
    if type(value) is dict:
        return "{" + ",".join(f"{_text(k)}:{_text(v)}" for k, v in value.items()) + "}"
    if type(value) in (Integer, Fraction):
        return str(value)
    return json.dumps(value, ensure_ascii=False)
