"""The least distance between the outlines of two shapes that do not meet.

On an ellipsoid the search goes by straight lines through it, which are cheap and never too long.
A segment is straight in longitude and latitude there, as it is for the predicates.
"""

from math import asin, cos, inf, radians, sin, sqrt

import numpy as np

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Float64s, Int64s, kernel
from cohabit.spatial.metrics import Metric
from cohabit.spatial.outlines import (
    END,
    POINT,
    Outlines,
    Point,
    around,
    bulge,
    end_of,
    next_near,
    point_at,
    squared_distance,
    squared_gap,
)

_NEAR = 200_000.0
"""Up to this many metres, `_arc` is right to a hundredth of a millimetre."""

_Radii = tuple[float, float]
_Shape = tuple[Float64s, Float64s, Bytes, Float64s, int, int]
"""The points, their x and y, the links and the blocks; and where one shape begins and ends."""
_Best = tuple[float, float, float, float, float, float]
"""A distance, the squared gap that anything closer is within, and the x and y of its two ends."""


def gaps(
    metric: Metric,
    first: tuple[Outlines, Float64s],
    ours: Int64s,
    second: tuple[Outlines, Float64s],
    theirs: Int64s,
) -> Float64s:
    """Measure the distance between pairs of outlines, which come from `metric.outlines`."""
    found = arrays.scratch(len(ours)).view(np.float64)
    sides = *first[0][:4], first[1], *second[0][:4], second[1]
    if metric.radii is None:
        _in_plane(len(ours), ours, theirs, *sides, found)
        return found if metric.unit == 1 else found * metric.unit
    ends = arrays.scratch(4 * len(ours)).view(np.float64)
    _on_globe(len(ours), ours, theirs, *sides, np.array(metric.radii), ends, found)
    if len(far := np.flatnonzero(found > _NEAR)):
        x, y, other_x, other_y = ends.reshape(-1, 4)[far].T
        found[far] = metric.globe().inv(x, y.clip(-90, 90), other_x, other_y.clip(-90, 90))[2]
    return found


def rival(squared: float, equator: float, pole: float) -> float:
    """Return the longest squared chord whose way over the surface may be as short as this one's."""
    share = 1 + 5 * (1 - pole / equator) * squared / (4 * equator * equator)
    return squared * share * share * (1 + 1e-9) + 1e-6


def _arc(p: Point, q: Point, radii: _Radii) -> float:
    """Measure the way from p to q on the globe: by curvature, or if far by Lambert's formula."""
    equator, pole = radii
    squared, flat = squared_distance(p, q), (equator / pole) ** 2
    rise, height = p[2] - q[2], p[2] + q[2]
    across = (p[0] + q[0]) ** 2 + (p[1] + q[1]) ** 2
    if squared == 0:
        return 0.0
    if squared <= _NEAR * _NEAR:
        upright = (across + flat * height * height) / (across + flat * flat * height * height)
        bend = (1 + (flat - 1) * rise * rise / squared) ** 2 * upright * squared / equator**2
        return sqrt(squared) * (1 + bend / 24 + 3 * bend * bend / 640)
    half = min((squared + (flat - 1) * rise * rise) / (4 * equator * equator), 1.0)
    angle = 2 * asin(sqrt(half))
    mean = min((height / (2 * pole)) ** 2 / max(1 - half, 1e-30), 1.0)
    apart = (rise / (2 * pole)) ** 2 / half
    shortened = (angle - sin(angle)) * mean + (angle + sin(angle)) * apart
    return equator * angle - (equator - pole) / 2 * shortened


def _along(p: Point, a: Point, b: Point) -> float:
    """Return the share of the way from a to b at which that line is closest to p."""
    x, y, z = b[0] - a[0], b[1] - a[1], b[2] - a[2]
    return ((p[0] - a[0]) * x + (p[1] - a[1]) * y + (p[2] - a[2]) * z) / squared_distance(a, b)


def _to_segment(p: Point, a: Point, b: Point) -> float:
    """Return the distance from p to a segment in the plane."""
    share = _along(p, a, b)
    if not 0 < share < 1:
        return sqrt(squared_distance(p, b if share >= 1 else a))
    squared = squared_distance(a, b)
    # This rounds as GEOS does, so that both agree on a distance at its very limit.
    side = ((a[1] - p[1]) * (b[0] - a[0]) - (a[0] - p[0]) * (b[1] - a[1])) / squared
    return abs(side) * sqrt(squared)


def _on_curve(
    p: Point, degrees: Float64s, at: int, end: int, share: float, radii: _Radii
) -> tuple[Point, float, float, float]:
    """Return a point along a segment, its x and y, and a number above 0 if p is further on."""
    east, north = degrees[2 * end] - degrees[2 * at], degrees[2 * end + 1] - degrees[2 * at + 1]
    x, y = degrees[2 * at] + share * east, degrees[2 * at + 1] + share * north
    equator, pole = radii
    cos_x, sin_x, cos_y, sin_y = cos(radians(x)), sin(radians(x)), cos(radians(y)), sin(radians(y))
    length = sqrt((equator * cos_y) ** 2 + (pole * sin_y) ** 2)
    from_axis, meridian = equator**2 * cos_y / length, (equator * pole) ** 2 / length**3
    q = from_axis * cos_x, from_axis * sin_x, pole**2 * sin_y / length
    eastward = (p[1] - q[1]) * cos_x - (p[0] - q[0]) * sin_x
    northward = (p[2] - q[2]) * cos_y - ((p[0] - q[0]) * cos_x + (p[1] - q[1]) * sin_x) * sin_y
    return q, x, y, eastward * east * from_axis + northward * north * meridian


def _closer(best: _Best, own: _Shape, here: int, other: _Shape, at: int, radii: _Radii) -> _Best:
    """Improve on `best` with the distance on the globe from a vertex to the segment at `at`."""
    points, degrees, links = other[0], other[1], other[2]
    end, p = end_of(links, at), point_at(own[0], 3, here)
    a, b = point_at(points, 3, at), point_at(points, 3, end)
    nearer = at if squared_distance(p, a) <= squared_distance(p, b) else end
    q, x, y = point_at(points, 3, nearer), degrees[2 * nearer], degrees[2 * nearer + 1]
    if a != b:
        share = min(max(_along(p, a, b), 0.0), 1.0)
        foot = (
            a[0] + share * (b[0] - a[0]),
            a[1] + share * (b[1] - a[1]),
            a[2] + share * (b[2] - a[2]),
        )
        if sqrt(squared_distance(p, foot)) - bulge(a, b, degrees, at, end) > sqrt(best[1]):
            return best
        # The closest point is where the pull changes its sign, which it does almost linearly.
        low, high, low_pull, high_pull = 0.0, 1.0, 0.0, 0.0
        for step in range(5):
            share = step if step < 2 else low + (high - low) * low_pull / (low_pull - high_pull)
            on, on_x, on_y, pull = _on_curve(p, degrees, at, end, share, radii)
            if step >= 2:
                q, x, y = on, on_x, on_y
            if pull == 0 or (step < 2 and (pull > 0) == (step == 1)):
                break
            if pull > 0:
                low, low_pull = share, pull
            else:
                high, high_pull = share, pull
    squared = squared_distance(p, q)
    distance = _arc(p, q, radii) if squared <= best[1] else inf
    if distance >= best[0]:
        return best
    return distance, rival(squared, *radii), own[1][2 * here], own[1][2 * here + 1], x, y


def _least(best: _Best, own: _Shape, other: _Shape, axes: int, radii: _Radii) -> _Best:
    """Improve on `best` with the distances from one shape's vertices to the other's segments."""
    points, degrees, links, blocks, start, stop = other
    # A few vertices from all over both give a first limit, which spares most of the search.
    for sample in range(min(own[5] - own[4], 8) if stop - start > 16 else 0):
        p = point_at(own[0], axes, own[4] + (own[5] - own[4]) * sample // 8)
        for step in range(16):
            at = start + (stop - start) * step // 16
            squared = squared_distance(p, point_at(points, axes, at))
            limit = rival(squared, *radii) if axes == 3 else squared * (1 + 1e-9)
            best = best[0], min(best[1], limit), best[2], best[3], best[4], best[5]
    for here in range(own[4], own[5]):
        p, at = point_at(own[0], axes, here), start
        while True:
            at = next_near(blocks, axes, at, stop, p + p, best[1])
            if at >= stop:
                break
            if links[at] != END:
                end = end_of(links, at)
                a, b = point_at(points, axes, at), point_at(points, axes, end)
                if axes == 3:
                    margin = bulge(a, b, degrees, at, end)
                    if not squared_gap(p + p, around(a, b, margin)) > best[1]:
                        best = _closer(best, own, here, other, at, radii)
                elif not squared_gap(p + p, around(a, b, 0.0)) > best[1]:
                    distance = _to_segment(p, a, b)
                    if distance < best[0]:
                        best = distance, min(best[1], distance**2 * (1 + 1e-9)), 0.0, 0.0, 0.0, 0.0
            at += 1
    return best


def _between(first: _Shape, second: _Shape, axes: int, radii: _Radii) -> _Best:
    """Find the least distance between two shapes that do not meet."""
    best = inf, inf, 0.0, 0.0, 0.0, 0.0
    if first[5] - first[4] > second[5] - second[4]:
        first, second = second, first
    is_point = first[5] - first[4] == 1 and first[2][first[4]] == POINT
    # Segments that do not cross are closest at an end of one of them.
    for _ in range(1 if is_point else 2):
        best = _least(best, first, second, axes, radii)
        first, second = second, first
    return best


@kernel
def _in_plane(
    pairs: int,
    ours: Int64s,
    theirs: Int64s,
    starts: Int64s,
    points: Float64s,
    links: Bytes,
    blocks: Float64s,
    degrees: Float64s,
    other_starts: Int64s,
    other_points: Float64s,
    other_links: Bytes,
    other_blocks: Float64s,
    other_degrees: Float64s,
    found: Float64s,
) -> int:
    for pair in range(pairs):
        own, other = ours[pair], theirs[pair]
        first = points, degrees, links, blocks, starts[own], starts[own + 1]
        start, stop = other_starts[other], other_starts[other + 1]
        second = other_points, other_degrees, other_links, other_blocks, start, stop
        found[pair] = _between(first, second, 2, (1.0, 1.0))[0]
    return 0


@kernel
def _on_globe(
    pairs: int,
    ours: Int64s,
    theirs: Int64s,
    starts: Int64s,
    points: Float64s,
    links: Bytes,
    blocks: Float64s,
    degrees: Float64s,
    other_starts: Int64s,
    other_points: Float64s,
    other_links: Bytes,
    other_blocks: Float64s,
    other_degrees: Float64s,
    radii: Float64s,
    ends: Float64s,
    found: Float64s,
) -> int:
    for pair in range(pairs):
        own, other = ours[pair], theirs[pair]
        first = points, degrees, links, blocks, starts[own], starts[own + 1]
        start, stop = other_starts[other], other_starts[other + 1]
        second = other_points, other_degrees, other_links, other_blocks, start, stop
        found[pair], _, x, y, other_x, other_y = _between(first, second, 3, (radii[0], radii[1]))
        if found[pair] > _NEAR:
            at = 4 * pair
            ends[at], ends[at + 1], ends[at + 2], ends[at + 3] = x, y, other_x, other_y
    return 0
