"""Finds the groups by each method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cohabit.common.compiled import Int32s
from cohabit.grouping.partition import paper
from cohabit.grouping.partition.classes import Classes, Codes, by_first_member, classes_of, combined
from cohabit.grouping.partition.cost import cost
from cohabit.grouping.partition.search import searched
from cohabit.grouping.partition.splitting import split_in_order

_SAMPLE_FILES = 50_000


class Partition(NamedTuple):
    """A group for each class, and the cost of grouping them so."""

    labels: Int32s
    cost: float


def partitions(classes: Classes, with_search: bool) -> tuple[int, dict[str, Partition]]:
    """Return the best single subspace, and the partition that each method finds."""

    def priced(labels: Int32s) -> Partition:
        return Partition(labels, cost(classes, labels))

    base = paper.base_subspace(classes)
    found = {
        "single": priced(by_first_member(classes.codes[base])),
        "paper": priced(paper.improved(classes, base)),
    }
    if with_search:
        start = min(priced(split_in_order(classes)), found["paper"], key=lambda each: each.cost)
        found["search"] = min(
            start, priced(searched(classes, start.labels)), key=lambda each: each.cost
        )
    return base, found


def splitting_order(codes: Sequence[Codes], weights: Sequence[float]) -> list[int]:
    """Order the subspaces greedily, by the cost of splitting a sample's groups so far by each."""
    files = len(codes[0])
    rows = np.random.default_rng(0).choice(files, min(files, _SAMPLE_FILES), replace=False)
    sample, _ = classes_of([combined([each.take(rows)]) for each in codes], weights)
    labels, order, left = np.zeros(len(sample), np.int32), [], list(range(len(codes)))
    while left and labels.max() < len(sample) // 8:
        splits = {index: combined([labels, sample.codes[index]]) for index in left}
        left.sort(key=lambda index: cost(sample, splits[index]))
        order.append(left.pop(0))
        labels = splits[order[-1]]
    return order + left
