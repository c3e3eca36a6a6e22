"""Shapes as WKT, GeoJSON and GeoPackage."""

import json
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, crs, names
from cohabit.common.arrays import Column
from cohabit.common.column_types import conform
from cohabit.common.extras import need_geo
from cohabit.common.feedback import notice
from cohabit.common.geometry import shape_columns
from cohabit.errors import StoreError, UsageError
from cohabit.query.output.text import Lines, as_text, feature_lines

_MOST_POINT_BYTES = 37


def main_shapes(schema: pa.Schema, purpose: str) -> tuple[str, Any]:
    """Return the name and CRS of the first column of shapes, or raise if there is none."""
    if found := shape_columns(schema):
        return next(iter(found.items()))
    raise UsageError(f"{purpose} needs shapes, and the result has none", "keep its `geometry`")


def with_wkt(columns: Sequence[str], table: pa.Table) -> pa.Table:
    for name in columns:
        index = table.schema.get_field_index(name)
        table = table.set_column(index, name, spelled(table[name], "st_astext"))
    return table


def spelled(shapes: Column, function: str = "st_astext") -> pa.Array:
    """Convert WKB shapes to text with a DuckDB function, which keeps every digit."""
    from cohabit.query.duck.databases import sealed
    from cohabit.query.duck.streams import ArrowStream, DeferredErrors

    rows = ArrowStream.of(pa.table([arrays.decoded(shapes).cast(pa.binary())], ["shape"]))
    with DeferredErrors().raised("a shape"), sealed() as connection:
        sql = f"SELECT {function}(st_geomfromwkb(shape))::text FROM shapes"
        return arrays.contiguous(connection.register("shapes", rows).sql(sql).to_arrow_table()[0])


def features(main: str, others: Sequence[str], table: pa.Table) -> Lines:
    properties = with_wkt(others, table).drop_columns(main)
    return feature_lines(properties, spelled(_oriented(table[main]), "st_asgeojson"))


def _oriented(shapes: Column) -> Column:
    """Turn outer rings counter-clockwise and holes clockwise, as RFC 7946 requires."""
    values = arrays.contiguous(arrays.decoded(shapes).cast(pa.binary()))
    if (pc.max(pc.binary_length(values)).as_py() or 0) <= _MOST_POINT_BYTES or not find_spec(
        "shapely"
    ):
        return values
    import shapely

    parsed = shapely.from_wkb(values.to_numpy(zero_copy_only=False), on_invalid="ignore")
    has_rings = shapely.get_dimensions(parsed) == 2
    turned = shapely.to_wkb(shapely.orient_polygons(parsed[has_rings]), flavor="iso")
    return pc.replace_with_mask(values, arrays.arrow(has_rings), pa.array(turned, pa.binary()))


def write_geojson(pieces: Iterable[Lines], in_crs: Any, sink: BinaryIO) -> None:
    head: dict[str, Any] = {"type": "FeatureCollection"}
    if in_crs is not None and not crs.is_same(crs.parsed(in_crs), crs.parsed("EPSG:4326")):
        if (code := crs.code_of(in_crs)) is None:
            raise UsageError("GeoJSON cannot name this result's CRS", "write .gpkg or .parquet")
        head["crs"] = {
            "type": "name",
            "properties": {"name": "urn:ogc:def:crs:{}::{}".format(*code)},
        }
        notice(f"the GeoJSON is in {':'.join(code)}, and says so; some readers assume EPSG:4326")
    sink.write(f'{json.dumps(head)[:-1]}, "features": ['.encode())
    comma = 1
    for lines in (lines for lines in pieces if lines.nbytes):
        sink.write(lines.data[comma:])
        comma = 0
    sink.write(b"\n]}\n")


def write_geopackage(
    tables: Iterable[pa.Table], schema: pa.Schema, layer: str, sink: BinaryIO
) -> None:
    need_geo("a GeoPackage")
    import pyogrio

    main, in_crs = main_shapes(schema, "a GeoPackage")
    plain = _for_geopackage(arrays.empty_table(schema), schema, main).schema
    failures: list[BaseException] = []

    def batches() -> Iterator[pa.RecordBatch]:
        # GDAL would turn an error into text.
        try:
            for table in tables:
                yield from _for_geopackage(table, schema, main).to_batches()
        except (Exception, KeyboardInterrupt) as error:
            failures.append(error)

    with tempfile.TemporaryDirectory(prefix="cohabit-") as directory, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            pyogrio.write_arrow(
                pa.RecordBatchReader.from_batches(plain, batches()),
                path := Path(directory, "result.gpkg"),
                layer=layer,
                geometry_name=main,
                geometry_type="Unknown",
                crs=in_crs and crs.parsed(in_crs),
                layer_options={
                    "FID": names.distinct([*schema.names, "fid"])[-1],
                    "GEOMETRY_NAME": main,
                },
            )
        except RuntimeError as error:
            raise StoreError(f"cannot write the GeoPackage: {error}") from error
        if failures:
            raise failures[0]
        with path.open("rb") as file:
            shutil.copyfileobj(file, sink)


def _for_geopackage(table: pa.Table, schema: pa.Schema, main: str) -> pa.Table:
    """Convert the columns that GeoPackage has no type for to text, so that no digit is lost."""
    table = with_wkt(
        [name for name in shape_columns(schema) if name != main], conform(table, schema)
    )
    tests = [pa.types.is_nested, pa.types.is_decimal, pa.types.is_uint64, pa.types.is_null]
    tests += [pa.types.is_duration, pa.types.is_interval, pa.types.is_time]
    columns = [as_text(c) if any(test(c.type) for test in tests) else c for c in table.columns]
    # GDAL writes a time of any other zone as if it had none.
    columns = [
        c.cast(pa.timestamp(c.type.unit, "UTC")) if getattr(c.type, "tz", None) else c
        for c in columns
    ]
    return pa.Table.from_arrays(columns, names=table.column_names)
