"""The part of the plane in which some shapes can have their matches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cohabit.common import arrays, wkb
from cohabit.common.compiled import Float64s, Int64s, Mask, kernel
from cohabit.common.geometry import Box
from cohabit.spatial.metrics import Metric
from cohabit.spatial.sweep import band_of

_MOST_TESTS = 1 << 18


@dataclass(frozen=True)
class Reach:
    """A region made of a few boxes, each widened by its own radius."""

    metric: Metric
    boxes: Float64s
    radii: Float64s

    @classmethod
    def around(cls, metric: Metric, boxes: Float64s, radii: float | Float64s, side: int) -> "Reach":
        """Make a reach that covers the given boxes, merged into at most `side` each way."""
        if isinstance(radii, np.ndarray):
            return cls(metric, *tiles(boxes, side, radii))
        merged, _ = tiles(boxes, side)
        return cls(metric, merged, np.full(merged.shape[1], float(radii)))

    def meets(self, boxes: Float64s) -> Mask:
        """Mark the boxes that may meet the reach. A box that is NaN never does."""
        metric, found = self.metric, np.zeros(boxes.shape[1], np.bool_)
        covered, boxes = metric.covering(self.boxes), metric.covering(boxes)
        own = metric.extents(covered)
        limits = (self.radii / metric.unit * (1 + 1e-9) + (1e-6 if metric.radii else 0)) ** 2
        for numbers, wide in metric.turned(metric.widened(covered, self.radii), boxes):
            if (whole := wkb.bounds(wide)) is None:
                continue
            near, step = (
                np.flatnonzero(overlap(boxes, np.c_[[*whole]])),
                _MOST_TESTS // len(numbers),
            )
            for start in range(0, len(near), step):
                rows = near[start : start + step]
                some = boxes.take(rows, 1)
                theirs, ours = np.nonzero(overlap(some[:, :, None], wide[:, None, :]))
                ours, axes = numbers.take(ours), metric.axes
                a, b = own.take(ours, 0), metric.extents(some).take(theirs, 0)
                gaps = np.maximum(a[:, :axes] - b[:, axes:], b[:, :axes] - a[:, axes:]).clip(0)
                found[rows[theirs[(gaps * gaps).sum(axis=1) <= limits.take(ours)]]] = True
        return found


def overlap(boxes: Float64s, others: Float64s) -> Mask:
    across = (boxes[0] <= others[2]) & (boxes[2] >= others[0])
    return np.asarray(across & (boxes[1] <= others[3]) & (boxes[3] >= others[1]))


def stacked(boxes: Sequence[Box | None]) -> Float64s:
    return np.array([box or [np.nan] * 4 for box in boxes], np.float64).reshape(-1, 4).T.copy()


def tiles(boxes: Float64s, side: int, radii: Float64s | None = None) -> tuple[Float64s, Float64s]:
    """Merge the boxes that begin in each square of a grid, keeping their greatest radius."""
    if not boxes.shape[1]:
        return boxes, np.empty(0)
    merged = np.repeat(np.c_[[np.inf, np.inf, -np.inf, -np.inf]], side * side, axis=1)
    low, high = np.fmin.reduce(boxes[:2], axis=1), np.fmax.reduce(boxes[:2], axis=1)
    scales = side / 2 / np.maximum(high / 2 - low / 2, 1e-290)
    squares = arrays.scratch(boxes.shape[1])
    _merge(np.ascontiguousarray(boxes), len(squares), low, scales, side, merged, squares)
    is_used, greatest = merged[0] <= merged[2], np.zeros(side * side)
    if radii is not None:
        np.maximum.at(greatest, squares, radii)
    return merged[:, is_used], greatest[is_used]


@kernel
def _merge(
    boxes: Float64s,
    count: int,
    low: Float64s,
    scales: Float64s,
    side: int,
    merged: Float64s,
    squares: Int64s,
) -> int:
    for row in range(count):
        square = band_of(boxes[row], low[0], scales[0], side) * side
        square += band_of(boxes[count + row], low[1], scales[1], side)
        squares[row] = square
        for edge in range(4):
            at, value = edge * side * side + square, boxes[edge * count + row]
            # NaN is neither.
            if (value < merged[at]) if edge < 2 else (value > merged[at]):
                merged[at] = value
    return 0
