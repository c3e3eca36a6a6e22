"""Reads Avro's container files, with the types of their schema."""

import json
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa

from cohabit.common.column_types import MOST_DECIMAL_DIGITS
from cohabit.errors import CohabitError, InputError
from cohabit.ingest.chunk import Chunk, Job
from cohabit.ingest.formats.columnar import check_schema, chunks_of, no_rows
from cohabit.ingest.sources import InputFile

_CELLS_A_BATCH = 200_000
_TYPES = {
    "null": pa.null(),
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    **dict.fromkeys(["bytes", "fixed"], pa.binary()),
    **dict.fromkeys(["string", "enum"], pa.string()),
}
_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}
_LOGICAL_TYPES = {
    ("int", "date"): pa.date32(),
    ("int", "time-millis"): pa.time32("ms"),
    ("long", "time-micros"): pa.time64("us"),
    **{("long", f"timestamp-{n}"): pa.timestamp(unit, "UTC") for n, unit in _UNITS.items()},
    **{("long", f"local-timestamp-{n}"): pa.timestamp(unit) for n, unit in _UNITS.items()},
}


class _Type(NamedTuple):
    """An Arrow type, with a function that converts Avro's values to it if they need that."""

    arrow: pa.DataType
    convert: Callable[[Any], Any] | None = None

    def of(self, value: Any) -> Any:
        return value if value is None or self.convert is None else self.convert(value)


def jobs(source: InputFile, size: int) -> Iterator[Job]:
    def read() -> Iterator[Chunk]:
        try:
            yield from _chunks(source)
        except (CohabitError, MemoryError):
            raise
        except Exception as error:  # fastavro passes on whatever a damaged file makes it raise.
            raise InputError(f"cannot read {source.name} as Avro: {error!r}") from error

    yield read


def _chunks(source: InputFile) -> Iterator[Chunk]:
    import fastavro

    with source.open() as stream:
        records = fastavro.reader(stream)
        kind = _type(json.loads(records.metadata["avro.schema"]), {})
        if not pa.types.is_struct(kind.arrow):
            raise InputError(f"{source.name} holds {kind.arrow} values, not records")
        check_schema(schema := pa.schema(kind.arrow), source.name)
        yield from chunks_of([no_rows(schema)], 1, 0)
        first_row, position = 1, 0
        while rows := list(islice(records, 1 + _CELLS_A_BATCH // len(schema))):
            batch = pa.RecordBatch.from_struct_array(pa.array(map(kind.of, rows), kind.arrow))
            yield from chunks_of([batch], first_row, (stream.tell() - position) / len(rows))
            first_row, position = first_row + len(rows), stream.tell()


def _type(schema: Any, named: dict[str, _Type]) -> _Type:
    """Find the Arrow type for an Avro schema. Mixed unions and recursive records become text."""
    if isinstance(schema, list):
        kinds = [kind for each in schema if (kind := _type(each, named)).arrow != pa.null()]
        if {kind.arrow for kind in kinds} == {pa.int32(), pa.int64()}:
            return _Type(pa.int64())
        return kinds[0] if len(kinds) == 1 else _AS_TEXT if kinds else _Type(pa.null())
    if isinstance(schema, str):
        return (
            _Type(_TYPES[schema])
            if schema in _TYPES
            else named.get(schema.rpartition(".")[2], _AS_TEXT)
        )
    found = _declared(schema, named)
    if "name" in schema:
        named[schema["name"].rpartition(".")[2]] = found
    return found


def _declared(schema: dict[str, Any], named: dict[str, _Type]) -> _Type:
    kind, logical = schema["type"], schema.get("logicalType", "")
    if not isinstance(kind, str):
        return _type(kind, named)
    if (kind, logical) in _LOGICAL_TYPES:
        return _Type(_LOGICAL_TYPES[kind, logical])
    if logical == "decimal" and kind in ("bytes", "fixed"):
        decimal = pa.decimal128 if schema["precision"] <= MOST_DECIMAL_DIGITS else pa.decimal256
        return _Type(decimal(schema["precision"], schema.get("scale", 0)))
    if (kind, logical) == ("string", "uuid"):
        return _Type(pa.string(), str)
    if kind == "array":
        item = _type(schema["items"], named)
        return _Type(pa.list_(item.arrow), item.convert and (lambda v: list(map(item.of, v))))
    if kind == "map":
        item = _type(schema["values"], named)
        return _Type(pa.map_(pa.string(), item.arrow), lambda v: [(k, item.of(v[k])) for k in v])
    if kind not in ("record", "error"):
        return _type(kind, named)
    fields = {field["name"]: _type(field["type"], named) for field in schema["fields"]}
    odd = {name: each for name, each in fields.items() if each.convert}
    arrow = pa.struct({name: each.arrow for name, each in fields.items()})
    return _Type(
        arrow, (lambda v: v | {n: each.of(v[n]) for n, each in odd.items()}) if odd else None
    )


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)


_AS_TEXT = _Type(pa.string(), _text)
