"""What is lost when nodes fail together, sampled and by CoHadoop's model (its appendix A)."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from math import comb, expm1, log1p, sqrt
from random import Random
from statistics import fmean, pstdev
from typing import NamedTuple

from cohabit.placement.replica_sets import NodeSet


class Loss(NamedTuple):
    """What a simultaneous failure of some nodes would lose."""

    probability: float
    files: float
    """The mean number of files lost, when any is."""
    error: float = 0.0
    """The standard error of a sampled probability."""


class Model(NamedTuple):
    """CoHadoop's model: each table has a file in each bucket, on nodes drawn at random."""

    nodes: int
    replicas: int
    tables: int
    buckets: int
    is_colocated: bool

    def loss(self, failed: int) -> Loss:
        """Return the loss when this many nodes fail together (the paper's Table 2)."""
        one, files = _all_among(self.replicas, failed, self.nodes), self.tables * self.buckets
        draws = self.buckets if self.is_colocated else files
        probability = one if one in (0, 1) else -expm1(draws * log1p(-one))
        return Loss(probability, probability and files * one / probability)

    def load_variation(self, *, after_failure: bool = False) -> float | None:
        """The paper's Table 3: the coefficient of variation of a node's reads."""
        n, r = self.nodes, self.replicas
        if after_failure and (r < 2 or n < 2):
            return None
        variance, mean = r / n * (1 - r / n) / r**2, 1 / n
        if after_failure:
            variance = (n * n * (r - 1) - n * (r * r - r - 1) - r) / (
                (n - 1) ** 2 * n * (r - 1) * r
            )
            mean = 1 / (n - 1)
        return sqrt(variance / (self.buckets * (1 if self.is_colocated else self.tables))) / mean


def sampled_loss(
    files: Iterable[NodeSet], nodes: Sequence[str], failed: int, trials: int, random: Random
) -> Loss:
    """Estimate the loss when `failed` random nodes fail together.

    A rare loss is sampled among the failures that cause one (Karp and Luby's estimator).
    """
    counts = Counter(files)
    sets = list(counts)
    chances = [_all_among(len(each), failed, len(nodes)) for each in sets]
    expected_sets = sum(chances)
    if expected_sets == 0:
        return Loss(0.0, 0.0)
    by_first = defaultdict(list)
    for each in sets:
        by_first[each[0]].append(each)

    def lost(down: set[str]) -> int:
        return sum(down.issuperset(each) for node in down for each in by_first[node])

    def around(doomed: NodeSet) -> set[str]:
        down = set(doomed)
        for node in random.sample(nodes, failed):
            if len(down) < failed:
                down.add(node)
        return down

    if expected_sets < 1:
        draws = [
            expected_sets / lost(around(each)) for each in random.choices(sets, chances, k=trials)
        ]
    else:
        draws = [float(lost(around(())) > 0) for _ in range(trials)]
    probability = fmean(draws)
    expected_files = sum(chance * counts[each] for each, chance in zip(sets, chances, strict=True))
    return Loss(
        probability, probability and expected_files / probability, pstdev(draws) / sqrt(trials)
    )


def load_variation(
    files: Iterable[NodeSet], nodes: Sequence[str], down: str | None = None
) -> float:
    """Return the coefficient of variation of the nodes' reads.

    Each file is read once, from any of its replicas that are up.
    """
    loads = {node: 0.0 for node in nodes if node != down}
    for each, count in Counter(files).items():
        up = [node for node in each if node != down]
        for node in up:
            loads[node] += count / len(up)
    return variation(list(loads.values()))


def variation(values: Sequence[float]) -> float:
    return round(pstdev(values) / fmean(values), 12) if any(values) else 0.0


def _all_among(replicas: int, failed: int, nodes: int) -> float:
    return comb(failed, replicas) / comb(nodes, replicas)
