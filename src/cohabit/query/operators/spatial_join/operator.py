"""The `sjoin` command's plan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from numbers import Integral

import pyarrow as pa

from cohabit.common import crs, names
from cohabit.common.feedback import notice
from cohabit.common.geometry import GEOMETRY
from cohabit.common.names import Names
from cohabit.common.units import parse_length
from cohabit.errors import UsageError
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.join.columns import (
    ColumnOrigin,
    checked_filter,
    chosen_columns,
    column_sources,
)
from cohabit.query.operators.spatial_join.chain import ChainTask, JoinChain
from cohabit.query.operators.spatial_join.pairings import LayerJoin
from cohabit.query.operators.spatial_join.sides import RowFilter, SpatialSide, columns_read
from cohabit.query.operators.spatial_join.task import (
    DISTANCE,
    Match,
    SpatialJoin,
)
from cohabit.query.plan.layout import Plan, ResultLayout
from cohabit.query.plan.steps import TableScan
from cohabit.spatial.metrics import Metric
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.snapshot import Snapshot

PREDICATES = ("intersects", "contains", "within", "covers", "touches", "crosses", "overlaps")
_DISTANCE = "distance"
_WEB_MERCATOR = ("EPSG", "3857")


@dataclass(frozen=True, kw_only=True)
class SjoinOptions:
    """The arguments of `Store.sjoin`."""

    how: str
    predicate: str
    distance: str | float | None
    nearest: int | None
    columns: Names | None
    where: str | None
    left_where: str | None
    right_where: str | None
    suffix: str


def plan_sjoin(left: Snapshot, right: Snapshot, options: SjoinOptions) -> Plan:
    how = names.resolve(options.how, ("inner", "left"), "join kind", "sjoin")
    layers, reprojection = (left, right), _reprojection(left, right)
    match = _match(left, options)
    sources = column_sources(left, right, {GEOMETRY: GEOMETRY}, how, options.suffix)
    origins = {name: source.taken for name, source in sources.items()}
    if match.predicate is None:
        name = names.distinct([*sources, _DISTANCE])[-1]
        if name != _DISTANCE:
            notice(f"a layer has a column {_DISTANCE} already, so the join's own is {name}")
        sources[name], origins[name] = ColumnOrigin(name, None), (DISTANCE, name)
    fields = {
        name: pa.field(name, pa.float64())
        if side == DISTANCE
        else layers[side].schema.field(own).with_name(name)
        for name, (side, own) in origins.items()
    }
    chosen = chosen_columns(options.columns, sources, left, right, [GEOMETRY])
    condition = checked_filter("--where", options.where, pa.schema(fields.values()))
    outputs = {name: origins[name] for name in [*chosen, *(condition.columns if condition else [])]}
    sides = []
    for side, option, given in (
        (0, "--left-where", options.left_where),
        (1, "--right-where", options.right_where),
    ):
        where = checked_filter(option, given, layers[side].schema)
        used = [GEOMETRY, *(own for of, own in outputs.values() if of == side)]
        schema = columns_read(
            layers[side].schema, used, where, breaks_ties=bool(side and match.nearest)
        )
        sides.append(SpatialSide(schema, where, reprojection=reprojection if side else None))
    job = SpatialJoin(match, how == "left", sides[0], sides[1], outputs)
    join = LayerJoin(job, left, right).larger_first()
    scans = [TableScan.of(layer, side.schema) for layer, side in zip(layers, sides, strict=True)]
    step = JoinChain(join, []).step(
        partial(_chosen, ChainTask(join.job, []), condition, chosen),
        scans,
        pa.schema(map(fields.get, chosen)),
    )
    return Plan(step, ResultLayout(step.schema, layers, time=left.record.time))


def _chosen(
    join: ChainTask,
    where: RowFilter | None,
    columns: list[str],
    context: TaskContext,
    scans: Sequence[Scan],
) -> Iterator[pa.Table]:
    tables = (where.apply(table) if where else table for table in join(context, scans))
    return (table.select(columns) for table in tables if table.num_rows)


def _match(left: Snapshot, options: SjoinOptions) -> Match:
    predicate = names.resolve(options.predicate, PREDICATES, "predicate", "sjoin")
    nearest, system = options.nearest, left.space.crs
    if options.distance is None and nearest is None:
        return Match(predicate)
    if predicate != PREDICATES[0]:
        raise UsageError(f"--predicate {predicate} does not go with --distance or --nearest")
    if nearest is not None and (
        isinstance(nearest, bool) or not isinstance(nearest, Integral) or nearest < 1
    ):
        raise UsageError(f"--nearest must be a whole number from 1 on, not {nearest}")
    distance, has_unit = (
        (inf, False) if options.distance is None else parse_length(options.distance)
    )
    if system is None and has_unit:
        raise UsageError(
            f"{left.owner} has no CRS, so its coordinates have no unit",
            "give --distance as a plain number",
        )
    metric = Metric() if system is None else Metric.in_metres(system)
    if metric != Metric() and distance < inf and not has_unit:
        notice(f"--distance {options.distance} has no unit, and is taken as metres")
    if system is not None and not metric.radii and crs.code_of(system) == _WEB_MERCATOR:
        notice(
            "distances are those on the map, which EPSG:3857 stretches away from the equator;"
            " layers in EPSG:4326 give those on the ground"
        )
    return Match(None, metric, distance, None if nearest is None else int(nearest))


def _reprojection(left: Snapshot, right: Snapshot) -> tuple[str, str] | None:
    target, source = left.space.crs, right.space.crs
    if crs.is_same(source, target):
        return None
    both = f"{right.owner} has {crs.shown(source)}, and {left.owner} {crs.shown(target)}"
    if source is None or target is None:
        raise UsageError(both, "load both with a --crs")
    notice(f"{both}, so each task reprojects it; loading it --with the other is faster")
    return source, target
