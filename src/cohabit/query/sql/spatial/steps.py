"""Finds the joins of a FROM clause that the spatial join can do, and puts them in order."""

from dataclasses import dataclass
from itertools import permutations
from math import inf

import pyarrow as pa

from cohabit.common import crs
from cohabit.common.geometry import GEOMETRY, crs_by_column
from cohabit.errors import UsageError
from cohabit.query.duck.spatial.callbacks import metric_of
from cohabit.query.operators.spatial_join.task import Match
from cohabit.query.sql.spatial.from_clause import (
    Condition,
    FromClause,
    Item,
    column_of,
    on_stored,
)
from cohabit.query.sql.trees import calls, syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.syntax import Node
from cohabit.spatial.matching import CONVERSES


@dataclass(frozen=True)
class JoinStep:
    """Joins the rows so far with a layer, by that layer's own shapes."""

    probe: Item
    shapes: tuple[str, ...]
    """The probe's column of shapes, or those of x and y."""
    layer: Item
    match: Match
    measure: str | None
    """The distance function whose value the join computes anyway."""
    condition: Condition | None
    """The condition that the step replaces, or None if that has to be checked again."""
    filters: list[Node]
    """The other conditions of the step's LEFT JOIN, on the layer's stored columns."""

    @property
    def is_by_layers(self) -> bool:
        assert self.probe.source is not None
        is_layer = self.probe.source.table.record.group.space is not None
        return is_layer and [self.probe.columns[name] for name in self.shapes] == [GEOMETRY]


def steps_of(clause: FromClause, binder: Binder) -> list[JoinStep]:
    """Return the longest chain of joins, preferring one that begins with two layers' shapes."""
    starts = (item for item in clause.items if item.source and item.on is None)
    chains = [_chain(clause, start, binder) for start in starts]
    return max(chains, key=lambda own: (len(own), own and own[0].is_by_layers), default=[])


def shapes_of(node: Node, items: list[Item]) -> tuple[Item, tuple[str, ...], str | None] | None:
    """Return the table and the columns that an expression takes its shape from, and its CRS."""
    if (found := column_of(node, items)) is not None:
        item, name = found
        if item.source is None or not item.has_shapes(name):
            return None
        return item, (name,), crs_by_column(item.source.schema)[item.columns[name]]
    function, given = calls.called(node)
    code = syntax.integer(given[-1]) if given else None
    if function == "st_setsrid" and code and (inner := shapes_of(given[0], items)):
        return inner[0], inner[1], f"EPSG:{code}"
    if not (function in ("st_point", "st_makepoint") and len(given) == 2) and not (
        function == "st_point" and code
    ):
        return None
    x, y = (column_of(each, items) for each in given[:2])
    if x is None or y is None or x[0] is not y[0] or (source := x[0].source) is None:
        return None
    kinds = (source.schema.field(x[0].columns[name]).type for name in (x[1], y[1]))
    if not all(pa.types.is_floating(kind) or pa.types.is_integer(kind) for kind in kinds):
        return None
    return x[0], (x[1], y[1]), f"EPSG:{code}" if len(given) == 3 else None


def _chain(clause: FromClause, start: Item, binder: Binder) -> list[JoinStep]:
    steps: list[JoinStep] = []
    while True:
        done = [start, *(step.layer for step in steps)]
        options = [(each, None) for each in clause.conditions] + [
            (Condition(each, clause.items[: place + 1], True), item)
            for place, item in enumerate(clause.items)
            for each in item.on or ()
        ]
        found = filter(None, (_step(each, outer, done, binder) for each, outer in options))
        # Nothing else can evaluate ST_KNN.
        if (step := min(found, key=lambda each: not each.match.nearest, default=None)) is None:
            return steps
        steps.append(step)


def _step(
    condition: Condition, outer: Item | None, done: list[Item], binder: Binder
) -> JoinStep | None:
    if (near := calls.nearness(condition.node)) is None:
        return None
    sides = [shapes_of(each, condition.visible) for each in (near.first, near.second)]
    for ours, theirs in [sides] if near.nearest else permutations(sides):
        if ours is None or theirs is None or ours[0] not in done or theirs[0] in done:
            continue
        layer, is_swapped = theirs[0], ours is not sides[0]
        assert layer.source is not None
        is_own = [layer.columns[name] for name in theirs[1]] == [GEOMETRY]
        if not (is_own and layer.source.table.record.group.space):
            continue
        if (layer.on is not None or outer is not None) and not (layer is outer and near.is_whole):
            continue
        others = (each for each in layer.on or () if each is not condition.node)
        filters = [on_stored(each, layer, condition.visible) for each in others]
        match = _match(near, is_swapped, _common(ours[2], theirs[2]), binder)
        if match is not None and None not in filters:
            measure, used = (
                None if near.predicate else near.measure,
                condition if near.is_whole else None,
            )
            return JoinStep(
                ours[0], ours[1], layer, match, measure, used, list(filter(None, filters))
            )
    return None


def _common(first: str | None, second: str | None) -> str | None:
    if first and second and not crs.is_same(first, second):
        raise UsageError(
            f"the join has shapes in {crs.shown(first)} and in {crs.shown(second)}",
            "load one layer --with the other, which reprojects it; `cohabit sjoin` does that too",
        )
    return first or second


def _match(
    near: calls.Nearness, is_swapped: bool, system: str | None, binder: Binder
) -> Match | None:
    if near.predicate is not None:
        return Match(CONVERSES[near.predicate] if is_swapped else near.predicate)
    given = syntax.cast(near.nearest or near.distance or {}, "DOUBLE")
    (number,) = binder.constants([given]) or [None]
    if number is None:
        return None
    metric = metric_of(near.measure, system)
    if near.nearest is None:
        return Match(None, metric, number) if 0 <= number < inf else None
    if not 1 <= number < inf or number % 1:
        raise UsageError(f"ST_KNN needs a whole number from 1 on, not {number:g}")
    return Match(None, metric, nearest=int(number))
