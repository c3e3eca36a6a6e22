"""Which files should change locator, to save the most nodes for each query within a budget.

A query is rid of a locator only once all of its files there have left. So a step empties one such
cell, and the steps that gain most for their bytes come first.
"""

import heapq

import numpy as np

from cohabit.common.compiled import Float64s, Int32s, Int64s
from cohabit.grouping.partition.classes import Classes

SLACK = 1.25
"""The multiple of the mean size to which a locator may grow."""
_MOST_ROUNDS = 8
_NOTHING = 1e-9


def matched(wanted: Int32s, present: Int32s, sizes: Float64s) -> Int32s:
    """Renumber the `wanted` locators so that many bytes stay where they are."""
    count = int(present.max()) + 1
    shared = np.bincount(wanted * np.int64(count) + present, sizes, count * count)
    numbers, taken = np.full(count, -1, np.int32), set()
    for pair in np.argsort(-shared, kind="stable").tolist():
        new, old = divmod(pair, count)
        if numbers[new] < 0 and old not in taken:
            numbers[new] = old
            taken.add(old)
    return numbers.take(wanted)


class MoveChooser:
    """Chooses which units change locator. A unit is the files of one class in one locator."""

    def __init__(
        self, classes: Classes, class_of: Int32s, present: Int32s, sizes: Float64s, cap: int | None
    ) -> None:
        starts = np.cumsum(classes.sizes) - classes.sizes
        self._queries = np.column_stack([codes[class_of] for codes in classes.codes]) + starts
        self._worth = np.repeat(classes.weights / classes.sizes, classes.sizes)
        order = np.argsort(self._queries.ravel(), kind="stable") // len(starts)
        self._units = np.split(order, np.cumsum(np.bincount(self._queries.ravel()))[:-1])
        self._present, self._sizes = present, sizes
        self._before = np.bincount(present, sizes)
        self._most = np.maximum(self._before, min(SLACK * self._before.mean(), cap or np.inf))

    def within(self, budget: float, toward: Int32s | None) -> Int32s:
        """Return each unit's locator after moves of at most `budget` bytes.

        A unit moves to its locator in the full plan `toward`, or without one to where it adds
        least.
        """
        self._at, self._held, self._spent = self._present.copy(), self._before.copy(), 0.0
        self._counts = self._by_cell(np.ones(len(self._at)))
        for _ in range(_MOST_ROUNDS):
            if not self._round(budget, toward):
                break
        return self._at

    def _by_cell(self, values: Float64s) -> Float64s:
        found = np.zeros((len(self._worth), len(self._before)))
        np.add.at(found, (self._queries, self._at[:, None]), values[:, None])
        return found

    def _round(self, budget: float, toward: Int32s | None) -> bool:
        sizes, is_changed = self._by_cell(self._sizes), False
        is_spread = np.count_nonzero(sizes, axis=1)[:, None] > 1
        cells = np.argwhere(is_spread & (sizes > 0) & (sizes <= budget)).tolist()
        heap = [(-self._worth[query] / sizes[query, at], query, at) for query, at in cells]
        heapq.heapify(heap)
        while heap:
            _, query, locator = heapq.heappop(heap)
            units, spent = self._units[query][self._at[self._units[query]] == locator], self._spent
            if spent + self._sizes[units][self._present[units] == locator].sum() > budget:
                continue
            gain = self._emptied(units, locator, toward)
            rate = gain / max(self._spent - spent, _NOTHING)
            if gain > _NOTHING and (not heap or rate >= -heap[0][0]):
                is_changed = True
                continue
            for unit in units[self._at[units] != locator].tolist():
                self._move(unit, locator)
            if gain > _NOTHING:
                heapq.heappush(heap, (-rate, query, locator))
        return is_changed

    def _emptied(self, units: Int64s, locator: int, toward: Int32s | None) -> float:
        """Move units out of a locator, and return the gain, or 0 if one of them cannot leave."""
        gain = 0.0
        for unit in units.tolist():
            queries = self._queries[unit]
            added = (self._worth[queries, None] * (self._counts[queries] == 0)).sum(axis=0)
            added[self._held + self._sizes[unit] > self._most] = added[locator] = np.inf
            target = int(np.lexsort((self._held, added))[0] if toward is None else toward[unit])
            if added[target] == np.inf:
                return 0.0
            self._move(unit, target)
            gain += self._worth[queries][self._counts[queries, locator] == 0].sum() - added[target]
        return gain

    def _move(self, unit: int, target: int) -> None:
        for locator, sign in ((self._at[unit], -1), (target, 1)):
            self._counts[self._queries[unit], locator] += sign
            self._held[locator] += sign * self._sizes[unit]
            if locator != self._present[unit]:
                self._spent += sign * self._sizes[unit]
        self._at[unit] = target
