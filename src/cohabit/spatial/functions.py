"""PostGIS's functions on whole arrays, where Shapely has no such function or is slow at it.

Shapes come and go as WKB. No argument is null.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cohabit.common import arrays, crs, wkb
from cohabit.common.compiled import Float64s, Int64s, Mask
from cohabit.spatial import matching
from cohabit.spatial.metrics import Metric
from cohabit.spatial.outlines import LINE, RING, flat_outlines
from cohabit.spatial.shapes import Shapes

Geos = NDArray[Any]
"""Shapely's shapes."""

_HEADER = np.dtype([("order", "u1"), ("kind", "<u4"), ("count", "<u4")])
_SEGMENT = np.dtype([("header", _HEADER), ("ends", "<f8", 4)])
_POINT, _LINE, _POLYGON, _MULTIPOINT, _COLLECTION = 0, 1, 3, 4, 7
_KINDS = "Point LineString LineString Polygon MultiPoint MultiLineString MultiPolygon"


def parsed(values: pa.Array) -> Geos:
    import shapely

    return np.asarray(shapely.from_wkb(np.array(values.to_pylist(), object)))


def encoded(shapes: Geos) -> pa.Array:
    import shapely

    return pa.array(shapely.to_wkb(shapes, byte_order=1, flavor="iso"), pa.binary())


def numbers(values: pa.Array) -> Float64s:
    return arrays.integers(values).view(np.float64)


def without_nan(values: Float64s) -> pa.Array:
    return arrays.arrow(values, present=~np.isnan(values))


def holds(predicate: str, first: Shapes, second: Shapes) -> Mask:
    """Test a predicate row by row, or each of `first` against `second` if that is one shape."""
    ours, theirs = _pairs(first, second)
    found = np.zeros(len(first), np.bool_)
    if predicate == "equals":
        found |= np.isnan(first.boxes[0]) & np.isnan(second.boxes[0])
    near = matching.boxes_meet(first, ours, second, theirs)
    if near.any():
        found[ours[near]] = matching.holds(predicate, first, ours[near], second, theirs[near])
    return found


def distances(first: Shapes, second: Shapes, metric: Metric) -> Float64s:
    """Measure distances between shapes that are paired as in `holds`. An empty shape gives NaN."""
    ours, theirs = _pairs(first, second)
    found = np.full(len(first), np.nan)
    if len(ours):
        found[ours] = matching.distances(first, ours, second, theirs, metric)
    return found


def length(values: pa.Array, metric: Metric, *, of_rings: bool) -> Float64s:
    """Measure each shape's lines, or with `of_rings` its polygons' rings."""
    starts, points, links, _, _ = flat_outlines(values)
    x, y, at = points[::2], points[1::2], np.flatnonzero(links == (RING if of_rings else LINE))
    ends = x.take(at), y.take(at), x.take(at + 1), y.take(at + 1)
    if metric.radii is None:
        steps = np.sqrt((ends[2] - ends[0]) ** 2 + (ends[3] - ends[1]) ** 2)
    else:
        metric.check(wkb.boxes(values))
        steps = metric.globe().inv(*ends)[2]
    rows = np.repeat(np.arange(len(values)), np.diff(starts)).take(at)
    return np.bincount(rows, steps, len(values)).astype(np.float64)


def area_on_globe(values: pa.Array, metric: Metric) -> Float64s:
    import shapely

    metric.check(wkb.boxes(values))
    parts, rows = _simple_parts(parsed(values))
    rings, part_of = shapely.get_rings(parts, return_index=True)
    globe, is_hole = metric.globe(), np.diff(part_of, prepend=-1) == 0
    areas = [abs(globe.polygon_area_perimeter(*ring.xy)[0]) for ring in rings]
    signed = np.where(is_hole, -1.0, 1.0) * areas
    return np.bincount(rows[part_of], signed, len(values)).astype(np.float64)


def points(x: pa.Array, y: pa.Array) -> pa.Array:
    return wkb.points(numbers(x), numbers(y), np.ones(len(x), np.bool_))


def coordinate(axis: str, values: pa.Array) -> pa.Array:
    import shapely

    shapes = parsed(values)
    if (shapely.get_type_id(shapes) != _POINT).any():
        raise ValueError(f"ST_{axis.upper()} takes points; ST_Centroid makes one of any shape")
    shapes[shapely.is_empty(shapes)] = None
    return without_nan(getattr(shapely, f"get_{axis}")(shapes))


def kind_names(shapes: Geos) -> pa.Array:
    import shapely

    names = pa.array([f"ST_{name}" for name in [*_KINDS.split(), "GeometryCollection"]])
    return names.take(arrays.arrow(shapely.get_type_id(shapes)))


def line_of_two(first: pa.Array, second: pa.Array) -> pa.Array:
    start, end = wkb.as_points(first), wkb.as_points(second)
    if start is None or end is None or np.isnan(start[0] + end[0]).any():
        return line_of(paired(first, second))
    records = np.empty(len(first), _SEGMENT)
    records["header"], records["ends"] = (1, 2, 2), np.column_stack([*start, *end])
    return _as_binary(records)


def line_of(lists: pa.ListArray) -> pa.Array:
    """Make a line through the points and along the lines of each list, skipping other shapes."""
    import shapely

    members, rows = _members(lists)
    shapes = parsed(members)
    kinds = shapely.get_type_id(shapes)
    is_used = np.isin(kinds, [_POINT, _LINE, _MULTIPOINT])
    shapes, rows, kinds = shapes[is_used], rows[is_used], kinds[is_used]
    has_z = bool(len(shapes)) and bool(shapely.has_z(shapes).all())
    places, of = shapely.get_coordinates(shapes, include_z=has_z, return_index=True)
    # A line that begins where the last shape has ended does not repeat that vertex.
    repeats = (places[1:] == places[:-1]).all(axis=1) & (of[1:] != of[:-1])
    repeats &= (kinds[of[1:]] == _LINE) & (rows[of[1:]] == rows[of[:-1]])
    is_kept = np.append(True, ~repeats)[: len(of)]
    is_kept &= np.bincount(rows[of[is_kept]], minlength=len(lists))[rows[of]] > 1
    found = np.full(len(lists), None, object)
    if is_kept.any():
        shapely.linestrings(places[is_kept], indices=rows[of[is_kept]], out=found)
    return encoded(found)


def collected(lists: pa.ListArray) -> pa.Array:
    """Collect each list into a multiple shape or a collection, by putting a header on its WKB."""
    members, rows = _members(lists)
    offsets, data = arrays.offsets_and_bytes(members) if len(members) else (rows, rows)
    codes = data[offsets[:-1] + 1] + data[offsets[:-1] + 2].astype(np.int64) * 256
    low, high = np.full(len(lists), 1 << 16), np.zeros(len(lists), np.int64)
    np.minimum.at(low, rows, codes)
    np.maximum.at(high, rows, codes)
    if ((low // 1000 != high // 1000) & (high > 0)).any():
        raise ValueError("ST_Collect cannot mix shapes with and without heights or measures")
    headers, counts = np.empty(len(lists), _HEADER), np.bincount(rows, minlength=len(lists))
    is_alike = (low == high) & (high % 1000 <= 3)
    headers["order"], headers["count"] = 1, counts
    headers["kind"] = np.where(is_alike, high + 3, high // 1000 * 1000 + _COLLECTION)
    ends = arrays.arrow(np.append(0, np.cumsum(counts)).astype(np.int32))
    nothing = pa.scalar(b"", pa.binary())
    bodies = pc.binary_join(pa.ListArray.from_arrays(ends, members), nothing)
    whole = pc.binary_join_element_wise(_as_binary(headers), bodies, nothing)
    return whole.take(arrays.arrow(np.arange(len(lists)), present=counts > 0))


def paired(first: pa.Array, second: pa.Array) -> pa.ListArray:
    order = np.arange(2 * len(first)).reshape(2, -1).T.ravel()
    ends = arrays.arrow(np.arange(0, 2 * len(first) + 1, 2, dtype=np.int32))
    return pa.ListArray.from_arrays(
        ends, pa.concat_arrays([first, second]).take(arrays.arrow(order))
    )


def transformed(values: pa.Array, source: str, target: str) -> pa.Array:
    if (flat := wkb.as_points(values)) is not None:
        x, y = crs.reprojected_points(*flat, source, target)
        found = wkb.points(x, y, np.ones(len(values), np.bool_))
    else:
        found = encoded(crs.reprojected(parsed(values), source, target))
    if np.isinf(wkb.boxes(found)).any():
        raise ValueError(f"ST_Transform: a shape has no place in {crs.shown(target)}")
    return found


def buffered(shapes: Geos, radii: Float64s, quarters: Int64s) -> Geos:
    import shapely

    found = np.empty(len(shapes), object)
    for each in np.unique(quarters).tolist():
        rows = quarters == each
        found[rows] = shapely.buffer(shapes[rows], radii[rows], quad_segs=each)
    return found


def envelopes(shapes: Geos) -> Geos:
    """Return each shape's bounding box, as a line if it has no width or no height."""
    import shapely

    found, ends = shapely.envelope(shapes), shapely.bounds(shapes).reshape(-1, 2, 2)
    is_line = (ends[:, 0] == ends[:, 1]).sum(axis=1) == 1
    found[is_line] = shapely.linestrings(ends[is_line])
    return np.asarray(found)


def along(lines: Geos, shares: Float64s) -> Geos:
    import shapely

    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError("ST_LineInterpolatePoint takes a fraction from 0 to 1")
    return np.asarray(shapely.line_interpolate_point(lines, shares, normalized=True))


def nth(
    get: Callable[[Geos, Int64s], Geos], shapes: Geos, places: Int64s, *, from_end: bool
) -> Geos:
    """Return a part of each shape, counted from 1, or if `from_end` allows, back from -1."""
    found = get(shapes, np.where(places > 0, places - 1, places))
    found[(places == 0) if from_end else (places <= 0)] = None
    return found


def _pairs(first: Shapes, second: Shapes) -> tuple[Int64s, Int64s]:
    ours = np.flatnonzero(~np.isnan(first.boxes[0]) & ~np.isnan(second.boxes[0]))
    return ours, np.zeros_like(ours) if len(second) == 1 else ours


def _members(lists: pa.ListArray) -> tuple[pa.Array, Int64s]:
    """Return the lists' members that are not null, and the number of the list that each is in."""
    members = lists.flatten()
    members = getattr(members, "storage", members).cast(pa.binary())
    rows = np.repeat(np.arange(len(lists)), arrays.integers(lists.value_lengths()))
    return members.drop_null(), rows[arrays.valid(members)]


def _simple_parts(shapes: Geos) -> tuple[Geos, Int64s]:
    import shapely

    rows = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > _POLYGON).any():
        shapes, of = shapely.get_parts(shapes, return_index=True)
        rows = rows[of]
    return shapes, rows


def _as_binary(records: NDArray[Any]) -> pa.Array:
    data = pa.py_buffer(records.view(np.uint8))
    fixed = pa.Array.from_buffers(pa.binary(records.itemsize), len(records), [None, data])
    return fixed.cast(pa.binary())
