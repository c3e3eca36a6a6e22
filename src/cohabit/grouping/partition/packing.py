"""Packs groups into locators of about equal bytes, so that a query touches few of them.

That is hypergraph partitioning, with a vertex for each group and an edge for each query.
"""

from collections.abc import Sequence
from functools import cache
from threading import Lock
from typing import Any

import numpy as np

from cohabit.common.compiled import Float64s, Int32s, Int64s
from cohabit.engine.threads import thread_count
from cohabit.grouping.partition.classes import Classes, Codes, by_first_member, totals
from cohabit.grouping.partition.cost import combinations

IMBALANCE = 0.05
_MOST_VERTICES = 16_384
_MOST_PINS = 200_000
_MOST_PARTS = 512
_TOTAL_WEIGHT = 10**7

_Edges = list[tuple[Int64s, ...]]
"""The pairs of a query and a vertex that it reads, for each subspace."""

_partitioning = Lock()


def pack(
    classes: Classes, codes: Sequence[Codes], groups: Int32s, sizes: Float64s, count: int
) -> Int32s:
    """Pack groups into at most `count` locators, and return each group's locator.

    `codes` and `groups` describe the same things, such as classes. Groups with neighbouring numbers
    are alike, so the simple rule is to cut their sequence.
    """
    if len(sizes) <= count:
        return np.arange(len(sizes), dtype=np.int32)
    simple = _in_stretches(sizes, count)
    if count == 1 or count > _MOST_PARTS:
        return simple
    vertex_of = _in_stretches(sizes, _MOST_VERTICES)
    vertices = int(vertex_of[-1]) + 1
    edges = _edges(classes, codes, vertex_of.take(groups), vertices)
    while sum(len(queries) for queries, _ in edges) > _MOST_PINS and vertices > 16 * count:
        vertex_of, vertices = vertex_of // 2, (vertices + 1) // 2
        edges = [combinations([q, v // 2], [int(q[-1]) + 1, vertices]) for q, v in edges]
    weights = totals(vertex_of, sizes)
    options = [_in_stretches(weights, count), _partitioned(classes, edges, weights, count)]

    def badness(parts: Int32s) -> tuple[float, float]:
        fullest = np.bincount(parts, weights).max() * count / weights.sum()
        touched = (len(np.unique(queries * count + parts[v])) for queries, v in edges)
        return max(fullest, 1 + 2 * IMBALANCE), float(
            classes.weights / classes.sizes @ list(touched)
        )

    return by_first_member(min(options, key=badness)).take(vertex_of)


def within_cap(locators: Int32s, sizes: Float64s, cap: int) -> Int32s:
    """Move groups out of each locator that is over `cap`, to the emptiest or else a new one."""
    locators, held = locators.copy(), np.bincount(locators, sizes).tolist()
    for locator in [number for number, size in enumerate(held) if size > cap]:
        members = np.flatnonzero(locators == locator)
        for group in members[np.argsort(sizes[members], kind="stable")][:-1].tolist():
            if held[locator] <= cap:
                break
            target = int(np.argmin(held))
            if held[target] + sizes[group] > cap:
                target = len(held)
                held.append(0)
            held[locator] -= sizes[group]
            held[target] += sizes[group]
            locators[group] = target
    return locators


def nodes_per_query(classes: Classes, codes: Sequence[Codes], locators: Codes, nodes: int) -> float:
    """Return the mean number of nodes that a query touches, with one replica.

    Locators have a node each, or share the nodes at random if they outnumber them.
    """
    count = int(locators.max()) + 1
    touched = [np.bincount(queries) for queries, _ in _edges(classes, codes, locators, count)]
    return _mean(classes, touched if count <= nodes else [_at_random(t, nodes) for t in touched])


def unplanned_nodes_per_query(classes: Classes, nodes: int) -> float:
    return _mean(classes, [_at_random(files, nodes) for files in classes.files_in])


def _at_random(things: Codes, nodes: int) -> Float64s:
    return np.asarray(nodes * (1 - (1 - 1 / nodes) ** things))


def _mean(classes: Classes, by_query: Sequence[Codes]) -> float:
    return float(classes.weights @ [each.mean() for each in by_query])


def _in_stretches(sizes: Float64s, count: int) -> Int32s:
    if len(sizes) <= count:
        return np.arange(len(sizes), dtype=np.int32)
    return by_first_member(((np.cumsum(sizes) - sizes / 2) * count // sizes.sum()).astype(np.int32))


def _edges(classes: Classes, codes: Sequence[Codes], vertices: Codes, count: int) -> _Edges:
    def of_subspace(index: int) -> tuple[Int64s, ...]:
        return combinations([codes[index], vertices], [int(classes.sizes[index]), count])

    return list(classes.spread(of_subspace, range(len(codes))))


def _partitioned(classes: Classes, edges: _Edges, weights: Float64s, count: int) -> Int32s:
    import mtkahypar

    pins, edge_weights = [], []
    for (queries, vertices), share in zip(edges, classes.weights / classes.sizes, strict=True):
        vertices = vertices[np.bincount(queries)[queries] > 1]
        lengths = np.bincount(queries)
        own = np.split(vertices, np.cumsum(lengths[lengths > 1]))[:-1]
        pins += [each.tolist() for each in own]
        edge_weights += [max(1, round(share * _TOTAL_WEIGHT / count))] * len(own)
    if not pins or len(weights) <= count:
        return _in_stretches(weights, count)
    scaled = np.maximum(1, weights * _TOTAL_WEIGHT // weights.sum()).astype(int).tolist()
    with _partitioning:
        context = _library().context_from_preset(mtkahypar.PresetType.DETERMINISTIC_QUALITY)
        context.set_partitioning_parameters(count, IMBALANCE, mtkahypar.Objective.KM1)
        context.logging = False
        mtkahypar.set_seed(0)
        graph = _library().create_hypergraph(
            context, len(scaled), len(pins), pins, scaled, edge_weights
        )
        return np.array(graph.partition(context).get_partition(), np.int32)


@cache
def _library() -> Any:
    import mtkahypar

    return mtkahypar.initialize(thread_count(), False)
