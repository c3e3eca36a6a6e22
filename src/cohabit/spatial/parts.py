"""Takes arrays of Shapely's shapes apart, and puts them together again."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cohabit.common.compiled import Float64s, Int64s

Geos = NDArray[Any]
"""Shapely's shapes."""
POINT, LINE, POLYGON, MULTIPOINT, MULTILINE, MULTIPOLYGON, COLLECTION = 0, 1, 3, 4, 5, 6, 7
"""Shapely's codes for the kinds of shapes."""


def simple_parts(shapes: Geos, largest: int = POLYGON) -> tuple[Geos, Int64s]:
    """Split shapes until no kind is above `largest`. Return the parts, and the row of each."""
    import shapely

    rows = np.arange(len(shapes))
    while len(nested := np.flatnonzero(shapely.get_type_id(shapes) > largest)):
        parts, of = shapely.get_parts(shapes[nested], return_index=True)
        of = np.append(np.delete(np.arange(len(shapes)), nested), nested[of])
        order = np.argsort(of, kind="stable")
        shapes, rows = np.append(np.delete(shapes, nested), parts)[order], rows[of[order]]
    return shapes, rows


def vertices(shapes: Geos) -> tuple[Float64s, Int64s]:
    """Return each vertex's x, y and height, which is 0 if it has none, and its shape's row."""
    import shapely

    places, rows = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    places[np.isnan(places[:, 2]), 2] = 0
    return places, rows


def built(make: Callable[..., Any], members: NDArray[Any], rows: Int64s, count: int) -> Geos:
    """Call one of Shapely's constructors on each row's members. A row with none is null."""
    found = np.full(count, None, object)
    if len(rows):
        make(members, indices=rows, out=found)
    return found


def flattened(shapes: Geos, has_z: NDArray[np.bool_]) -> Geos:
    """Drop the heights of the shapes that are not to have any."""
    import shapely

    shapes[~has_z] = shapely.force_2d(shapes[~has_z])
    return shapes


def with_lines_changed(
    change: Callable[[Geos, Float64s], Geos], shapes: Geos, settings: Float64s
) -> Geos:
    """Change each line and ring on its own, as GEOS would also repair a polygon and lose parts.

    A line or a ring that collapses is left out, and a shape with nothing left is null.
    """
    import shapely

    found, kinds = (
        shapes.copy(),
        np.where(shapely.is_empty(shapes), -1, shapely.get_type_id(shapes)),
    )
    for kind in set(kinds.tolist()) - {-1, POINT, MULTIPOINT}:
        own, setting = shapes[kinds == kind], settings[kinds == kind]
        if kind <= POLYGON:
            changed = (_polygons if kind == POLYGON else _lines)(change, own, setting)
            found[kinds == kind] = flattened(changed, shapely.has_z(own))
            continue
        parts, rows = shapely.get_parts(own, return_index=True)
        parts = with_lines_changed(change, parts, setting[rows])
        make = {MULTILINE: shapely.multilinestrings, MULTIPOLYGON: shapely.multipolygons}
        is_kept = ~shapely.is_missing(parts)
        found[kinds == kind] = built(
            make.get(kind, shapely.geometrycollections), parts[is_kept], rows[is_kept], len(own)
        )
    return found


def _lines(change: Callable[[Geos, Float64s], Geos], lines: Geos, settings: Float64s) -> Geos:
    import shapely

    found = built(shapely.linestrings, *vertices(lines), len(lines))
    # GEOS fails on some lines that have no length.
    is_long = shapely.length(found) > 0
    found[is_long] = change(found[is_long], settings[is_long])
    found[is_long & (shapely.length(found) == 0)] = None
    return found


def _polygons(change: Callable[[Geos, Float64s], Geos], polygons: Geos, settings: Float64s) -> Geos:
    import shapely

    rings, rows = shapely.get_rings(polygons, return_index=True)
    lines = _lines(change, rings, settings[rows])
    is_kept = shapely.get_num_coordinates(lines) >= 4
    is_kept &= is_kept[np.searchsorted(rows, rows)]
    rings = built(shapely.linearrings, *vertices(lines[is_kept]), int(is_kept.sum()))
    return built(shapely.polygons, rings, rows[is_kept], len(polygons))
