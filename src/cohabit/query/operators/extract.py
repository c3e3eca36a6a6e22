"""The rows of a layer whose shapes meet a box. Only the files that overlap it are read."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import isfinite
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from cohabit.common import arrays, names, wkb
from cohabit.common.geometry import GEOMETRY, Box
from cohabit.common.names import Names
from cohabit.errors import UsageError
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.join.columns import checked_filter
from cohabit.query.plan.alignment import Requirement, layout_of
from cohabit.query.plan.layout import Plan
from cohabit.query.plan.steps import BucketStep
from cohabit.tables.read.run_filter import RunFilter
from cohabit.tables.read.scan import Scan, read_pieces
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.read.snapshot import Snapshot, marked

if TYPE_CHECKING:
    from cohabit.query.sql.trees.filters import Filter


def plan_extract(
    layer: Snapshot, bbox: str | Sequence[float] | None, columns: Names | None, where: str | None
) -> Plan:
    schema, time = marked(layer.schema, layer.space), layer.record.time
    box, condition = _box(bbox), checked_filter("--where", where, schema)
    chosen = (
        schema.names
        if columns is None
        else names.resolve_columns(columns, schema.names, layer.owner)
    )
    if not chosen:
        raise UsageError("--columns names no column")
    used = {*chosen, *(condition.columns if condition else []), *([GEOMETRY] if box else [])}
    selection = RunFilter(box=box)
    if condition is not None and time is not None:
        selection &= condition.times(schema.field(time))
    side = Requirement(layer, pa.schema(f for f in schema if f.name in used), (), selection)
    step = BucketStep(
        name="extract",
        activity="extracting",
        inputs=(scan := side.scan,),
        compute=partial(_extracted, box, condition, chosen),
        partitioning=scan.partitioning,
        schema=pa.schema(map(schema.field, chosen)),
        time=time,
        merges_runs=False,
    )
    return Plan(step, layout_of(step, [side]))


def _box(given: str | Sequence[float] | None) -> Box | None:
    if given is None:
        return None
    try:
        box = Box(*map(float, given.split(",") if isinstance(given, str) else given))
    except (TypeError, ValueError):
        raise UsageError(
            f"--bbox {given} is not four numbers", "give XMIN,YMIN,XMAX,YMAX"
        ) from None
    if not all(map(isfinite, box)) or box.xmin > box.xmax or box.ymin > box.ymax:
        raise UsageError(
            f"--bbox {given} is not XMIN,YMIN,XMAX,YMAX",
            "a box across the antimeridian takes two queries",
        )
    return box


def _extracted(
    box: Box | None,
    condition: "Filter | None",
    chosen: list[str],
    context: TaskContext,
    scans: Sequence[Scan],
) -> Iterator[pa.Table]:
    for table in read_pieces(context.reader, scans[0], slice_bytes(context)):
        table = table if box is None else _meeting(table, box)
        table = table if condition is None else condition.apply(table)
        if table.num_rows:
            yield table.select(chosen)


def _meeting(table: pa.Table, box: Box) -> pa.Table:
    import shapely

    values = arrays.contiguous(arrays.decoded(table[GEOMETRY]))
    boxes, low, high = wkb.boxes(values), np.c_[[box.xmin, box.ymin]], np.c_[[box.xmax, box.ymax]]
    meets = ((boxes[:2] <= high) & (boxes[2:] >= low)).all(axis=0)
    on_edge = np.flatnonzero(meets & ((boxes[:2] < low) | (boxes[2:] > high)).any(axis=0))
    shapes = shapely.from_wkb(values.take(arrays.arrow(on_edge)).to_numpy(zero_copy_only=False))
    # The hull of a box with no area is a line or a point, and so is valid.
    meets[on_edge] = shapely.intersects(shapely.box(*box).convex_hull, shapes)
    return table.filter(arrays.arrow(meets))
