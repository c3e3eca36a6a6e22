"""Reads JSON Lines.

pyarrow reads a block of lines whose fields and types are those seen before. It would round long
numbers and refuse mixed types, so any other block goes through Python's parser.
"""

import json
import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
from pyarrow import types

from cohabit.common import arrays, names
from cohabit.common.column_types import leaf_columns
from cohabit.ingest import limits
from cohabit.ingest.chunk import Ending, Job
from cohabit.ingest.formats.json_escapes import MAY_NEED_MENDING, mended
from cohabit.ingest.formats.json_values import (
    DECODER,
    JsonStructure,
    Path,
    RecordError,
    Row,
    TooDeepError,
    literal_of,
)
from cohabit.ingest.formats.lines import MOST_SPARSE_CELLS, LineFormat, Rows
from cohabit.ingest.formats.templates import literally
from cohabit.ingest.text import Text

_LEARNING_BYTES = 64 * 1024
_LONG_FRACTION = (
    r"[:\[,]\s*-?(?:\d{16,}[.eE]|[\d.]+[eE][-+]?\d{3}|"
    + "|".join(rf"\d{{{whole}}}\.\d{{{16 - whole}}}" for whole in range(1, 16))
    + ")"
)
_LONG_INTEGER = r"[:\[,]\s*-?(?:9\d{15}|\d{17})"
_SPACE = re.compile(r"[ \t\r\n]*")
_SCALAR = r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?|true|false"


class JsonLines(LineFormat):
    """JSON Lines, in which a line has one object, or several that are run together."""

    name = "JSON Lines"
    has_fixed_columns = False
    keeps_any_bytes = False

    def __init__(self, source: str, structure: JsonStructure) -> None:
        self._source = source
        self._structure = structure

    def count(self, lines: pa.Array) -> int:
        """Count the lines that look like objects. Parsing would teach the load their fields."""
        return int(pc.starts_with(lines, "{").true_count)

    def ending(self, tail: str) -> Ending:
        try:
            _records(mended(tail))
        except json.JSONDecodeError:
            return Ending.CUT
        except (RecordError, RecursionError):
            pass
        return Ending.COMPLETE

    def jobs(self, text: Text) -> Iterator[Job]:
        jobs = super().jobs(text)
        # The first block teaches the fields, and in their order, so no other may race with it.
        if not self._structure.field_types and (first := next(jobs, None)):
            yield partial(iter, list(first()))
        yield from jobs

    def parse(self, lines: pa.Array) -> Iterator[Rows]:
        if not len(lines):
            return
        lines = _with_mended_escapes(lines)
        if rows := self._read_known(lines, 0):
            yield rows
            return
        # What the first lines teach is often enough to read the rest quickly.
        offsets = arrays.offsets_and_bytes(lines)[0]
        cut = int(np.searchsorted(offsets, offsets[0] + _LEARNING_BYTES))
        yield from self._read_carefully(lines[:cut], 0)
        if cut < len(lines):
            rows = self._read_known(lines[cut:], cut)
            yield from [rows] if rows else self._read_carefully(lines[cut:], cut)

    def _read_known(self, lines: pa.Array, first: int) -> Rows | None:
        """Parse lines with pyarrow, or return None if it might not read them exactly."""
        known, quoted = self._structure.known()
        if not known or len(lines) * len(known) > MOST_SPARSE_CELLS:
            return None
        if not _are_objects(lines) and not _are_objects(lines := pc.ascii_trim_whitespace(lines)):
            return None
        if quoted:
            fields = "|".join(map(literally, quoted))
            lines = pc.replace_substring_regex(
                lines, rf'("(?:{fields})" *: *)({_SCALAR})', r'\1"\2"'
            )
        risky = [_LONG_FRACTION] if any(_has(types.is_floating, t) for t in known.values()) else []
        if any(types.is_list(t) and _has(types.is_integer, t) for t in known.values()):
            risky.append(_LONG_INTEGER)
        if risky and pc.any(pc.match_substring_regex(lines, "|".join(risky))).as_py():
            return None
        offsets, data = arrays.offsets_and_bytes(pc.binary_join_element_wise(lines, "", "\n"))
        try:
            table = pyarrow.json.read_json(
                pa.py_buffer(data[: offsets[-1]]),
                pyarrow.json.ReadOptions(use_threads=False, block_size=int(offsets[-1]) + 1),
                pyarrow.json.ParseOptions(
                    explicit_schema=pa.schema(_struct(known)), unexpected_field_behavior="error"
                ),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        columns: dict[str, pa.Array] = {}
        untyped, folded = {}, set()
        for path, column in _leaves(table.column_names, table.columns):
            if column.null_count == len(column):
                continue
            name, values = self._structure.name_of(path), arrays.contiguous(column)
            if names.fold(name) in folded or _has_inexact_floats(column):
                return None
            folded.add(names.fold(name))
            columns[name] = values if types.is_list(column.type) else values.cast(pa.string())
            if not types.is_list(column.type):
                untyped[name] = literal_of([column.type])
        has_fields = np.logical_or.reduce([arrays.valid(each) for each in columns.values()])
        if table.num_rows != len(lines) or not np.all(has_fields):
            return None
        return Rows(np.arange(len(lines)) + first, columns, untyped)

    def _read_carefully(self, lines: pa.Array, first: int) -> Iterator[Rows]:
        rows: list[Row] = []
        places, faults = list[int](), dict[int, str]()
        for place, line in enumerate(lines.to_pylist(), first):
            try:
                own = list(map(self._structure.flatten, _records(line)))
            except json.JSONDecodeError as error:
                faults[place] = f"not valid JSON at column {error.colno}: {error.msg}"
                continue
            except RecordError as error:
                faults[place] = str(error)
                continue
            except (TooDeepError, RecursionError):
                faults[place] = limits.TOO_DEEP
                continue
            limits.check_columns(self._structure.field_count, self._source)
            rows += own
            places += [place] * len(own)
            if len(rows) * self._structure.field_count > MOST_SPARSE_CELLS:
                yield Rows(np.array(places, np.int64), *self._structure.columns(rows), faults)
                rows, places, faults = [], [], {}
        yield Rows(np.array(places, np.int64), *self._structure.columns(rows), faults)


def _records(line: str) -> list[Any]:
    records, position = list[Any](), len(line) - len(line.lstrip())
    while position < len(line) or not records:
        record, end = DECODER.raw_decode(line, position)
        records.append(record)
        position = _SPACE.match(line, end).end()  # type: ignore[union-attr]
    return records


def _with_mended_escapes(lines: pa.Array) -> pa.Array:
    if ord("\\") not in arrays.offsets_and_bytes(lines)[1]:
        return lines
    is_odd = pc.match_substring_regex(lines, MAY_NEED_MENDING)
    if not is_odd.true_count:
        return lines
    odd = pa.array(map(mended, lines.filter(is_odd).to_pylist()), pa.string())
    return pc.replace_with_mask(lines, is_odd, odd)


def _are_objects(lines: pa.Array) -> bool:
    offsets, data = arrays.offsets_and_bytes(lines)
    if np.diff(offsets).min() < 2:
        return False
    return bool((data[offsets[:-1]] == ord("{")).all() & (data[offsets[1:] - 1] == ord("}")).all())


def _struct(field_types: dict[Path, pa.DataType]) -> pa.StructType:
    children: dict[str, dict[Path, pa.DataType]] = {}
    for path, data_type in field_types.items():
        children.setdefault(path[0], {})[path[1:]] = data_type
    fields = {}
    for name, below in children.items():
        nested = {path: data_type for path, data_type in below.items() if path}
        fields[name] = _struct(nested) if nested else below[()]
    return pa.struct(fields)


def _leaves(
    fields: Iterable[str], columns: Iterable[pa.ChunkedArray], parent: Path = ()
) -> Iterator[tuple[Path, pa.ChunkedArray]]:
    for name, column in zip(fields, columns, strict=True):
        if types.is_struct(column.type):
            yield from _leaves(column.type.names, column.flatten(), (*parent, name))
        else:
            yield (*parent, name), column


def _has(test: Any, data_type: pa.DataType) -> bool:
    children = (data_type.field(i).type for i in range(data_type.num_fields))
    return test(data_type) or any(_has(test, child) for child in children)


def _has_inexact_floats(column: pa.ChunkedArray) -> bool:
    """Tell whether an integer may have been rounded on its way into a float."""
    return any(
        (pc.max(pc.abs(leaf)).as_py() or 0) >= 2**53
        for _, leaf in leaf_columns("", column)
        if types.is_floating(leaf.type)
    )
