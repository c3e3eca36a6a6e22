"""PostGIS's functions on whole arrays, where Shapely has no such function or is slow at it.

Shapes come and go as WKB. No argument is null, unless a function says so.
"""

import re
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cohabit.common import arrays, crs, wkb
from cohabit.common.compiled import Float64s, Int64s, Mask
from cohabit.spatial import adapters, matching, parts
from cohabit.spatial.metrics import Metric
from cohabit.spatial.outlines import COLLECTION, LINE, RING, flat_outlines
from cohabit.spatial.parts import Geos
from cohabit.spatial.shapes import Shapes

_HEADER = np.dtype([("order", "u1"), ("kind", "<u4"), ("count", "<u4")])
_SEGMENT = np.dtype([("header", _HEADER), ("ends", "<f8", 4)])
_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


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
    first, second = first.as_seen_by(metric), second.as_seen_by(metric)
    ours, theirs = _pairs(first, second)
    found = np.full(len(first), np.nan)
    if len(ours):
        found[ours] = matching.distances(first, ours, second, theirs, metric)
    return found


def length(values: pa.Array, metric: Metric, *, of_rings: bool) -> Float64s:
    """Measure each shape's lines, or with `of_rings` its polygons' rings.

    Heights count only on the globe, as in PostGIS.
    """
    starts, points, links, _, _ = flat_outlines(values)
    x, y, at = points[::2], points[1::2], np.flatnonzero(links == (RING if of_rings else LINE))
    ends = x.take(at), y.take(at), x.take(at + 1), y.take(at + 1)
    if metric.radii is None:
        steps = np.sqrt((ends[2] - ends[0]) ** 2 + (ends[3] - ends[1]) ** 2)
    else:
        metric.check(wkb.boxes(values))
        steps = metric.globe().inv(*ends)[2]
        if (_codes(values) // 1000 % 2).any():
            steps = np.hypot(steps, np.diff(parts.vertices(parsed(values))[0][:, 2]).take(at))
    rows = np.repeat(np.arange(len(values)), np.diff(starts)).take(at)
    return np.bincount(rows, steps, len(values)).astype(np.float64)


def area_on_globe(values: pa.Array, metric: Metric) -> Float64s:
    import shapely

    metric.check(wkb.boxes(values))
    members, rows = parts.simple_parts(parsed(values))
    rings, part_of = shapely.get_rings(members, return_index=True)
    globe, is_hole = metric.globe(), np.diff(part_of, prepend=-1) == 0
    areas = [abs(globe.polygon_area_perimeter(*ring.xy)[0]) for ring in rings]
    signed = np.where(is_hole, -1.0, 1.0) * areas
    return np.bincount(rows[part_of], signed, len(values)).astype(np.float64)


def points(x: pa.Array, y: pa.Array) -> pa.Array:
    return wkb.points(numbers(x), numbers(y), np.ones(len(x), np.bool_))


def coordinate(axis: str, values: pa.Array) -> pa.Array:
    import shapely

    shapes = parsed(values)
    if (shapely.get_type_id(shapes) != parts.POINT).any():
        raise ValueError(f"ST_{axis.upper()} takes points; ST_Centroid makes one of any shape")
    shapes[shapely.is_empty(shapes)] = None
    return without_nan(getattr(shapely, f"get_{axis}")(shapes))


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
    is_used = np.isin(kinds, [parts.POINT, parts.LINE, parts.MULTIPOINT])
    shapes, rows, kinds = shapes[is_used], rows[is_used], kinds[is_used]
    places, of = parts.vertices(shapes)
    # A line that begins where the last shape has ended does not repeat that vertex.
    repeats = (places[1:, :2] == places[:-1, :2]).all(axis=1) & (of[1:] != of[:-1])
    repeats &= (kinds[of[1:]] == parts.LINE) & (rows[of[1:]] == rows[of[:-1]])
    is_kept = np.append(True, ~repeats)[: len(of)]
    is_kept &= np.bincount(rows[of[is_kept]], minlength=len(lists))[rows[of]] > 1
    found = parts.built(shapely.linestrings, places[is_kept], rows[of[is_kept]], len(lists))
    has_z = np.bincount(rows[shapely.has_z(shapes)], minlength=len(lists)) > 0
    return encoded(parts.flattened(found, has_z))


def extents(lists: pa.ListArray) -> pa.Array:
    """Return the bounding box of each list's shapes, or null if they have no vertex."""
    import shapely

    members, rows = _members(lists)
    boxes, ends = wkb.boxes(members).T, np.full((len(lists), 2, 2), np.nan)
    np.fmin.at(ends[:, 0], rows, boxes[:, :2])
    np.fmax.at(ends[:, 1], rows, boxes[:, 2:])
    found, has_box = np.full(len(lists), None, object), ~np.isnan(ends[:, 0, 0])
    found[has_box] = adapters.envelopes(shapely.linestrings(ends[has_box]))
    return encoded(found)


def collected(lists: pa.ListArray) -> pa.Array:
    """Collect each list into a multiple shape or a collection, by putting a header on its WKB."""
    members, rows = _members(lists)
    codes = _codes(members)
    low, high = np.full(len(lists), 1 << 16), np.zeros(len(lists), np.int64)
    np.minimum.at(low, rows, codes)
    np.maximum.at(high, rows, codes)
    if ((low // 1000 != high // 1000) & (high > 0)).any():
        raise ValueError(
            "shapes with and without heights or measures cannot be put together;"
            " ST_Force2D drops those"
        )
    headers, counts = np.empty(len(lists), _HEADER), np.bincount(rows, minlength=len(lists))
    is_alike = (low == high) & (high % 1000 <= 3)
    headers["order"], headers["count"] = 1, counts
    headers["kind"] = np.where(is_alike, high + 3, high // 1000 * 1000 + COLLECTION)
    ends = arrays.arrow(np.append(0, np.cumsum(counts)).astype(np.int32))
    nothing = pa.scalar(b"", pa.binary())
    bodies = pc.binary_join(pa.ListArray.from_arrays(ends, members), nothing)
    whole = pc.binary_join_element_wise(_as_binary(headers), bodies, nothing)
    return whole.take(arrays.arrow(np.arange(len(lists)), present=counts > 0))


def collected_pair(first: pa.Array, second: pa.Array) -> pa.Array:
    """Collect two shapes, either of which may be null. One that is alone stays as it is."""
    has_both = arrays.arrow(arrays.valid(first) & arrays.valid(second))
    return pc.if_else(has_both, collected(paired(first, second)), pc.coalesce(first, second))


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
        found = encoded(crs.reprojected(parsed(values), source, target, with_heights=True))
    if np.isinf(wkb.boxes(found)).any():
        raise ValueError(f"ST_Transform: a shape has no place in {crs.shown(target)}")
    return found


def rounded(texts: pa.Array, digits: pa.Array) -> pa.Array:
    """Round each number in the texts to at most so many digits after the point."""

    def shorten(most: int, number: re.Match[str]) -> str:
        # PostGIS rounds the decimal text, with a half going to the even digit.
        exact = Decimal(number[0])
        if -int(exact.as_tuple().exponent) > max(most, 0):
            exact = round(exact, max(most, 0))
        return f"{exact.normalize() + 0:f}"

    pairs = zip(texts.to_pylist(), digits.to_pylist(), strict=True)
    return pa.array([_NUMBER.sub(partial(shorten, most), text) for text, most in pairs])


def _pairs(first: Shapes, second: Shapes) -> tuple[Int64s, Int64s]:
    ours = np.flatnonzero(~np.isnan(first.boxes[0]) & ~np.isnan(second.boxes[0]))
    return ours, np.zeros_like(ours) if len(second) == 1 else ours


def _members(lists: pa.ListArray) -> tuple[pa.Array, Int64s]:
    """Return the lists' members that are not null, and the number of the list that each is in."""
    members = lists.flatten()
    members = getattr(members, "storage", members).cast(pa.binary())
    rows = np.repeat(np.arange(len(lists)), arrays.integers(lists.value_lengths()))
    return members.drop_null(), rows[arrays.valid(members)]


def _codes(values: pa.Array) -> Int64s:
    """Return WKB's code for each shape's kind, plus 1,000 for heights and 2,000 for measures."""
    if not len(values):
        return np.empty(0, np.int64)
    offsets, data = arrays.offsets_and_bytes(values)
    return np.asarray(data[offsets[:-1] + 1] + data[offsets[:-1] + 2].astype(np.int64) * 256)


def _as_binary(records: NDArray[Any]) -> pa.Array:
    data = pa.py_buffer(records.view(np.uint8))
    fixed = pa.Array.from_buffers(pa.binary(records.itemsize), len(records), [None, data])
    return fixed.cast(pa.binary())
