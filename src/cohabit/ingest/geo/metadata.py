"""What an input itself says about its shapes."""

import json
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cohabit.common import crs, names
from cohabit.common.feedback import notice
from cohabit.common.geometry import GEOMETRY, extension_of
from cohabit.errors import InputError, UsageError


@dataclass(frozen=True)
class GeometryMetadata:
    """Which column an input says has its shapes, and in which encoding and CRS."""

    column: str
    crs: str | None
    encoding: str = "wkb"
    """Or `wkt`, or the kind of shape that GeoArrow's nested lists hold."""
    helpers: tuple[str, ...] = ()
    """Columns that only index the shapes."""


def declared_in(
    source: str, schema: pa.Schema, wanted: str | None, file: pq.ParquetFile | None = None
) -> GeometryMetadata | None:
    """Of the main column of shapes, or of the `wanted` one."""
    try:
        columns = _columns(schema, file)
        name = wanted or next(iter(columns), None)
        if name not in columns:
            return None
        about = columns[name]
        if about.get("edges") not in (None, "planar"):
            notice(f"{source} has edges on the sphere; they are taken as straight lines")
        for other in (other for other in columns if other != name):
            notice(
                f"{source}: the shapes in {names.show(other)} are kept as plain values, with no CRS"
            )
        helpers = {path[0] for path in about.get("covering", {}).get("bbox", {}).values()}
        found = None if about["crs"] is None else crs.parsed(about["crs"])
        return GeometryMetadata(str(name), found, about["encoding"].lower(), tuple(helpers))
    except (UsageError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{source}: its description of the shapes is damaged: {error}") from error


def _columns(schema: pa.Schema, file: pq.ParquetFile | None) -> dict[str, dict[str, Any]]:
    metadata = (file.metadata.metadata if file else schema.metadata) or {}
    if b"geo" in metadata:
        geo = json.loads(metadata[b"geo"])
        ordered = sorted(geo["columns"].items(), key=lambda item: item[0] != geo["primary_column"])
        return {n: {"crs": crs.LONGITUDE_LATITUDE} | c for n, c in ordered if n in schema.names}
    found = {}
    for field in schema:
        kind, about = extension_of(field)
        if kind.startswith("geoarrow.") and kind != "geoarrow.box":
            found[field.name] = {"crs": None, "encoding": kind.partition(".")[2]} | about
    for column in map(file.schema.column, range(len(file.schema))) if file else ():
        logical = json.loads(column.logical_type.to_json())
        if logical["Type"] in ("Geometry", "Geography") and column.path in schema.names:
            edges = "spherical" if logical["Type"] == "Geography" else None
            found[column.path] = {
                "crs": _named(logical, metadata),
                "encoding": "wkb",
                "edges": edges,
            }
    return dict(sorted(found.items(), key=lambda item: item[0] != GEOMETRY))


def _named(logical: dict[str, Any], metadata: dict[bytes, bytes]) -> Any:
    given = logical.get("crs") or crs.LONGITUDE_LATITUDE
    kind, _, name = str(given).partition(":")
    if kind == "srid":
        return None if name == "0" else f"EPSG:{name}"
    return metadata[name.encode()].decode() if kind == "projjson" else given
