"""Improves a partition by moves, splits and merges, within blocks of neighbouring groups.

The effort is a number of steps, not a time, so the result is the same on every run.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from cohabit.common.compiled import Int32s
from cohabit.grouping.partition.classes import Classes, by_first_member
from cohabit.grouping.partition.search_kernel import anneal
from cohabit.tables.layout.bucket_hash import order_by

_STEPS_IN_ALL = 1_200_000_000
_STEPS_A_CLASS = 10_000
_FEWEST_STEPS_TO_HEAT = 2_000
_HEAT = 0.3
"""How much a step may lose at first, as a share of the price of one more group."""
_TABLE_CELLS = 1 << 25
_ORDERS = 4


def searched(classes: Classes, labels: Int32s) -> Int32s:
    """Improve a partition by annealing. The result never costs more than `labels`."""
    steps = min(_STEPS_A_CLASS, _STEPS_IN_ALL // len(classes))
    most = _block_size(classes, 1 << 16 if steps >= _FEWEST_STEPS_TO_HEAT else 1 << 13)
    # A second round has other borders.
    shifts = [0, most // 2] if len(classes) > most and steps >= 2 * _FEWEST_STEPS_TO_HEAT else [0]
    for shift in shifts:
        labels = by_first_member(labels)
        order, bounds = order_by(labels, int(labels.max()) + 1)
        places = np.searchsorted(bounds, np.arange(shift, len(classes), most))
        large = np.flatnonzero(np.diff(bounds) > most)
        cuts = np.unique(bounds[np.concatenate([[0, -1], places, large, large + 1])]).tolist()
        blocks = [order[start:stop] for start, stop in pairwise(cuts)]
        search = partial(_in_block, classes, labels.copy(), steps // len(shifts), 2 * most)
        for start, block, found in zip(cuts, blocks, classes.spread(search, blocks), strict=False):
            labels[block] = start + found
    return by_first_member(labels)


def _block_size(classes: Classes, most: int) -> int:
    while most > 64 and most * np.minimum(classes.sizes, most).sum() > _TABLE_CELLS:
        most //= 2
    return most


def _in_block(classes: Classes, labels: Int32s, steps: int, most: int, block: Int32s) -> Int32s:
    own = labels.take(block) - labels[block[0]]
    if not 1 < len(block) <= most:
        return np.asarray(own)
    codes = np.column_stack([each.take(block) for each in classes.codes])
    for index in np.flatnonzero(classes.sizes > len(block)).tolist():
        codes[:, index] = np.unique(codes[:, index], return_inverse=True)[1]
    sizes = codes.max(axis=0) + 1
    heat = (
        _HEAT * float(classes.weights @ classes.alphas) if steps >= _FEWEST_STEPS_TO_HEAT else 0.0
    )
    cells = codes + (np.cumsum(sizes) - sizes).astype(np.int32)
    counts, weights = (
        classes.counts.take(block),
        (classes.weights, classes.weights * classes.alphas),
    )
    neighbours = _neighbours(codes, sizes)
    return anneal(cells, counts, weights, own, neighbours, steps=steps * len(block), heat=heat)


def _neighbours(codes: Int32s, sizes: Int32s) -> Int32s:
    """Return each class's neighbours when the classes are sorted in several subspace orders."""
    subspaces, found = len(sizes), []
    for number in range(min(subspaces, _ORDERS)):
        ranking = np.roll(np.arange(subspaces), -(number * subspaces // min(subspaces, _ORDERS)))
        places = np.empty(subspaces)
        places[ranking] = 1 / np.cumprod(sizes[ranking], dtype=float)
        order = np.argsort((codes * places).sum(axis=1), kind="stable")
        for distance in (-3, -2, -1, 1, 2, 3):
            found.append(np.empty(len(codes), np.int32))
            found[-1][order] = np.roll(order, distance)
    return np.column_stack(found)
