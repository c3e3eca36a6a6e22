"""The Python functions that DuckDB calls for shapes, a few thousand rows at a time.

DuckDB copies each argument into each row, even a constant. So a CRS or a constant shape is handed
over once, while the query is planned, and the rows carry only a short name for it.
"""

import inspect
import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from cohabit.common import arrays, crs, wkb
from cohabit.common.extras import need_geo
from cohabit.common.system.forks import process_lock
from cohabit.engine.threads import thread_count
from cohabit.errors import CohabitError, UsageError
from cohabit.query.duck.spatial.names import DISTANCES
from cohabit.spatial import functions
from cohabit.spatial.functions import Geos, encoded, parsed, without_nan
from cohabit.spatial.matching import CONVERSES
from cohabit.spatial.metrics import Metric
from cohabit.spatial.shapes import Shapes

CALLBACKS: dict[str, tuple[Callable[..., pa.Array], list[str], str]] = {}
"""The functions by name, each with the types of its parameters and of its result."""
_SPHERE = Metric(radii=(6_371_008.771415, 6_371_008.771415))
"""The sphere that PostGIS measures on, with the mean radius of WGS 84."""

_TYPES = {
    "g": ("GEOMETRY", pa.binary()),
    "G": ("GEOMETRY[]", None),
    "w": ("BLOB", pa.binary()),
    "d": ("DOUBLE", pa.float64()),
    "i": ("INTEGER", pa.int32()),
    "b": ("BOOLEAN", pa.bool_()),
    "t": ("VARCHAR", pa.string()),
}
_KEPT = b"kept"
"""The prefix of the short name of a constant shape. No WKB begins with it."""
_MOST_KEPT = 1024

_systems: list[str | None] = [None]
_kept: OrderedDict[bytes, pa.Array] = OrderedDict()
_lock = process_lock()
_in_thread = threading.local()


@lru_cache(64)
def metric_of(measure: str, system: str | None) -> Metric:
    """Return a distance function's metric. On the globe, no CRS means WGS 84, as in PostGIS."""
    if measure == "st_distance":
        return Metric()
    if system is not None and not crs.is_in_degrees(system):
        raise UsageError(
            f"geography needs longitudes and latitudes, not {crs.shown(system)}",
            "without it, a measure is in that system's own unit",
        )
    return (
        _SPHERE
        if measure == "st_distancesphere"
        else Metric.in_metres(system or crs.LONGITUDE_LATITUDE)
    )


def _add(
    name: str, signature: str, function: Callable[..., Any], *, takes_nulls: bool = False
) -> None:
    """Register a callback.

    `signature` has a letter for each parameter, and after a colon one for the result.
    """
    parameters, result = signature.split(":")

    def call(*given: pa.ChunkedArray) -> pa.Array:
        values = [getattr(each, "storage", each) for each in map(arrays.contiguous, given)]
        values = [
            each if _TYPES[kind][1] is None else each.cast(_TYPES[kind][1])
            for each, kind in zip(values, parameters, strict=True)
        ]
        present = None
        if not takes_nulls and any(each.null_count for each in values):
            present = np.logical_and.reduce(list(map(arrays.valid, values)))
            if not present.any():
                return pa.nulls(len(present), _TYPES[result][1])
            values = [each.filter(arrays.arrow(present)) for each in values]
        try:
            found = function(*values)
        except CohabitError as error:
            raise ValueError(f"{error.message}; {error.hint}") from None
        found = (found if isinstance(found, pa.Array) else arrays.arrow(found)).cast(
            _TYPES[result][1]
        )
        if present is None:
            return found
        return found.take(arrays.arrow(np.cumsum(present) - 1, present=present))

    # DuckDB counts the parameters.
    plain = (
        inspect.Parameter(f"p{n}", inspect.Parameter.POSITIONAL_ONLY)
        for n in range(len(parameters))
    )
    call.__signature__ = inspect.Signature(list(plain))  # type: ignore[attr-defined]
    CALLBACKS[f"cohabit_{name}"] = call, [_TYPES[kind][0] for kind in parameters], _TYPES[result][0]


def _with_proj(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function that uses pyproj, so that it runs on a Python thread.

    pyproj crashes on DuckDB's own threads, whose Python state ends with each call.
    """
    return lambda *values: _proj_threads(os.getpid()).submit(function, *values).result()


@cache
def _proj_threads(process: int) -> ThreadPoolExecutor:
    """Return a pool for each process, as a forked child lacks its parent's threads."""
    return ThreadPoolExecutor(thread_count(), "cohabit-proj")


def _by_shapely(name: str, signature: str, function: Callable[..., Any] | str) -> None:
    """Register a callback that uses Shapely.

    `function` is the name of one of Shapely's, or a callable that takes the module and numpy
    arrays.
    """
    parameters, result = signature.split(":")

    def call(*values: pa.Array) -> Any:
        need_geo("a spatial function")
        import shapely

        given = [
            parsed(each) if kind == "g" else each.to_numpy(zero_copy_only=False)
            for each, kind in zip(values, parameters, strict=True)
        ]
        own = (
            getattr(shapely, function) if isinstance(function, str) else partial(function, shapely)
        )
        found = own(*given)
        if result == "g":
            return encoded(found)
        return without_nan(found) if result == "d" else pa.array(found)

    _add(name, signature, call)


@lru_cache(64)
def _number_of(first: str | None, second: str | None) -> int:
    if first and second and not crs.is_same(first, second):
        raise ValueError(
            f"one shape is in {crs.shown(first)} and the other in {crs.shown(second)};"
            " ST_Transform converts one"
        )
    with _lock:
        if (first or second) not in _systems:
            _systems.append(first or second)
        return _systems.index(first or second)


def _system(given: pa.Array) -> str | None:
    return _systems[int(given[0].as_py())]


def _metric(given: pa.Array, measure: str = "st_distancespheroid") -> Metric:
    return metric_of(measure, _system(given))


def _keep(values: pa.Array) -> pa.Array:
    names = []
    with _lock:
        for value in values.to_pylist():
            names.append(_KEPT + xxhash.xxh3_128_digest(value))
            _kept[names[-1]] = pa.array([value], pa.binary())
            _kept.move_to_end(names[-1])
        while len(_kept) > max(_MOST_KEPT, len(names)):
            _kept.popitem(last=False)
    return pa.array(names, pa.binary())


def _second(values: pa.Array) -> Shapes:
    """Return a call's second argument as shapes, or as one shape if it is a constant.

    Each thread caches its own, as GEOS's prepared shapes are not for several threads at once.
    """
    if not (name := values[0].as_py()).startswith(_KEPT):
        return Shapes(values)
    if not hasattr(_in_thread, "shapes"):
        _in_thread.shapes = lru_cache(16)(lambda name: Shapes(_kept[name]))
    found: Shapes = _in_thread.shapes(name)
    return found


def _holds(predicate: str, first: pa.Array, second: pa.Array, _: pa.Array) -> Any:
    return functions.holds(predicate, Shapes(first), _second(second))


def _distance(measure: str, first: pa.Array, second: pa.Array, system: pa.Array) -> pa.Array:
    return without_nan(
        functions.distances(Shapes(first), _second(second), _metric(system, measure))
    )


def _srid(system: pa.Array) -> Any:
    known = _system(system)
    code = known and crs.code_of(known)
    number = 4326 if code == ("OGC", "CRS84") else int(code[1]) if code and code[1].isdigit() else 0
    return np.full(len(system), number)


def _transform(values: pa.Array, source: pa.Array, target: pa.Array) -> pa.Array:
    if (known := _system(source)) is None:
        raise ValueError("ST_Transform: the shape has no CRS; ST_SetSRID gives it one")
    return functions.transformed(values, known, str(_system(target)))


def _outline_length(shapes: pa.Array, system: pa.Array | None = None, *, of_rings: bool) -> Any:
    return functions.length(
        shapes, Metric() if system is None else _metric(system), of_rings=of_rings
    )


def _only(shapely: Any, kind: str, shapes: Geos) -> Geos:
    if (shapely.get_type_id(shapes) != shapely.GeometryType[kind.upper()]).any():
        raise ValueError(f"it takes a {kind}")
    return shapes


def _common_systems(first: pa.Array, second: pa.Array) -> Any:
    return np.full(len(first), _number_of(first[0].as_py() or None, second[0].as_py() or None))


_add("crs", "tt:i", _with_proj(_common_systems), takes_nulls=True)
_add("keep", "g:w", _keep)
for _name in CONVERSES:
    _add(_name, "gwi:b", partial(_holds, _name))
_add("distance", "gwi:d", partial(_distance, DISTANCES[0]))
for _name in DISTANCES[1:]:
    _add(_name.removeprefix("st_"), "gwi:d", _with_proj(partial(_distance, _name)))
for _name, _of_rings in ("length", False), ("perimeter", True):
    _add(_name, "g:d", partial(_outline_length, of_rings=_of_rings))
    _add(f"{_name}_geography", "gi:d", _with_proj(partial(_outline_length, of_rings=_of_rings)))
_add("area_geography", "gi:d", _with_proj(lambda g, of: functions.area_on_globe(g, _metric(of))))
for _edge, _name in enumerate(["xmin", "ymin", "xmax", "ymax"]):
    _add(_name, "g:d", lambda g, edge=_edge: without_nan(wkb.boxes(g)[edge]))
for _name in "xyz":
    _add(_name, "g:d", partial(functions.coordinate, _name))
_add("srid", "i:i", _with_proj(_srid))
_add("transform", "gii:g", _with_proj(_transform))
_add("point", "dd:g", functions.points)
_add("makeline", "gg:g", functions.line_of_two)
_add("makeline_list", "G:g", functions.line_of)
_add("collect_list", "G:g", functions.collected)

BY_SHAPELY: dict[str, tuple[str, Callable[..., Any] | str]] = {
    "area": ("g:d", "area"),
    "boundary": ("g:g", "boundary"),
    "buffer": ("gdi:g", lambda _, *given: functions.buffered(*given)),
    "centroid": ("g:g", "centroid"),
    "closestpoint": ("gg:g", lambda s, a, b: s.get_point(s.shortest_line(a, b), 0)),
    "containsproperly": ("gg:b", "contains_properly"),
    "convexhull": ("g:g", "convex_hull"),
    "difference": ("gg:g", "difference"),
    "dimension": ("g:i", "get_dimensions"),
    "endpoint": ("g:g", lambda s, g: s.get_point(g, -1)),
    "envelope": ("g:g", lambda _, g: functions.envelopes(g)),
    "exteriorring": ("g:g", "get_exterior_ring"),
    "flipcoordinates": ("g:g", lambda s, g: s.transform(g, _flipped, include_z=None)),
    "force2d": ("g:g", "force_2d"),
    "geometryn": ("gi:g", lambda s, g, n: functions.nth(s.get_geometry, g, n, from_end=False)),
    "geometrytype": ("g:t", lambda _, g: functions.kind_names(g)),
    "hausdorffdistance": ("gg:d", "hausdorff_distance"),
    "intersection": ("gg:g", "intersection"),
    "isempty": ("g:b", "is_empty"),
    "issimple": ("g:b", "is_simple"),
    "isvalid": ("g:b", "is_valid"),
    "isvalidreason": ("g:t", "is_valid_reason"),
    "lineinterpolatepoint": (
        "gd:g",
        lambda s, g, at: functions.along(_only(s, "LineString", g), at),
    ),
    "linelocatepoint": ("gg:d", lambda s, g, p: s.line_locate_point(g, p, normalized=True)),
    "makeenvelope": ("dddd:g", lambda s, a, b, c, d: s.polygons(_corners(a, b, c, d))),
    "makepoint": ("ddd:g", "points"),
    "makepolygon": ("g:g", lambda s, g: np.array(list(map(s.Polygon, _only(s, "LineString", g))))),
    "makevalid": ("g:g", "make_valid"),
    "npoints": ("g:i", "get_num_coordinates"),
    "numgeometries": ("g:i", lambda s, g: s.get_num_geometries(g) * ~s.is_empty(g)),
    "pointn": ("gi:g", lambda s, g, n: functions.nth(s.get_point, g, n, from_end=True)),
    "pointonsurface": ("g:g", "point_on_surface"),
    "relate": ("gg:t", "relate"),
    "reverse": ("g:g", "reverse"),
    "segmentize": ("gd:g", "segmentize"),
    "shortestline": ("gg:g", "shortest_line"),
    "simplify": ("gd:g", lambda s, g, most: s.simplify(g, most, preserve_topology=False)),
    "simplifypreservetopology": ("gd:g", "simplify"),
    "startpoint": ("g:g", lambda s, g: s.get_point(g, 0)),
    "symdifference": ("gg:g", "symmetric_difference"),
    "unaryunion": ("g:g", lambda s, g: s.union_all(g[:, None], axis=1)),
    "union": ("gg:g", "union"),
}
"""The functions that need nothing but Shapely, by PostGIS's names without ST_."""
for _name, (_signature, _function) in BY_SHAPELY.items():
    _by_shapely(_name, _signature, _function)


def _flipped(points: Any) -> Any:
    return np.column_stack([points[:, 1], points[:, 0], points[:, 2:]])


def _corners(xmin: Any, ymin: Any, xmax: Any, ymax: Any) -> Any:
    """Return the four corners of each box, in PostGIS's order."""
    return np.array([(xmin, ymin), (xmin, ymax), (xmax, ymax), (xmax, ymin)]).transpose(2, 0, 1)
