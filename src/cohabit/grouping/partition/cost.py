"""The cost of a partition: the paper's equations (1) to (3), averaged over the subspaces.

It separates by group. If a group u touches t of subspace i's k groups, and alpha is k - 1:

    C_i = sum over u of (|u| + alpha) * t  -  |D| - alpha * k

The sum's terms, weighted over the subspaces, are called a group's price here.
"""

from math import prod

import numpy as np

from cohabit.common.compiled import Float64s, Int32s, Int64s, kernel
from cohabit.grouping.partition.classes import Classes, Codes
from cohabit.tables.layout.bucket_hash import order_by

_LARGEST_TABLE = 1 << 24
_CHUNK = 1 << 17


def cost(classes: Classes, labels: Int32s) -> float:
    """Return the cost of the partition that puts each class in the group that `labels` gives."""
    order, bounds = order_by(labels, int(labels.max()) + 1)
    return from_prices(classes, float(prices(classes, bounds[:-1], bounds[1:], order).sum()))


def from_prices(classes: Classes, total: float) -> float:
    least = float(classes.weights @ (classes.counts.sum() + classes.alphas * classes.sizes))
    return max(0.0, round(total - least, 6))


def unplanned_cost(classes: Classes) -> float:
    """Return the cost of having each file in a group of its own."""
    return float(classes.weights @ (classes.alphas * (classes.counts.sum() - classes.sizes)))


def prices(
    classes: Classes, starts: Int64s, stops: Int64s, order: Int32s | None = None
) -> Float64s:
    """Return the price of each group, given as a range of the classes, or of `order`."""
    counts = classes.counts if order is None else classes.counts.take(order)
    before = np.append(0, np.cumsum(counts))
    files = before[stops] - before[starts]

    def of_subspace(index: int) -> Float64s:
        codes = classes.codes[index] if order is None else classes.codes[index].take(order)
        touched, stamps = (
            np.empty(len(starts), np.int32),
            np.full(classes.sizes[index], -1, np.int32),
        )
        _count_touched(codes, starts, stops, len(starts), stamps, touched)
        return np.asarray((files + classes.alphas[index]) * classes.weights[index] * touched)

    return sum(classes.spread(of_subspace, range(len(classes.codes))), np.zeros(len(starts)))


def combinations(codes: list[Codes], sizes: list[int]) -> tuple[Int64s, ...]:
    """Return the distinct combinations of the codes, sorted, as an array for each of `codes`."""
    if prod(sizes) >= 2**62:
        return tuple(np.unique(np.stack(codes).astype(np.int64), axis=1))
    if prod(sizes) > min(_LARGEST_TABLE, 16 * len(codes[0])):
        return np.unravel_index(np.unique(np.ravel_multi_index(codes, sizes)), sizes)
    seen = np.zeros(prod(sizes), np.bool_)
    for start in range(0, len(codes[0]), _CHUNK):
        keys = np.zeros(len(codes[0][start : start + _CHUNK]), np.int32)
        for each, size in zip(codes, sizes, strict=True):
            keys *= size
            keys += each[start : start + _CHUNK]
        seen[keys] = True
    return np.unravel_index(np.flatnonzero(seen), sizes)


@kernel
def _count_touched(
    codes: Int32s, starts: Int64s, stops: Int64s, groups: int, stamps: Int32s, touched: Int32s
) -> int:
    for group in range(groups):
        found = 0
        for at in range(starts[group], stops[group]):
            found += stamps[codes[at]] != group
            stamps[codes[at]] = group
        touched[group] = found
    return 0
