"""What an input itself says about its shapes."""

import json
from dataclasses import dataclass, replace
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
    others: tuple["GeometryMetadata", ...] = ()
    """The input's further columns of shapes."""
    is_of_file: bool = True
    """Whether the format has one CRS for the whole file, and not one for each column."""

    @property
    def columns(self) -> tuple["GeometryMetadata", ...]:
        return (self, *self.others)

    @property
    def names(self) -> list[str]:
        return [each.column for each in self.columns]

    def of(self, column: str) -> "GeometryMetadata | None":
        return next((each for each in self.columns if names.find(column, [each.column])), None)

    def for_main(self, column: str) -> "GeometryMetadata | None":
        return self.of(column) or (self if self.is_of_file else None)


def declared_in(
    source: str, schema: pa.Schema, file: pq.ParquetFile | None = None
) -> GeometryMetadata | None:
    """Return the metadata of an input's main column of shapes, which includes the others'."""
    try:
        found = [_described(source, *column) for column in _columns(schema, file).items()]
    except (UsageError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{source}: its description of the shapes is damaged: {error}") from error
    return replace(found[0], others=tuple(found[1:])) if found else None


def _described(source: str, name: str, about: dict[str, Any]) -> GeometryMetadata:
    if about.get("edges") not in (None, "planar"):
        notice(
            f"{source} has edges on the sphere in {names.show(name)};"
            " they are taken as straight lines"
        )
    helpers = sorted({path[0] for path in about.get("covering", {}).get("bbox", {}).values()})
    found = None if about["crs"] is None else crs.parsed(about["crs"])
    encoding = about["encoding"].lower()
    return GeometryMetadata(name, found, encoding, tuple(helpers), is_of_file=False)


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
