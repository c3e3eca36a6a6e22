"""The three ways of the paper's section 4.2 to divide the plane, from a sample."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from math import ceil, sqrt

import numpy as np

from cohabit.catalog.records import Cuts
from cohabit.common import wkb
from cohabit.common.compiled import Float64s, Int64s
from cohabit.common.geometry import Box
from cohabit.spatial.cells import cell_of, centres
from cohabit.spatial.sample import BoxSample

_Places = Callable[[int, Int64s, Float64s], list[float]]
"""On an axis, where some rows are to be cut so that these shares of them lie below."""


def draw(sample: BoxSample, cells: int, partitioning: str) -> Cuts:
    drawing, rows = _Drawing(sample), np.arange(len(sample.weights))
    if partitioning == "disjoint":
        return drawing.halves(rows, cells)
    return drawing.slabs(
        rows, cells, drawing.evenly if partitioning == "grid" else drawing.by_bytes
    )


def extents(sample: BoxSample, cuts: Cuts, cells: int) -> tuple[Box | None, ...]:
    """Return the leaves of an R-tree: the box around the shapes whose centres each cell has."""
    own_cells = cell_of(cuts, centres(sample.boxes))
    return tuple(wkb.bounds(sample.boxes[:, own_cells == cell]) for cell in range(cells))


class _Drawing:
    """The ways to cut one sample's part of the plane."""

    def __init__(self, sample: BoxSample) -> None:
        self._boxes, self._weights = sample.boxes, sample.weights
        self._centres = centres(sample.boxes)
        self._numbers: Iterator[int] = count()

    def halves(self, rows: Int64s, cells: int) -> Cuts:
        """Halve the cells as an R+-tree does, by the cut through the fewest bytes of shapes."""
        if cells == 1:
            return next(self._numbers)
        share, weights, options = cells // 2 / cells, self._weights[rows], []
        for axis in (0, 1):
            (place,) = self.by_bytes(axis, rows, np.array([share]))
            low, high, at = *self._boxes[axis::2, rows], self._centres[axis, rows]
            uneven = abs(weights[at < place].sum() - share * weights.sum())
            cost = (weights[(low < place) & (high >= place)].sum() + uneven) / (weights.sum() + 1)
            # Among cuts that are about as good, the one across the longer side.
            options.append((round(cost * 50), -np.ptp(at) if len(at) else 0, axis, place))
        *_, axis, place = min(options)
        is_below = self._centres[axis, rows] < place
        below = self.halves(rows[is_below], cells // 2)
        return axis, place, below, self.halves(rows[~is_below], cells - cells // 2)

    def slabs(self, rows: Int64s, cells: int, places: _Places) -> Cuts:
        """Cut as sort-tile-recursive does: into upright slabs, and then across each slab."""
        sizes = [len(part) for part in np.array_split(range(cells), ceil(sqrt(cells)))]
        upright = places(0, rows, np.cumsum(sizes)[:-1] / cells)
        slab_of = np.searchsorted(upright, self._centres[0], side="right")
        slabs = []
        for slab, size in enumerate(sizes):
            across = places(1, rows[slab_of == slab], np.arange(1, size) / size)
            slabs.append(_tree(1, across, [next(self._numbers) for _ in range(size)]))
        return _tree(0, upright, slabs)

    def by_bytes(self, axis: int, rows: Int64s, shares: Float64s) -> list[float]:
        if not len(rows):
            return [0.0] * len(shares)
        order = rows[np.argsort(self._centres[axis, rows])]
        at, weights = self._centres[axis, order], self._weights[order]
        above = np.searchsorted(np.cumsum(weights) - weights / 2, shares * weights.sum())
        before, after = at[np.maximum(above - 1, 0)], at[np.minimum(above, len(at) - 1)]
        return list(map(float, before / 2 + after / 2))

    def evenly(self, axis: int, rows: Int64s, shares: Float64s) -> list[float]:
        box = wkb.bounds(self._boxes) or Box(0, 0, 0, 0)
        return sorted(map(float, box[axis] * (1 - shares) + box[axis + 2] * shares))


def _tree(axis: int, places: Sequence[float], parts: Sequence[Cuts]) -> Cuts:
    if not places:
        return parts[0]
    middle = len(places) // 2
    below = _tree(axis, places[:middle], parts[: middle + 1])
    return axis, places[middle], below, _tree(axis, places[middle + 1 :], parts[middle + 1 :])
