"""How far a join of nearest shapes has to look beyond each cell.

Any K right shapes give a bound for the distance to the Kth nearest. A cell tries its own first.
Where it has too few, a sample from all cells gives the bound.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import wkb
from cohabit.common.compiled import Float64s
from cohabit.common.geometry import Box
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.spatial_join.task import RunPairing, SpatialJoin
from cohabit.spatial.nearest import ShapeTree
from cohabit.spatial.reach import Reach, tiles
from cohabit.spatial.shapes import Shapes
from cohabit.tables.read.slices import slice_bytes

_FINE, _COARSE = 48, 8
_SAMPLED = 256
_MARGIN = 1.001


def local_reach(
    job: SpatialJoin,
    pairing: RunPairing,
    cell: Box | None,
    right_bounds: Float64s,
    context: TaskContext,
) -> Iterator[Reach]:
    """Yield how far a task's left shapes must look, except those that stay inside the cell.

    A radius is infinite where the cell has too few right shapes.
    """
    match, most = job.match, slice_bytes(context)
    left, right = job.left.for_matching, job.right.for_matching
    tiled = [np.empty((4, 0))]
    for table in left.tables(pairing.left, context, most // 8):
        tiled.append(tiles(left.part(table).shapes.boxes, _FINE)[0])
    boxes = tiles(np.hstack(tiled), _FINE)[0]
    radii = np.full(boxes.shape[1], np.inf)
    for part in right.parts(right.tables(pairing.right, context, most), most):
        radii = np.minimum(radii, _bounds(job, boxes, part.tree(match.metric)))
    radii = np.minimum(radii, match.distance)
    leaves = np.ones(len(radii), np.bool_)
    if cell is not None:
        wide = match.metric.widened(match.metric.covering(boxes), radii)
        leaves = (wide[:2] < np.c_[[*cell[:2]]]).any(0) | (wide[2:] >= np.c_[[*cell[2:]]]).any(0)
        # A shape on the other side of the antimeridian is in another cell.
        for rows, _ in list(match.metric.turned(wide, right_bounds))[1:]:
            leaves[rows] = True
        # A shape that crosses it passes through cells that have no copy of it.
        for _, south, _, north in right_bounds.T[match.metric.may_wrap(right_bounds)]:
            leaves |= (wide[1] <= north) & (wide[3] >= south)
    yield Reach.around(match.metric, boxes[:, leaves], radii[leaves], _COARSE)


def sampled(job: SpatialJoin, runs: Sequence[Run], context: TaskContext) -> Iterator[Float64s]:
    """Yield a sample of vertices of different right shapes, from all over the runs."""
    right, count = job.right.for_matching, max(_SAMPLED, job.match.nearest or 0)
    for table in right.tables(runs, context, slice_bytes(context)):
        shapes = right.part(table).shapes
        yield shapes.corners.take(shapes.present[:: max(1, len(shapes.present) // count)], 1)


def bounded(job: SpatialJoin, reaches: Sequence[Reach], sample: list[Float64s]) -> list[Reach]:
    tree = ShapeTree(_points(np.hstack([np.empty((2, 0)), *sample])), job.match.metric)
    return [
        Reach(each.metric, each.boxes, np.minimum(each.radii, _bounds(job, each.boxes, tree)))
        for each in reaches
    ]


def _bounds(job: SpatialJoin, boxes: Float64s, tree: ShapeTree) -> Float64s:
    """Return, for each box, an upper bound on the distance from a shape in it to its Kth match."""
    assert job.match.nearest is not None
    from_corner = tree.reach(_points(boxes[:2]), job.match.nearest)
    return (from_corner + job.match.metric.spans(boxes)) * _MARGIN


def _points(places: Float64s) -> Shapes:
    present = np.ones(places.shape[1], np.bool_)
    return Shapes(
        wkb.points(places[0], places[1], present) if present.any() else pa.nulls(0, pa.binary())
    )
