"""Sends a result to a file or a stream. Tasks encode the rows; this only strings them together."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import pyarrow as pa

from cohabit.common import arrays, names, parquet
from cohabit.common.column_types import conform, leaf_types, stored_type
from cohabit.common.feedback import notice
from cohabit.common.geometry import shape_columns
from cohabit.common.intervals import schema_with_durations, with_durations
from cohabit.common.logical_types import (
    FOR_PARQUET,
    TIMETZ,
    converted_schema,
    converted_table,
    marks_of,
)
from cohabit.common.units import counted
from cohabit.errors import UsageError
from cohabit.files.output_files import writing_outside
from cohabit.query.output import shapes
from cohabit.query.output.stitch import stitch
from cohabit.query.output.text import csv_lines, json_lines

if TYPE_CHECKING:
    from cohabit.query.charts.interface import Chart

Stream = Callable[[Callable[[pa.Table], Any]], Generator[Any, None, None]]

_FORMATS = {name: name for name in ("parquet", "csv", "jsonl", "geojson", "gpkg", "html")} | {
    "htm": "html",
    "ndjson": "jsonl",
    "geoparquet": "parquet",
}


class Encoding(NamedTuple):
    """How a result is written. With no `format`, the target's ending says which."""

    format: str | None
    escape_formulas: bool
    compression: str | None
    chart: "Chart | None" = None


def write(
    stream: Stream,
    schema: pa.Schema,
    key: Sequence[str],
    target: Path | BinaryIO,
    encoding: Encoding,
    protected: Sequence[Path],
) -> None:
    format, escape_formulas, compression, chart = encoding
    given = format or (target.suffix[1:] if isinstance(target, Path) else "csv")
    kind = _FORMATS.get(given.lower())
    if kind is None or (kind == "html" and chart is None):
        raise UsageError(
            f"cannot write {names.show(format or str(target))}",
            "end the file's name in .parquet, .csv, .jsonl, .geojson or .gpkg;"
            " .html is for funnel, retention and paths",
        )
    parquet.check_compression(compression)
    if compression is not None and kind != "parquet":
        raise UsageError(f"--compression is for Parquet, not for {kind}")
    with_shapes = list(shape_columns(schema))

    def as_text(encode: Callable[[pa.Table], Any]) -> Generator[Any, None, None]:
        return stream(partial(_with_wkt, with_shapes, encode))

    with (
        writing_outside(target, protected)
        if isinstance(target, Path)
        else nullcontext(target) as sink
    ):
        if kind == "parquet":
            _write_parquet(stream, schema, key, compression or parquet.DEFAULT_COMPRESSION, sink)
        elif kind == "html" and chart is not None:
            sink.write(chart.page(leading_rows(stream, schema, chart.most_rows)).encode())
        elif kind == "csv":
            _write_csv(as_text, schema, sink, escape_formulas)
        elif kind == "jsonl":
            with closing(as_text(partial(json_lines, schema))) as pieces:
                sink.writelines(lines.data for lines in pieces)
        elif kind == "geojson":
            main, crs = shapes.main_shapes(schema, "GeoJSON")
            with closing(stream(partial(shapes.features, main, with_shapes[1:]))) as pieces:
                shapes.write_geojson(pieces, crs, sink)
        else:
            layer = target.stem if isinstance(target, Path) else "result"
            with closing(stream(partial(conform, schema=schema))) as tables:
                shapes.write_geopackage(tables, schema, layer, sink)


def leading_rows(stream: Stream, schema: pa.Schema, most: int | None) -> pa.Table:
    """Return the first `most` rows, but run the whole query, so that its figures count all rows."""
    head = arrays.empty_table(schema)
    with closing(stream(partial(conform, schema=schema))) as tables:
        for table in tables:
            if most is None or head.num_rows < most:
                head = pa.concat_tables([head, table])[:most]
    return head


def _with_wkt(columns: list[str], encode: Callable[[pa.Table], Any], table: pa.Table) -> Any:
    return encode(shapes.with_wkt(columns, table))


@dataclass(frozen=True)
class _Encoded:
    """Some rows as a Parquet file in memory."""

    file: pa.Buffer
    nbytes: int


def _write_parquet(
    stream: Stream, schema: pa.Schema, key: Sequence[str], compression: str, sink: BinaryIO
) -> None:
    try:
        empty = _encode(schema, key, compression, arrays.empty_table(schema)).file
    except pa.ArrowNotImplementedError as error:
        raise UsageError(f"Parquet cannot hold this result: {error}", "cast that column") from error
    with closing(stream(partial(_encode, schema, key, compression))) as pieces:
        stitch(empty, (piece.file for piece in pieces), sink, _zoned_leaves(schema))


def _zoned_leaves(schema: pa.Schema) -> set[int]:
    marks = [
        marks_of(f).get(path) for f in schema for path, _ in leaf_types("", stored_type(f.type))
    ]
    return {index for index, mark in enumerate(marks) if mark == TIMETZ}


def _encode(schema: pa.Schema, key: Sequence[str], compression: str, table: pa.Table) -> _Encoded:
    rows = converted_table(with_durations(table), schema, FOR_PARQUET)
    typed = converted_schema(schema_with_durations(schema), FOR_PARQUET)
    file = parquet.encode(rows, typed, key=key, compression=compression)
    return _Encoded(file, file.size)


def _write_csv(stream: Stream, schema: pa.Schema, sink: BinaryIO, escape_formulas: bool) -> None:
    encode = partial(csv_lines, escape_formulas=escape_formulas)
    header = encode(pa.table({name: [name] for name in schema.names}))
    sink.write(header.data)
    formulas = header.formulas
    with closing(stream(encode)) as pieces:
        for lines in pieces:
            sink.write(lines.data)
            formulas += lines.formulas
    if formulas and not escape_formulas:
        notice(
            f"a spreadsheet would run {counted(formulas, 'cell')} of this CSV as formulas;"
            " --escape-formulas disarms them"
        )
