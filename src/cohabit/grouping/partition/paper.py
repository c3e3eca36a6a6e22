"""The paper's method (section 4.1): the best subspace as a base, and one round of changes to it."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from cohabit.common.compiled import Float64s, Int32s, Int64s
from cohabit.grouping.partition.classes import Classes, by_first_member
from cohabit.grouping.partition.cost import combinations

_MOST_PIECES = 12
"""The most pieces of one group to try in merges, whose number is exponential in them."""
_MOST_MERGES = 20_000
_MOST_EXACT = 20
_NOTHING = 1e-7


@dataclass(frozen=True)
class Adjustment:
    """Takes the files with one value in a subspace out of some base groups, and joins them.

    With one base group it is a split. With more it is a merge, and the splits that it depends on.
    """

    gain: float
    subspace: int
    value: int
    bases: frozenset[int]


def base_subspace(classes: Classes) -> int:
    """Return the subspace that serves all others at least cost (the paper's Algorithm 1)."""
    # Always go on with the subspace that has cost least so far.
    count = len(classes.codes)
    heap = [(0.0, index, 0) for index in range(count)]
    while heap[0][2] < count:
        so_far, index, other = heap[0]
        heapq.heapreplace(heap, (so_far + _serving(classes, index, other), index, other + 1))
    return heap[0][1]


def improved(classes: Classes, base: int) -> Int32s:
    """Algorithm 2: price the changes that the other subspaces suggest, and apply the best set."""
    others = [index for index in range(len(classes.codes)) if index != base]
    suggested = classes.spread(partial(suggestions, classes, base), others)
    chosen = _orthogonal(list(chain.from_iterable(suggested)))
    groups = classes.codes[base]
    subspace, value, label = np.full((3, classes.sizes[base]), -1, np.int32)
    for number, change in enumerate(chosen, len(label)):
        bases = list(change.bases)
        subspace[bases], value[bases], label[bases] = change.subspace, change.value, number
    labels = groups.copy()
    for index in {change.subspace for change in chosen}:
        moves = classes.codes[index] == np.where(subspace == index, value, -1).take(groups)
        labels[moves] = label.take(groups[moves])
    return by_first_member(labels)


def suggestions(classes: Classes, base: int, subspace: int) -> list[Adjustment]:
    """Return each base group's best split by this subspace, and the merges that gain more."""
    pieces = _Pieces(classes, base, subspace)
    by_gain = np.lexsort((-pieces.gains, pieces.bases))
    best = by_gain[np.unique(pieces.bases[by_gain], return_index=True)[1]]
    found = [pieces.change([piece], 0) for piece in best[pieces.gains[best] > _NOTHING].tolist()]
    # Whatever depends on a change that loses is pruned.
    usable = np.flatnonzero(pieces.gains > -_NOTHING)
    usable = usable[np.lexsort((-pieces.gains[usable], pieces.values[usable]))]
    of_values = np.split(usable, np.flatnonzero(np.diff(pieces.values[usable])) + 1)
    merges = (pieces.merges(own[:_MOST_PIECES].tolist()) for own in of_values if len(own) > 1)
    tried = zip(range(_MOST_MERGES), chain.from_iterable(merges), strict=False)
    return found + [change for _, change in tried if change is not None]


def _serving(classes: Classes, index: int, other: int) -> float:
    """What it costs to serve the subspace `other` with the groups of the subspace `index`."""
    if index == other:
        return 0.0
    ours, _ = combinations(
        [classes.codes[index], classes.codes[other]], classes.sizes[[index, other]].tolist()
    )
    files, alpha = classes.files_in[index], classes.alphas[other]
    price = (files[ours] + alpha).sum()
    return float(classes.weights[other] * (price - files.sum() - alpha * classes.sizes[other]))


class _Pieces:
    """What each base group shares with each group of one subspace."""

    def __init__(self, classes: Classes, base: int, subspace: int) -> None:
        self._classes, self._subspace = classes, subspace
        both, sizes = (
            [classes.codes[base], classes.codes[subspace]],
            classes.sizes[[base, subspace]].tolist(),
        )
        self.bases, self.values = combinations(both, sizes)
        keys = self.bases * sizes[1] + self.values
        of_class = _positions(keys, np.ravel_multi_index(both, sizes))
        self._files = np.bincount(of_class, classes.counts)
        self._touching: list[tuple[Int64s, Int64s]] = []
        self._prices: Float64s = np.zeros(len(keys))
        self.gains: Float64s = np.zeros(len(keys))
        """The gain of splitting each piece from its base group."""
        whole = classes.files_in[base][self.bases]
        for codes, size, weight in zip(
            classes.codes, classes.sizes.tolist(), classes.weights, strict=True
        ):
            pieces, touched = combinations([of_class, codes], [len(keys), size])
            self._touching.append((np.searchsorted(pieces, np.arange(len(keys) + 1)), touched))
            of_bases, at, sharers = np.unique(
                self.bases[pieces] * size + touched, return_inverse=True, return_counts=True
            )
            by_base = np.bincount(of_bases // size)[self.bases]
            by_rest = by_base - np.bincount(pieces, sharers[at] == 1)
            own = weight * (self._files + size - 1) * np.bincount(pieces)
            self._prices += own
            rest = (whole - self._files + size - 1) * by_rest
            self.gains += weight * ((whole + size - 1) * by_base - rest) - own

    def change(self, pieces: Sequence[int], merging_gain: float) -> Adjustment:
        gain, bases = self.gains[pieces].sum() + merging_gain, self.bases[pieces].tolist()
        return Adjustment(
            float(gain), self._subspace, int(self.values[pieces[0]]), frozenset(bases)
        )

    def merges(self, pieces: list[int]) -> Iterator[Adjustment | None]:
        """Yield merges of ever more pieces, and None for each that loses and so is not extended."""
        touched = {
            piece: [
                set(values[at[piece] : at[piece + 1]].tolist()) for at, values in self._touching
            ]
            for piece in pieces
        }
        sets = [([piece], touched[piece], 0.0) for piece in pieces]
        for members, values, before in sets:
            for piece in pieces[pieces.index(members[-1]) + 1 :]:
                larger, union = [*members, piece], list(map(set.union, values, touched[piece]))
                files = self._files[larger].sum() + self._classes.alphas
                price = self._classes.weights @ (files * list(map(len, union)))
                gain = float(self._prices[larger].sum() - price)
                if gain > before + _NOTHING:
                    sets.append((larger, union, gain))
                yield self.change(larger, gain) if gain > before + _NOTHING else None


def _positions(keys: Int64s, wanted: Int64s) -> Int32s:
    if keys[-1] > len(wanted):
        return np.searchsorted(keys, wanted).astype(np.int32)
    table = np.zeros(keys[-1] + 1, np.int32)
    table[keys] = np.arange(len(keys))
    return table.take(wanted)


def _orthogonal(changes: list[Adjustment]) -> list[Adjustment]:
    """Choose the changes that gain most, with no two on one base group.

    The choice is exact among the best merges, and greedy for the others.
    """
    splits: dict[frozenset[int], Adjustment] = {}
    for change in sorted((c for c in changes if len(c.bases) == 1), key=lambda c: -c.gain):
        splits.setdefault(change.bases, change)

    def surplus(merge: Adjustment) -> float:
        given_up = (splits.get(frozenset([base])) for base in merge.bases)
        return merge.gain - sum(split.gain for split in given_up if split)

    merges = [(surplus(change), change) for change in changes if len(change.bases) > 1]
    merges = sorted((each for each in merges if each[0] > _NOTHING), key=lambda each: -each[0])
    chosen, taken = [], set[int]()
    rest = [change for _, change in merges[_MOST_EXACT:]]
    for change in (*_heaviest(merges[:_MOST_EXACT])[1], *rest, *splits.values()):
        if taken.isdisjoint(change.bases):
            chosen.append(change)
            taken |= change.bases
    return chosen


def _heaviest(merges: list[tuple[float, Adjustment]]) -> tuple[float, list[Adjustment]]:
    if not merges:
        return 0.0, []
    (gain, first), *rest = merges
    compatible = [each for each in rest if first.bases.isdisjoint(each[1].bases)]
    more, others = _heaviest(compatible)
    without = _heaviest(rest) if len(compatible) < len(rest) else (0.0, [])
    return (gain + more, [first, *others]) if gain + more >= without[0] else without
