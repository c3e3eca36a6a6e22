"""How a column says that it holds shapes: as WKB, marked as in GeoArrow."""

import json
from math import inf
from typing import Any, NamedTuple

import pyarrow as pa

GEOMETRY = "geometry"
"""The name of a layer's column of shapes."""

NAME_KEY, METADATA_KEY = b"ARROW:extension:name", b"ARROW:extension:metadata"
_WKB = "geoarrow.wkb"


class Box(NamedTuple):
    """A rectangle with sides along the axes. It includes its edges."""

    xmin: float
    ymin: float
    xmax: float
    ymax: float

    def overlaps(self, other: "Box") -> bool:
        return (
            self.xmin <= other.xmax
            and other.xmin <= self.xmax
            and self.ymin <= other.ymax
            and other.ymin <= self.ymax
        )

    def around(self, other: "Box | None") -> "Box":
        other = other or self
        return Box(*map(min, self[:2], other[:2]), *map(max, self[2:], other[2:]))


PLANE = Box(-inf, -inf, inf, inf)


def shape_field(name: str, crs: str | None) -> pa.Field:
    """Make a field of WKB shapes, whose `crs` is given as PROJJSON."""
    about = "{}" if crs is None else f'{{"crs": {crs}}}'
    return pa.field(name, pa.binary(), metadata={NAME_KEY: _WKB, METADATA_KEY: about})


def extension_of(field: pa.Field) -> tuple[str, dict[str, Any]]:
    """Return a field's extension name and GeoArrow metadata, registered with Arrow or not."""
    if isinstance(field.type, pa.ExtensionType):
        name, about = field.type.extension_name, field.type.__arrow_ext_serialize__()
    else:
        metadata = field.metadata or {}
        name, about = metadata.get(NAME_KEY, b"").decode(), metadata.get(METADATA_KEY)
    return name, json.loads(about or "{}") if name.startswith("geoarrow.") else {}


def shape_columns(schema: pa.Schema) -> dict[str, Any]:
    """Map each column of shapes to its CRS, the main column first."""
    found = {f.name: about.get("crs") for f in schema if (about := _about(f)) is not None}
    return dict(sorted(found.items(), key=lambda item: item[0] != GEOMETRY))


def crs_by_column(schema: pa.Schema) -> dict[str, str | None]:
    """Map each column of shapes to its CRS as PROJJSON text, however the schema spells it."""
    return {
        name: None if crs is None else json.dumps(_as_projjson(crs), separators=(",", ":"))
        for name, crs in shape_columns(schema).items()
    }


def crs_name(crs: Any) -> str | None:
    """Return a CRS's short name, such as EPSG:4326, from parsed PROJJSON."""
    if not isinstance(crs, dict):
        return None if crs is None else str(crs)
    return "{authority}:{code}".format(**crs["id"]) if "id" in crs else crs.get("name")


def with_brief_crs(schema: pa.Schema) -> pa.Schema:
    """Cut each CRS in a schema down to its name, for display."""
    for name, crs in shape_columns(schema).items():
        brief = shape_field(
            name, crs and json.dumps({"type": "EngineeringCRS", "name": crs_name(crs)})
        )
        schema = schema.set(schema.get_field_index(name), brief)
    return schema


def geoparquet_metadata(schema: pa.Schema, bounds: Box | None) -> dict[str, str]:
    columns = {
        name: {"encoding": "WKB", "geometry_types": [], "crs": _as_projjson(crs)}
        for name, crs in shape_columns(schema).items()
    }
    if not columns:
        return {}
    primary = next(iter(columns))
    if bounds is not None:
        columns[primary]["bbox"] = bounds
    return {"geo": json.dumps({"version": "1.1.0", "primary_column": primary, "columns": columns})}


def _about(field: pa.Field) -> dict[str, Any] | None:
    name, about = extension_of(field)
    return about if name == _WKB else None


def _as_projjson(crs: Any) -> Any:
    if not isinstance(crs, str):
        return crs
    from cohabit.common.crs import parsed

    return json.loads(parsed(crs))
