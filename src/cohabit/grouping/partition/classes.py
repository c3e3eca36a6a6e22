"""Files that agree in every subspace are interchangeable, so the planner works on such classes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cohabit.common.compiled import Float64s, Int32s, Int64s
from cohabit.engine.threads import map_in_order
from cohabit.tables.layout.ordering import changes, stable_order

Codes = NDArray[Any]
"""A number from 0 for each file or class, equal for those that are in one group."""
Job = TypeVar("Job")
Output = TypeVar("Output")

_WORTH_THREADS = 50_000


@dataclass(frozen=True)
class Classes:
    """The distinct combinations of the files' values, each with its number of files."""

    codes: Sequence[Int32s]
    """Each class's group, in one array for each subspace."""
    counts: Int64s
    weights: Float64s
    """The weights of the subspaces, which add up to 1."""

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def sizes(self) -> Int64s:
        """The paper's k: how many groups each subspace has."""
        return np.array([int(codes.max()) + 1 for codes in self.codes])

    @cached_property
    def alphas(self) -> Int64s:
        return self.sizes - 1

    @cached_property
    def files_in(self) -> list[Float64s]:
        """The number of files in each group, in one array for each subspace."""
        return [totals(codes, self.counts) for codes in self.codes]

    def spread(self, function: Callable[[Job], Output], jobs: Iterable[Job]) -> Iterator[Output]:
        """Map a function over jobs, on all cores if there are enough classes for that to pay."""
        return (map_in_order if len(self) >= _WORTH_THREADS else map)(function, jobs)


def classes_of(codes: Sequence[Codes], weights: Sequence[float]) -> tuple[Classes, Int32s]:
    """Return the classes, sorted by the subspaces in their order, and each file's class.

    `codes` must leave no number unused.
    """
    order, is_first = _sorted(codes)
    firsts, counts = order[is_first], np.diff(np.flatnonzero(is_first), append=len(order))
    own = list(map_in_order(lambda each: each.take(firsts).astype(np.int32), codes))
    return Classes(own, counts, np.array(weights) / sum(weights)), _numbered(order, is_first)


def combined(codes: Sequence[Codes]) -> Int32s:
    """Return codes that are equal where all of `codes` are, and leave no number unused."""
    return _numbered(*_sorted(codes))


def _numbered(order: Int64s, is_first: NDArray[np.bool_]) -> Int32s:
    found = np.empty(len(order), np.int32)
    found[order] = np.cumsum(is_first, dtype=np.int32) - 1
    return found


def totals(labels: Codes, values: NDArray[Any]) -> Float64s:
    return np.bincount(labels, values).astype(np.float64, copy=False)


def by_first_member(labels: Codes) -> Int32s:
    """Renumber a partition's groups in the order in which they first appear."""
    firsts = np.full(int(labels.max()) + 1, len(labels), np.int32)
    np.minimum.at(firsts, labels, np.arange(len(labels), dtype=np.int32))
    is_first = np.zeros(len(labels) + 1, np.bool_)
    is_first[firsts] = True
    return (np.cumsum(is_first, dtype=np.int32) - np.int32(1)).take(firsts).take(labels)


def _sorted(codes: Sequence[Codes]) -> tuple[Int64s, NDArray[np.bool_]]:
    words: list[Int64s] = []
    room = 0
    for each in codes:
        radix = int(each.max()) + 1
        if radix > room:
            words.append(np.zeros(len(each), np.int64))
            room = 2**62
        words[-1] *= radix
        words[-1] += each
        room //= radix
    order = stable_order(words)
    return order, changes([word.take(order) for word in words])
