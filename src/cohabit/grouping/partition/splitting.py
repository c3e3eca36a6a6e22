"""Splits the files by one subspace after another, each group only as far as that pays."""

import numpy as np

from cohabit.common.compiled import Int32s
from cohabit.grouping.partition.classes import Classes
from cohabit.grouping.partition.cost import prices


def split_in_order(classes: Classes) -> Int32s:
    """Return each class's group, splitting by one subspace after another as far as that pays.

    This works from the common refinement upwards, so it never costs more than that.
    """
    depths = np.zeros(len(classes), np.uint8)
    for depth in reversed(range(len(classes.codes))):
        codes = classes.codes[depth]
        depths[1:][codes[1:] != codes[:-1]] = depth + 1
    starts, is_first = np.arange(len(classes)), np.ones(len(classes), np.bool_)
    best = classes.counts + float(classes.weights @ classes.alphas)
    for depth in reversed(range(len(classes.codes))):
        parents = np.flatnonzero(depths[starts] <= depth)
        several = np.flatnonzero(np.diff(parents, append=len(starts)) > 1)
        best, starts = np.add.reduceat(best, parents), starts[parents]
        first, stop = starts[several], np.append(starts, len(classes))[several + 1]
        whole = prices(classes, first, stop)
        pays = whole < best[several]
        best[several[pays]] = whole[pays]
        edges = np.zeros(len(classes) + 1, np.int8)
        edges[first[pays] + 1] = 1
        edges[stop[pays]] = -1
        is_first &= np.cumsum(edges[:-1], dtype=np.int8) == 0
    return np.cumsum(is_first, dtype=np.int32) - np.int32(1)
