"""Gives Shapely's functions the meanings that PostGIS's have, where the two differ.

Each takes arrays of Shapely's shapes, of which none is null.
"""

import re
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cohabit.common import arrays, crs
from cohabit.common.compiled import Float64s, Int64s, Mask
from cohabit.spatial import parts
from cohabit.spatial.parts import COLLECTION, LINE, MULTILINE, MULTIPOLYGON, POINT, POLYGON, Geos

_KINDS = "Point LineString LineString Polygon MultiPoint MultiLineString MultiPolygon"
_STYLES: dict[str, dict[str, Any]] = {
    **{f"endcap={name}": {"cap_style": name} for name in ("round", "flat", "square")},
    **{f"join={name}": {"join_style": name} for name in ("round", "mitre", "bevel")},
    **{f"side={name}": {"single_sided": name != "both"} for name in ("both", "left", "right")},
    "endcap=butt": {"cap_style": "flat"},
    "join=miter": {"join_style": "mitre"},
}


def kind_names(shapes: Geos) -> pa.Array:
    import shapely

    names = pa.array([f"ST_{name}" for name in [*_KINDS.split(), "GeometryCollection"]])
    return names.take(arrays.arrow(shapely.get_type_id(shapes)))


def are_simple(shapes: Geos) -> Mask:
    """Test whether shapes are simple, which a collection is if all its members are."""
    import shapely

    members, rows = parts.simple_parts(shapes, MULTIPOLYGON)
    return ~np.isin(np.arange(len(shapes)), rows[~shapely.is_simple(members)])


def are_related(first: Geos, second: Geos, patterns: NDArray[Any]) -> Mask:
    import shapely

    found = np.empty(len(first), np.bool_)
    for pattern in set(patterns):
        if not re.fullmatch("[TF012*]{9}", pattern.upper()):
            raise ValueError(
                "ST_Relate takes a pattern of nine characters from T, F, 0, 1, 2 and *"
            )
        rows = patterns == pattern
        found[rows] = shapely.relate_pattern(first[rows], second[rows], pattern.upper())
    return found


def buffered(shapes: Geos, radii: Float64s, styles: NDArray[Any]) -> Geos:
    import shapely

    found = np.empty(len(shapes), object)
    for style in set(styles):
        rows, sign = styles == style, -1 if "side=right" in style else 1
        found[rows] = shapely.buffer(shapes[rows], sign * radii[rows], **_buffer_options(style))
    return found


def _buffer_options(style: str) -> dict[str, Any]:
    options: dict[str, Any] = {"quad_segs": 8}
    for word in style.split():
        if word in _STYLES:
            options |= _STYLES[word]
        elif found := re.fullmatch(r"(?:quad_segs=)?(-?\d+)", word):
            options["quad_segs"] = int(found[1])
        elif found := re.fullmatch(r"mit(?:re|er)_limit=(\d*\.?\d+)", word):
            options["mitre_limit"] = float(found[1])
        else:
            known = ", ".join(["quad_segs=N", "mitre_limit=N", *_STYLES])
            raise ValueError(f"ST_Buffer has no style {word}; it takes {known}")
    return options


def boundaries(shapes: Geos) -> Geos:
    """Return each shape's boundary. That of a collection has its members' ends and rings."""
    import shapely

    found: Geos = shapely.boundary(shapes)
    for row in np.flatnonzero(shapely.get_type_id(shapes) == COLLECTION):
        members = parts.simple_parts(shapes[row : row + 1], MULTIPOLYGON)[0]
        pieces = parts.simple_parts(shapely.boundary(members))[0]
        groups = [
            own[0] if len(own) == 1 else make(own)
            for kind, make in ((POINT, shapely.multipoints), (LINE, shapely.multilinestrings))
            if len(own := pieces[(shapely.get_type_id(pieces) == kind) & ~shapely.is_empty(pieces)])
        ]
        found[row] = groups[0] if len(groups) == 1 else shapely.GeometryCollection(groups)
    return found


def rectangles(
    xmin: Float64s, ymin: Float64s, xmax: Float64s, ymax: Float64s, *z: Float64s
) -> Geos:
    """Make boxes with their corners in PostGIS's order. `z` has the heights at xmin and at xmax."""
    import shapely

    west, east = z[:1], z[1:]
    corners = (xmin, ymin, *west), (xmin, ymax, *west), (xmax, ymax, *east), (xmax, ymin, *east)
    ring = np.array([*corners, corners[0]]).transpose(2, 0, 1)
    return np.asarray(shapely.polygons(ring))


def envelopes(shapes: Geos) -> Geos:
    """Return each shape's bounding box, as a line or a point if it has no area."""
    import shapely

    found: Geos = shapely.envelope(shapes)
    bounds = shapely.bounds(shapes)
    sides = (bounds[:, :2] < bounds[:, 2:]).sum(axis=1)
    found[sides == 1] = shapely.linestrings(bounds[sides == 1].reshape(-1, 2, 2))
    found[sides == 2] = rectangles(*bounds[sides == 2].T)
    return found


def expanded(shapes: Geos, margins: Float64s) -> Geos:
    """Return each shape's bounding box with a margin all round, also above and below."""
    import shapely

    found, rows = shapes.copy(), np.flatnonzero(~shapely.is_empty(shapes))
    bounds = shapely.bounds(shapes).T + np.c_[[-1, -1, 1, 1]] * margins
    found[rows] = rectangles(*bounds[:, rows])
    if len(rows := rows[shapely.has_z(shapes[rows])]):
        places, of = parts.vertices(shapes[rows])
        starts = np.searchsorted(of, np.arange(len(rows)))
        low, high = (each.reduceat(places[:, 2], starts) for each in (np.minimum, np.maximum))
        found[rows] = rectangles(*bounds[:, rows], low - margins[rows], high + margins[rows])
    return found


def flipped(shapes: Geos) -> Geos:
    import shapely

    def flip(points: Float64s) -> Float64s:
        return np.column_stack([points[:, 1], points[:, 0], points[:, 2:]])

    return np.asarray(shapely.transform(crs.without_measures(shapes), flip, include_z=None))


def simplified(shapes: Geos, tolerances: Float64s) -> Geos:
    import shapely

    def simplify(lines: Geos, own: Float64s) -> Geos:
        return np.asarray(shapely.simplify(lines, own, preserve_topology=False))

    return parts.with_lines_changed(simplify, shapes, tolerances)


def segmentized(shapes: Geos, lengths: Float64s) -> Geos:
    import shapely

    if not (lengths > 0).all():
        raise ValueError("ST_Segmentize takes a length above 0")
    return parts.with_lines_changed(shapely.segmentize, shapes, lengths)


def overlaid(name: str, first: Geos, second: Geos) -> Geos:
    """Call a set operation of Shapely's, but not on an empty shape, where it may lose parts."""
    import shapely

    lacks_first, lacks_second = shapely.is_empty(first), shapely.is_empty(second)
    gives_second = lacks_second if name == "intersection" else lacks_first & (name != "difference")
    found, rows = np.where(gives_second, second, first), ~lacks_first & ~lacks_second
    if name in ("union", "symmetric_difference"):
        # GEOS would give measures to only some of the vertices.
        is_mixed = shapely.has_m(first) != shapely.has_m(second)
        first, second = (np.where(is_mixed, crs.without_measures(g), g) for g in (first, second))
    found[rows] = getattr(shapely, name)(first[rows], second[rows])
    return found


def polygons(rings: Geos) -> Geos:
    import shapely

    if (shapely.get_type_id(rings) != LINE).any():
        raise ValueError("ST_MakePolygon takes a LineString")
    if np.isin(shapely.get_num_coordinates(rings), [1, 2]).any():
        raise ValueError("ST_MakePolygon takes a line around at least three corners")
    return np.array(list(map(shapely.Polygon, rings)))


def along(lines: Geos, shares: Float64s) -> Geos:
    import shapely

    if (shapely.get_type_id(lines) != LINE).any():
        raise ValueError("ST_LineInterpolatePoint takes a LineString")
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError("ST_LineInterpolatePoint takes a fraction from 0 to 1")
    return np.asarray(shapely.line_interpolate_point(lines, shares, normalized=True))


def shares_along(lines: Geos, points: Geos) -> Float64s:
    import shapely

    fits = np.isin(shapely.get_type_id(lines), [LINE, MULTILINE])
    fits &= shapely.get_type_id(points) == POINT
    if not (fits | shapely.is_empty(lines) | shapely.is_empty(points)).all():
        raise ValueError("ST_LineLocatePoint takes a line and a point")
    return np.asarray(shapely.line_locate_point(lines, points, normalized=True))


def start_points(shapes: Geos) -> Geos:
    """Return the first vertex of each shape's first part, or null if that is empty."""
    import shapely

    while (is_nested := shapely.get_type_id(shapes) > POLYGON).any():
        shapes = np.where(is_nested, shapely.get_geometry(shapes, 0), shapes)
    kinds = shapely.get_type_id(shapes)
    lines = np.where(kinds == POLYGON, shapely.get_exterior_ring(shapes), shapes)
    is_point = (kinds == POINT) & ~shapely.is_empty(shapes)
    return np.where(is_point, shapes, shapely.get_point(lines, 0))


def nth(getter: str, shapes: Geos, places: Int64s, *, from_end: bool) -> Geos:
    """Return a part of each shape, counted from 1, or if `from_end` allows, back from -1."""
    import shapely

    found: Geos = getattr(shapely, getter)(shapes, np.where(places > 0, places - 1, places))
    found[((places == 0) if from_end else (places <= 0)) | shapely.is_empty(shapes)] = None
    return found
