"""Finds the keys, times and places that a condition allows, so that a query reads only their files.

Only a comparison between a column and constants counts, joined by AND and OR. Whatever else the
condition says allows everything, and the condition is applied to the rows anyway.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from math import inf, prod
from operator import and_, or_

import pyarrow as pa

from cohabit.catalog.records import Space
from cohabit.common import arrays, crs, wkb
from cohabit.common.units import NANOSECONDS
from cohabit.errors import UsageError
from cohabit.query.sql.trees import calls, syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import ALL, RunFilter

IsColumn = Callable[[Node], bool]

_MOST_KEYS = 100_000
_DAY = 86_400
# Whether the constant on the right is a lower bound for the left, and whether an upper one.
_BOUNDS = {
    "COMPARE_EQUAL": (True, True),
    "COMPARE_GREATERTHAN": (True, False),
    "COMPARE_GREATERTHANOREQUALTO": (True, False),
    "COMPARE_LESSTHAN": (False, True),
    "COMPARE_LESSTHANOREQUALTO": (False, True),
}


def pinned_keys(
    binder: Binder, condition: Node, key: Sequence[tuple[IsColumn, pa.DataType]]
) -> list[pa.Array] | None:
    """Return all the keys that a condition allows, as columns, or None if it allows any."""
    values = [_values(binder, condition, *part) for part in key]
    known = [each for each in values if each is not None]
    if not key or len(known) < len(key) or prod(map(len, known)) > _MOST_KEYS:
        return None
    rows = list(product(*known))
    kinds = [pa.string() if kind == pa.uuid() else kind for _, kind in key]
    return [pa.array([row[at] for row in rows], kind) for at, kind in enumerate(kinds)]


def times(binder: Binder, condition: Node, is_time: IsColumn, kind: pa.DataType) -> RunFilter:
    if not pa.types.is_timestamp(kind):
        return ALL
    if condition["class"] == "CONJUNCTION":
        parts = (times(binder, child, is_time, kind) for child in condition["children"])
        return reduce(and_ if condition["type"] == "CONJUNCTION_AND" else or_, parts)
    if exact := _exact_times(binder, condition, is_time, kind):
        return RunFilter(None, (exact[0] // 10**6, exact[1] // 10**6))
    found = ALL
    for column, constants, is_lower, is_upper in _comparisons(condition):
        is_day = column["class"] == "CAST" and _type_name(column) == "date"
        if is_time(column["child"] if is_day else column):
            # The bounds of BETWEEN are cast together: one with a zone makes the other's count.
            seconds = _seconds(binder.values(constants, pa.date32() if is_day else kind))
            # A constant may be rounded to the column's unit, hence the second to spare.
            if len(seconds) == len(constants):
                first, last = seconds[0] - 1, seconds[-1] + 1 + (_DAY if is_day else 0)
                # No zone is further than a day from UTC.
                first, last = (first - _DAY, last + _DAY) if binder.timezone else (first, last)
                found &= RunFilter(None, (first if is_lower else -inf, last if is_upper else inf))
    return found


def places(binder: Binder, condition: Node, is_shape: IsColumn, space: Space | None) -> RunFilter:
    """Select the runs that a spatial predicate between a layer's shapes and a constant allows."""
    if space is None:
        return ALL
    if condition["class"] == "CONJUNCTION":
        parts = (places(binder, child, is_shape, space) for child in condition["children"])
        return reduce(and_ if condition["type"] == "CONJUNCTION_AND" else or_, parts)
    near = calls.nearness(condition)
    # Two empty shapes are equal, and have no place.
    if near is None or near.nearest or near.predicate == "equals":
        return ALL
    name, given = calls.called(near.first)
    if not is_shape(given[0] if name == "st_geomfromwkb" and len(given) == 1 else near.first):
        return ALL
    return _around(binder, near, space.crs)


def _around(binder: Binder, near: calls.Nearness, system: str | None) -> RunFilter:
    from cohabit.query.duck.spatial.callbacks import metric_of
    from cohabit.spatial.shapes import Shapes

    distance = syntax.cast(near.distance or syntax.constant(0), "DOUBLE")
    parts = [syntax.call("st_aswkb", near.second), syntax.call("st_crs", near.second), distance]
    if (found := binder.constants(parts)) is None:
        return ALL
    shape, own, radius = found
    if own and system and not crs.is_same(own, system):
        raise UsageError(
            f"a shape in {crs.shown(own)} is compared with a layer in {crs.shown(system)}",
            "ST_Transform converts it; a shape with no SRID is taken to be in the layer's CRS",
        )
    metric = metric_of(near.measure, system or own)
    boxes = Shapes(pa.array([shape], pa.binary())).as_seen_by(metric).boxes
    box = wkb.bounds(metric.widened(boxes, radius)) if radius is not None and radius >= 0 else None
    return ALL if box is None else RunFilter(box=box, is_round=metric.radii is not None)


def _exact_times(
    binder: Binder, condition: Node, is_time: IsColumn, kind: pa.DataType
) -> tuple[int, int] | None:
    """Return the first and last microsecond that pass, if the condition says nothing else."""
    for column, constants, is_lower, is_upper in _comparisons(condition):
        values = binder.values(constants, kind) if is_time(column) else None
        if values is None or len(values) < len(constants):
            continue
        if all(pa.types.is_timestamp(each) and each.unit == "us" for each in (kind, values.type)):
            if binder.timezone and (kind.tz is None) != (values.type.tz is None):
                continue
            bounds, is_strict = arrays.integers(values).tolist(), condition["type"].endswith("THAN")
            first, last = bounds[0] + is_strict, bounds[-1] - is_strict
            return first if is_lower else -(2**63), last if is_upper else 2**63 - 1
    return None


def _comparisons(condition: Node) -> list[tuple[Node, list[Node], bool, bool]]:
    """List each way to read a comparison as (value, bounds, is lower bound, is upper bound)."""
    if condition["type"] == "COMPARE_BETWEEN":
        return [(condition["input"], [condition["lower"], condition["upper"]], True, True)]
    if condition["class"] != "COMPARISON" or condition["type"] not in _BOUNDS:
        return []
    left, right, (lower, upper) = condition["left"], condition["right"], _BOUNDS[condition["type"]]
    return [(left, [right], lower, upper), (right, [left], upper, lower)]


def _type_name(cast: Node) -> str:
    return str(cast.get("type_expr", {}).get("type_name", "")).lower()


def _seconds(values: pa.Array | None) -> list[int]:
    if values is not None and pa.types.is_date32(values.type):
        return [day * _DAY for day in arrays.integers(values).tolist()]
    if values is not None and pa.types.is_timestamp(values.type):
        unit = NANOSECONDS[values.type.unit]
        return [time * unit // 10**9 for time in arrays.integers(values).tolist()]
    return []


def _values(
    binder: Binder, condition: Node, is_column: IsColumn, kind: pa.DataType
) -> set[object] | None:
    if condition["class"] == "CONJUNCTION":
        parts = [_values(binder, child, is_column, kind) for child in condition["children"]]
        known = [part for part in parts if part is not None]
        if condition["type"] == "CONJUNCTION_AND":
            return set.intersection(*known) if known else None
        return set.union(*known) if len(known) == len(parts) else None
    orders = []
    if condition["type"] == "COMPARE_EQUAL":
        orders = [(condition["left"], condition["right"]), (condition["right"], condition["left"])]
    elif condition["type"] == "COMPARE_IN":
        orders = [condition["children"]]
    for column, *constants in orders:
        if is_column(column):
            return _as_keys(binder, constants, kind)
    return None


def _as_keys(binder: Binder, constants: list[Node], kind: pa.DataType) -> set[object] | None:
    """Evaluate constants as keys, or return None if DuckDB would cast the key to their type."""
    values = binder.values(constants, kind)
    if values is None or values.type != (pa.string() if kind == pa.uuid() else kind):
        return None
    if pa.types.is_string(kind):
        alone = binder.values(constants, pa.null())
        if alone is None or alone.type != kind:
            return None
    return set((values.cast(pa.int32()) if pa.types.is_date(kind) else values).to_pylist())
