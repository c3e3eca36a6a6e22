"""Simulated annealing. A step moves a class, the classes that share a value, or a whole group."""

import numpy as np

from cohabit.common.compiled import Float64s, Int32s, Int64s, kernel

_FILES, _TOUCHED, _ALPHAS, _MEMBERS, _FIELDS = range(5)
"""What is kept of a group. Its price is files * touched + alphas, the last two being weighted."""
_NOTHING = 1e-6


def anneal(
    cells: Int32s,
    counts: Int64s,
    weights: tuple[Float64s, Float64s],
    labels: Int32s,
    neighbours: Int32s,
    *,
    steps: int,
    heat: float,
) -> Int32s:
    """Anneal a partition, and return the result, or `labels` if that is no better.

    `cells` has a row for each class: its groups in the subspaces, numbered through them all.
    """
    (count, subspaces), width = cells.shape, int(cells.max()) + 1
    groups, found = min(count, 2 * int(labels.max()) + 32), labels.copy()
    links, moving = np.full(2 * count + groups, -1, np.int32), np.empty(count, np.int32)
    is_better = _anneal(
        count, subspaces, width, groups, neighbours.shape[1], steps, np.array([heat]),
        cells, counts, np.concatenate(weights), neighbours, found,
        np.zeros(groups * width, np.int32), np.zeros(groups * _FIELDS), links, moving,
    )  # fmt: skip
    return found if is_better else labels


@kernel
def _anneal(
    count: int, subspaces: int, width: int, groups: int, choices: int, steps: int, heat: Float64s,
    cells: Int32s, counts: Int64s, weights: Float64s, neighbours: Int32s, labels: Int32s,
    table: Int32s, sums: Float64s, links: Int32s, moving: Int32s,
) -> int:  # fmt: skip
    """Anneal `labels` in place, and return 1 if the cost fell.

    `links` has each class's next in its group, then each one's previous, then the first ones.
    """
    for own in range(count):
        _tally(own, labels[own], 1, subspaces, width, cells, counts, weights, table, sums)
        _link(own, labels[own], count, links)
    done, own, random, change = 0, 0, 1, 0.0
    while done < steps:
        done, own, random = done + 2, own + 1 if own + 1 < count else 0, _next(random)
        source, target = labels[own], labels[neighbours[own * choices + _below(random, choices)]]
        if random >> 8 & 7 == 0:
            target = _below(_next(random), groups)
        if source == target:
            continue
        random, moved, moving[0] = _next(_next(random)), 1, own
        members = int(sums[source * _FIELDS + _MEMBERS])
        # Several move at once as often for a large group as for a small one.
        if _below(random, members + 2) < 2:
            random = _next(random)
            by, other, moved = _below(random, subspaces + 1), links[2 * count + source], 0
            while other >= 0:
                moving[moved] = other
                moved += (
                    by == subspaces or cells[other * subspaces + by] == cells[own * subspaces + by]
                )
                other = links[other]
            done += members
        before = _price(source, sums) + _price(target, sums)
        for at in range(moved):
            _tally(moving[at], source, -1, subspaces, width, cells, counts, weights, table, sums)
            _tally(moving[at], target, 1, subspaces, width, cells, counts, weights, table, sums)
        loss = _price(source, sums) + _price(target, sums) - before
        done, random = done + moved * subspaces, _next(random)
        # The last fifth takes gains only, and so ends in a local optimum.
        allowed = heat[0] * max(0.0, 1 - 1.25 * done / steps) * _below(random, 1024) / 1024
        is_taken = loss < allowed - _NOTHING
        change += loss * is_taken
        for at in range(moved):
            if is_taken:
                _unlink(moving[at], source, count, links)
                _link(moving[at], target, count, links)
                labels[moving[at]] = target
            else:
                _tally(
                    moving[at], target, -1, subspaces, width, cells, counts, weights, table, sums
                )
                _tally(moving[at], source, 1, subspaces, width, cells, counts, weights, table, sums)
    return 1 if change < -_NOTHING else 0


def _tally(
    own: int, group: int, sign: int, subspaces: int, width: int,
    cells: Int32s, counts: Int64s, weights: Float64s, table: Int32s, sums: Float64s,
) -> None:  # fmt: skip
    touched, alphas = 0.0, 0.0
    for index in range(subspaces):
        at = group * width + cells[own * subspaces + index]
        is_turning = table[at] == (sign < 0)
        table[at] += sign
        touched += is_turning * weights[index]
        alphas += is_turning * weights[subspaces + index]
    sums[group * _FIELDS + _FILES] += sign * counts[own]
    sums[group * _FIELDS + _TOUCHED] += sign * touched
    sums[group * _FIELDS + _ALPHAS] += sign * alphas
    sums[group * _FIELDS + _MEMBERS] += sign


def _price(group: int, sums: Float64s) -> float:
    at = group * _FIELDS
    return float(sums[at + _FILES] * sums[at + _TOUCHED] + sums[at + _ALPHAS])


def _link(own: int, group: int, count: int, links: Int32s) -> None:
    first = links[2 * count + group]
    links[own], links[count + own], links[2 * count + group] = first, -1, own
    if first >= 0:
        links[count + first] = own


def _unlink(own: int, group: int, count: int, links: Int32s) -> None:
    after, before = links[own], links[count + own]
    links[before if before >= 0 else 2 * count + group] = after
    if after >= 0:
        links[count + after] = before


def _next(random: int) -> int:
    return (random * 0x5DEECE66D + 11) & 0xFFFF_FFFF_FFFF


def _below(random: int, bound: int) -> int:
    return (random >> 17) * bound >> 31
