"""Parses the index of a run's key directory, and validates each number before it is used."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import is_bytes
from cohabit.common.compiled import Int64s
from cohabit.common.parquet import COMPRESSIONS
from cohabit.tables.layout.key_directory import (
    DELTA,
    DICTIONARY,
    ENCODING,
    FIRST_ROW,
    INDICES,
    PAGE_FIELDS,
    PLAIN,
    PLAIN_BYTES,
    VALUES,
    DamageError,
    Key,
    KeyGroup,
    ordered,
    stored_width,
)

_KEY_TYPES = (pa.int64(), pa.date32(), pa.string(), pa.binary())
_MOST_RATIOS = {"none": 1, "snappy": 22, "lz4": 256, "gzip": 1033, "zstd": 2**16}
"""No stream of a codec inflates to more than this many times its size."""


@dataclass(frozen=True)
class ColumnPages:
    """The places of one column's pages, which are validated when they are first asked for."""

    type: pa.DataType
    compression: str
    pages: Int64s
    group_rows: int
    rows: int
    end: int
    """The offset in the file at which the row groups end."""

    @cached_property
    def width(self) -> int:
        """A value's bytes in Parquet, or 0 for text."""
        return stored_width(self.type) or 0

    @cached_property
    def decoded_type(self) -> pa.DataType:
        """The type in which the kernel gives the values."""
        if not self.width:
            return pa.dictionary(pa.int32(), self.type)
        return pa.int32() if self.type.byte_width < self.width else self.type

    @cached_property
    def most_values(self) -> int:
        """The rows of the longest data page."""
        return max(page[VALUES] for page in self.listed if page[ENCODING] != DICTIONARY)

    @cached_property
    def snappy_bytes(self) -> int:
        """The room that it takes to inflate any dictionary and any page, if they are Snappy."""
        return 2 * max(page[PLAIN_BYTES] for page in self.listed) * (self.compression == "snappy")

    @cached_property
    def first_rows(self) -> list[int]:
        return [page[FIRST_ROW] for page in self.listed]

    @cached_property
    def dictionaries(self) -> dict[int, int]:
        """The numbers of the dictionary pages, by the first row of their row group."""
        pages = enumerate(self.listed)
        return {page[FIRST_ROW]: number for number, page in pages if page[ENCODING] == DICTIONARY}

    @cached_property
    def has_plain_text(self) -> bool:
        return is_bytes(self.type) and any(page[ENCODING] == PLAIN for page in self.listed)

    @cached_property
    def listed(self) -> list[list[int]]:
        """The pages, each a list of numbers that `OFFSET` and its like index."""
        pages: list[list[int]] = self.pages.tolist()
        ratio, step = _MOST_RATIOS[self.compression], self.group_rows
        at, row, dictionary = 0, 0, -1
        for offset, stored, plain, first, values, encoding in pages:
            is_valid = at < offset <= offset + stored <= self.end and first == row and values >= 0
            is_valid &= (stored if ratio == 1 else 0) <= plain <= min(ratio * stored, 2**31 - 1)
            if encoding == DICTIONARY:
                is_valid &= row % step == 0 and dictionary < row and 4 * values <= plain
                dictionary = row
            else:
                has_dictionary = encoding == INDICES and dictionary == row - row % step
                is_valid &= has_dictionary or encoding in (PLAIN, DELTA)
                is_valid &= row % step + values <= step
                row += values
            if not is_valid:
                raise DamageError("its key directory lists a page that cannot be")
            at = offset + stored
        _require(row == self.rows, "lists pages for other rows than it has")
        return pages


@dataclass(frozen=True, eq=False)
class KeyDirectory:
    """The part of a directory that is kept in memory. The keys are read a group at a time."""

    key: pa.Field
    compression: str
    group_rows: int
    groups: list[KeyGroup]
    mark_rows: list[int]
    """Evenly spaced rows whose keys are not null, and the first and last such of each group."""
    mark_keys: list[Key]
    columns: dict[str, ColumnPages]
    """The columns that kernels can decode, by folded name."""
    verified: set[object] = field(default_factory=set)
    """What readers have compared with the rest of the file, and need not compare again."""

    @cached_property
    def mark_spans(self) -> list[int]:
        """The rows from each mark to the next."""
        return [stop - start for start, stop in pairwise([*self.mark_rows, self.groups[-1].stop])]

    @cached_property
    def null_keys(self) -> int:
        """How many rows, which are the first, have no key."""
        return self.mark_rows[0] if self.mark_rows else self.groups[-1].stop

    @cached_property
    def key_pages(self) -> ColumnPages:
        return self.columns[names.fold(self.key.name)]


def parse(index: pa.Buffer, start: int, rows: int) -> KeyDirectory:
    """Parse the index that begins at `start` in a run of `rows` rows."""
    try:
        row = arrays.from_ipc(index)
        row.validate()
        _require(all(map(pa.types.is_list, row.schema.types)), "has a column that is no list")
        lists = {name: row[name].chunk(0).values for name in row.column_names}
        # Keys are validated as bytes, as earlier releases stored text that is not UTF-8.
        ordered(lists["mark keys"]).validate(full=True)
        settings = {name.decode(): value.decode() for name, value in row.schema.metadata.items()}
        directory = _directory(lists, settings, start, rows)
    except (LookupError, ValueError, AttributeError, OSError, pa.ArrowException) as error:
        if isinstance(error, MemoryError):
            raise
        raise DamageError("its key directory cannot be parsed") from error
    _check_groups(directory, start, rows)
    _check_marks(directory)
    return directory


def _directory(
    lists: dict[str, pa.Array], settings: dict[str, str], start: int, rows: int
) -> KeyDirectory:
    def numbers(name: str) -> Int64s:
        _require(lists[name].type == pa.int64() and not lists[name].null_count, "lacks a number")
        return arrays.integers(lists[name])

    key, marks, group_rows = settings["key"], lists["mark keys"], int(settings["group rows"])
    codec, key_codec = settings["compression"], settings["key compression"]
    _require(codec in COMPRESSIONS and key_codec in (codec, "none"), "names an unknown codec")
    _require(0 < group_rows < 2**31, "has row groups that cannot be")
    is_typed = marks.type in _KEY_TYPES and marks.type == lists[f"type of {key}"].type
    _require(is_typed and not marks.null_count and f"pages of {key}" in lists, "has no valid key")
    columns = {}
    for name in (name.removeprefix("pages of ") for name in lists if name.startswith("pages of ")):
        kind, pages = lists[f"type of {name}"].type, numbers(f"pages of {name}")
        _require(stored_width(kind) is not None, "has a column of an unknown type")
        columns[names.fold(name)] = ColumnPages(
            type=kind,
            compression=key_codec if name == key else codec,
            pages=pages.reshape(-1, PAGE_FIELDS),
            group_rows=group_rows,
            rows=rows,
            end=start,
        )
    groups = numbers("groups").reshape(-1, len(KeyGroup._fields))
    return KeyDirectory(
        key=pa.field(key, marks.type),
        compression=codec,
        group_rows=group_rows,
        groups=[KeyGroup(*group) for group in groups.tolist()],
        mark_rows=numbers("mark rows").tolist(),
        mark_keys=ordered(marks).to_pylist(),
        columns=columns,
    )


def _check_groups(directory: KeyDirectory, start: int, rows: int) -> None:
    """Require that the groups cover the rows, and that their lists end where the index begins."""
    groups, step, width = directory.groups, directory.group_rows, stored_width(directory.key.type)
    is_whole = len(groups) == -(-rows // step) and bool(groups) and groups[-1].stop == rows
    _require(is_whole, f"does not have the {rows:,} rows that the catalog has")
    nulls = next((group.start for group in groups if group.keys), rows)
    for number, group in reversed(list(enumerate(groups))):
        stop = min(rows, (number + 1) * step)
        is_valid = (group.start, group.stop) == (min(max(number * step, nulls), stop), stop)
        is_valid &= min(1, stop - group.start) <= group.keys <= stop - group.start
        _require(is_valid, "has row groups that cannot be")
        if group.offset or not width:
            start -= group.keys * (4 + (width or 0))
            _require(0 < group.offset == start, "has an offset out of range")


def _check_marks(directory: KeyDirectory) -> None:
    rows, keys = directory.mark_rows, directory.mark_keys
    edges = [row for each in directory.groups if each.keys for row in (each.start, each.stop - 1)]
    is_valid = len(rows) == len(keys) and all(a < b for a, b in pairwise(rows))
    is_valid &= set(edges) <= set(rows) and (rows[:1], rows[-1:]) == (edges[:1], edges[-1:])
    _require(is_valid and keys == sorted(keys), "has marks that are out of order")


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise DamageError(f"its key directory {otherwise}")
