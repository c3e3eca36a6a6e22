"""What a user can say about the input, and what the table expects of it."""

import base64
import codecs
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import pyarrow as pa

from cohabit.catalog.records import Alterations
from cohabit.common import names
from cohabit.common.column_types import MOST_DECIMAL_DIGITS, stored_type
from cohabit.common.geometry import shape_columns
from cohabit.common.logical_types import FOR_DUCKDB, converted_field, declared_marks, with_marks
from cohabit.common.zoned_times import TIMETZ_TYPE
from cohabit.common.zones import name_of, zone_named
from cohabit.errors import UsageError

FORMATS = ("csv", "json", "log", "parquet", "arrow", "orc", "avro", "xlsx")

REMEMBERED = "remembered"
"""Among a load's stored options: what its table had from earlier loads."""

_TYPES = {
    **dict.fromkeys(["text", "string", "varchar"], pa.string()),
    **dict.fromkeys(["integer", "int", "bigint", "int64"], pa.int64()),
    **dict.fromkeys(["float", "double", "float64"], pa.float64()),
    **dict.fromkeys(["boolean", "bool"], pa.bool_()),
    **{name: pa.type_for_alias(name) for name in ("int8", "int16", "int32", "uint64", "float32")},
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "timestamptz": pa.timestamp("us", "UTC"),
    "duration": pa.duration("us"),
    "binary": pa.binary(),
    "uuid": pa.uuid(),
    "json": pa.json_(),
    "timetz": TIMETZ_TYPE,
}


@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `Store.load` that say how to read its input."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool = True
    names: str | Sequence[str] | None = None
    null: str | Sequence[str] | None = None
    types: Mapping[str, str | pa.DataType] | None = None
    timezone: str | None = None
    time_format: str | None = None
    dst: str | None = None
    pattern: str | None = None
    sheet: str | None = None
    rejects: str | os.PathLike[str] | None = None
    again: bool = False
    xy: str | Sequence[str] | None = None
    geometry: str | Sequence[str] | None = None
    crs: Any = None
    layer: str | None = None
    make_valid: bool = False
    log_format: str | None = None
    quotes: bool = True

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "ReadOptions":
        known = [each.name for each in fields(cls)]
        if unknown := sorted(given.keys() - known):
            name = unknown[0]
            raise UsageError(f"there is no option {name!r}", names.suggest(name, known, "option"))
        options = cls(**given)
        _check_choice("--format", options.format, FORMATS)
        _check_choice("--decimal", options.decimal, (".", ","))
        _check_choice("--dst", options.dst, ("earlier", "later"))
        if options.separator is not None and not re.fullmatch(
            r'[^"\r\n\x80-\U0010ffff]', options.separator
        ):
            raise UsageError(
                f"the delimiter {options.delimiter!r} is not one ASCII character",
                "give one, such as ';', or the word tab",
            )
        if options.pattern is not None and options.log_format is not None:
            raise UsageError(
                "--pattern and --log-format both describe the lines", "give one of them"
            )
        if options.encoding is not None:
            _check_encoding(options.encoding)
        if options.timezone is not None:
            options = replace(options, timezone=name_of(zone_named("--timezone", options.timezone)))
        if options.xy is not None and len(set(map(names.fold, names.split(options.xy)))) != 2:
            raise UsageError(
                "--xy takes two columns", "give x or longitude first, as in --xy lon,lat"
            )
        if options.xy is not None and options.geometry is not None:
            raise UsageError(
                "--xy and --geometry both say where the shapes are", "give one of them"
            )
        return options

    @cached_property
    def of_shapes(self) -> dict[str, str]:
        """The options about shapes, which a layer keeps for its later batches."""
        xy = self.xy and ",".join(names.split(self.xy))
        listed = self.geometry
        geometry = listed if listed is None or isinstance(listed, str) else ",".join(listed)
        given = {"xy": xy, "geometry": geometry, "crs": self.crs}
        return {name: str(value) for name, value in given.items() if value is not None}

    def stored(self) -> dict[str, Any]:
        """Return as JSON the options that are not defaults, so that a load can be repeated."""
        given = {
            each.name: value
            for each in fields(self)
            if (value := getattr(self, each.name)) != each.default and each.name != "rejects"
        }
        if self.types:
            schema = pa.schema(self.column_fields.values()).serialize()
            given["types"] = base64.b64encode(schema).decode()
        return given | self.of_shapes

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "ReadOptions":
        types = {}
        if stored.get("types"):
            schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored["types"])))
            types = {field.name: converted_field(field, FOR_DUCKDB).type for field in schema}
        given = {name: value for name, value in stored.items() if name != REMEMBERED}
        return cls(**{**given, "types": types})

    def remembered(self, before: Mapping[str, str]) -> dict[str, str]:
        places = {"xy", "geometry"}
        replaced = places if self.of_shapes.keys() & places else set()
        return {name: before[name] for name in before.keys() - replaced} | self.of_shapes

    @property
    def is_of_files(self) -> bool:
        """Whether the files of a Delta or Iceberg table are wanted as they are."""
        return self.format in ("parquet", "orc", "avro")

    @property
    def separator(self) -> str | None:
        return "\t" if self.delimiter in ("tab", "\\t") else self.delimiter

    @cached_property
    def column_types(self) -> dict[str, pa.DataType]:
        """The overridden types, by folded column name."""
        return {name: field.type for name, field in self.column_fields.items()}

    @cached_property
    def column_fields(self) -> dict[str, pa.Field]:
        """The overridden types as fields with their logical types' marks, by folded name."""
        given = {names.fold(name): _parse_type(kind) for name, kind in (self.types or {}).items()}
        return {name: _as_held(pa.field(name, kind)) for name, kind in given.items()}

    def null_spellings(self, column: str) -> list[str] | None:
        """Return the spellings of null that the user gave for a column, or None if none."""
        given = [self.null] if isinstance(self.null, str) else self.null or []
        spellings = []
        for entry in given:
            owner, has_owner, spelling = entry.partition("=")
            if not has_owner or names.fold(owner) == names.fold(column):
                spellings.append(spelling if has_owner else entry)
        return spellings or None


@dataclass(frozen=True)
class TableConstraints:
    """What the table already fixes about a batch."""

    key: tuple[str, ...]
    time: str | None = None
    key_kinds: tuple[str, ...] | None = None
    schema: pa.Schema = field(default_factory=lambda: pa.schema([]))
    shape_options: Mapping[str, str] = field(default_factory=dict)
    large_integers: frozenset[str] = frozenset()
    """The folded names of the columns with integers that no float holds."""
    is_layer: bool = False
    group_crs: tuple[str | None, ...] = ()
    """That of a layer's group. It is empty for a new group, which takes that of the first input."""
    keeps_shapes: bool = False
    """Whether an input's columns of shapes stay that, though the table has none yet."""
    alterations: Alterations = field(default_factory=Alterations)
    spellings: Sequence[str] = ()
    """How the table's earlier input has spelled dates and numbers, such as `month-first`."""

    @property
    def has_shapes(self) -> bool:
        return self.is_layer or bool(shape_columns(self.schema))

    @property
    def required(self) -> list[str]:
        return [*self.key, *([self.time] if self.time else [])]

    @property
    def key_names(self) -> list[str]:
        """The names that the key's columns may have in an input."""
        return self.with_former(self.key)

    def with_former(self, columns: Sequence[str]) -> list[str]:
        return [*columns, *self.alterations.former_names(columns)]


def _as_held(field: pa.Field) -> pa.Field:
    mark = declared_marks(field).get("")
    if isinstance(mark, str):
        return with_marks(field.with_type(pa.string()), {"": mark})
    return field.with_type(stored_type(field.type))


def _parse_type(spelling: str | pa.DataType) -> pa.DataType:
    if isinstance(spelling, pa.DataType):
        return spelling
    spelling = str(spelling)
    if match := re.fullmatch(r"decimal\((\d+), *(\d+)\)", names.fold(spelling)):
        precision, scale = int(match[1]), int(match[2])
        if scale <= precision and 1 <= precision <= MOST_DECIMAL_DIGITS:
            return pa.decimal128(precision, scale)
    if names.fold(spelling) not in _TYPES:
        raise UsageError(
            f"{names.show(spelling)} is not a type",
            "use text, integer, float, decimal(18,2), boolean, date, timestamp, duration, uuid,"
            " json or binary",
        )
    return _TYPES[names.fold(spelling)]


def _check_choice(option: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise UsageError(f"{option} cannot be {value!r}", f"use one of {names.listing(choices)}")


def _check_encoding(encoding: str) -> None:
    try:
        "\n".encode(codecs.lookup(encoding).name)
    except LookupError as error:
        raise UsageError(
            f"{encoding!r} is not a text encoding", "use a name such as utf-8, cp1252 or shift_jis"
        ) from error
