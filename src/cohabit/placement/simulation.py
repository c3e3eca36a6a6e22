"""Runs the store's own placement, recovery and rebalancing on made-up tables, under each policy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import NamedTuple, TypedDict

from cohabit.placement import risk
from cohabit.placement.placer import Placer
from cohabit.placement.rebalancing import plan_rebalance
from cohabit.placement.recovery import Move, Placed, plan_recovery
from cohabit.placement.rules import Rules
from cohabit.placement.safety import required_spread, spread
from cohabit.placement.topology import Node

MOST_REBALANCED = 256
"""The most nodes to rebalance in full. With more, only moves to the new node are planned."""

_FILE_BYTES = 64 << 20
_JITTER = 0.1
"""How much file sizes vary. Equal ones would share a few sets, and be colocated by accident."""
_NEW = " new"


class Policy(NamedTuple):
    """One of the ways of placing files that a simulation compares."""

    base: str
    has_locators: bool
    knows_hosts: bool


POLICIES = {
    "hdfs": Policy("random", has_locators=False, knows_hosts=False),
    "cohadoop": Policy("random", has_locators=True, knows_hosts=False),
    "ldbas": Policy("balanced", has_locators=False, knows_hosts=True),
    "cohabit": Policy("balanced", has_locators=True, knows_hosts=True),
}


@dataclass(frozen=True)
class Scenario:
    """The nodes, tables and failures to simulate. Its seed fixes the result."""

    nodes: Sequence[Node]
    rules: Rules
    tables: int
    buckets: int
    skew: float
    failures: Sequence[int]
    trials: int
    seed: int


class LossFigures(TypedDict):
    """The loss when this many nodes fail: as sampled, and by CoHadoop's formula."""

    failed: int
    probability: float
    error: float
    files: float
    formula_probability: float
    formula_files: float


class PolicyFigures(TypedDict):
    """How one policy has done in a simulation."""

    local_tasks: float
    """The share of the buckets for which one node has the files of all tables."""
    bytes_variation: float
    time_variation: float
    """The variation of the nodes' bytes over their speeds. Each is a deviation over a mean."""
    host_safety: float
    """The share of the files that are on as many hosts as they could be."""
    replica_sets: int
    moved_on_join: float
    """The share of all stored bytes copied when a node joins. `moved_on_leave` is alike."""
    moved_on_leave: float
    local_tasks_after_leave: float
    load_variation: float
    formula_load_variation: float | None
    load_variation_after_failure: float
    formula_load_variation_after_failure: float | None
    losses: list[LossFigures]


class Simulation(TypedDict):
    """What `simulate` returns."""

    nodes: int
    hosts: int
    racks: int
    replicas: int
    tables: int
    buckets: int
    policies: dict[str, PolicyFigures]


def simulate(scenario: Scenario, on_progress: Callable[[float], None]) -> Simulation:
    """Run a scenario under each policy, and under `bounded` if it bounds the replica sets."""
    rules, found = scenario.rules, dict[str, PolicyFigures]()
    trials = {name: (policy, None) for name, policy in POLICIES.items()}
    bounded = {"bounded": (POLICIES["cohabit"], rules.replica_sets)} if rules.replica_sets else {}
    for name, (policy, sets) in (trials | bounded).items():
        on_progress(len(found) / (len(trials) + len(bounded)))
        found[name] = _Trial(
            scenario, policy, Rules(rules.replicas, policy.base, 0, sets)
        ).figures()
    covered = spread(scenario.nodes)
    return Simulation(
        nodes=covered.nodes,
        hosts=covered.hosts,
        racks=covered.racks,
        replicas=rules.replicas,
        tables=scenario.tables,
        buckets=scenario.buckets,
        policies=found,
    )


class _Trial:
    """One policy's placement of a scenario's files."""

    def __init__(self, scenario: Scenario, policy: Policy, rules: Rules) -> None:
        self._scenario, self._policy, self._rules = scenario, policy, rules
        self._random = Random(scenario.seed)
        # A policy that knows no hosts takes each node for one.
        self._nodes = [
            Node(n.name, n.location if policy.knows_hosts else f"{n.rack}/{n.name}", n.speed)
            for n in scenario.nodes
        ]
        buckets, random = range(scenario.buckets), self._random
        weights = [_FILE_BYTES * random.lognormvariate(0, scenario.skew) for _ in buckets]
        placer, self._files = Placer(self._nodes, rules, random), []
        # Each table is one commit, in which the largest file comes first.
        for table in range(scenario.tables):
            sizes = [1 + int(weight * random.lognormvariate(0, _JITTER)) for weight in weights]
            for bucket in sorted(buckets, key=sizes.__getitem__, reverse=True):
                locator = str(bucket) if policy.has_locators else None
                on = placer.place(sizes[bucket], locator)
                self._files.append(
                    Placed(
                        key=f"{table}/{bucket}",
                        size=sizes[bucket],
                        locator=locator,
                        data_set="",
                        nodes=on,
                        sources=on,
                        good=on,
                    )
                )
        self._used = placer.usage.used

    def figures(self) -> PolicyFigures:
        scenario, names = self._scenario, [node.name for node in self._nodes]
        sets, leaving = [file.nodes for file in self._files], self._random.choice(names)
        model = risk.Model(
            len(names),
            self._rules.replicas,
            scenario.tables,
            scenario.buckets,
            self._policy.has_locators,
        )
        hosts = {node.name: node.host for node in scenario.nodes}
        most = required_spread(scenario.nodes, self._rules.replicas).hosts
        recovery = self._without(leaving)
        return PolicyFigures(
            local_tasks=self._local_share([]),
            bytes_variation=risk.variation([self._used.get(name, 0) for name in names]),
            time_variation=risk.variation(
                [self._used.get(n.name, 0) / n.speed for n in self._nodes]
            ),
            host_safety=sum(len({hosts[n] for n in each}) >= most for each in sets) / len(sets),
            replica_sets=len(set(sets)),
            moved_on_join=self._copied_share(self._with_another()),
            moved_on_leave=self._copied_share(recovery),
            local_tasks_after_leave=self._local_share(recovery),
            load_variation=risk.load_variation(sets, names),
            formula_load_variation=model.load_variation(),
            load_variation_after_failure=risk.load_variation(sets, names, leaving),
            formula_load_variation_after_failure=model.load_variation(after_failure=True),
            losses=[self._loss(model, failed) for failed in scenario.failures],
        )

    def _loss(self, model: risk.Model, failed: int) -> LossFigures:
        sets, names = (file.nodes for file in self._files), [node.name for node in self._nodes]
        sampled = risk.sampled_loss(sets, names, failed, self._scenario.trials, self._random)
        formula = model.loss(failed)
        return LossFigures(
            failed=failed,
            probability=sampled.probability,
            error=sampled.error,
            files=sampled.files,
            formula_probability=formula.probability,
            formula_files=formula.files,
        )

    def _placer(self, nodes: list[Node]) -> Placer:
        sets = {file.nodes for file in self._files} if self._rules.replica_sets else set()
        placer = Placer(nodes, self._rules, self._random, None, sorted(sets))
        for name, size in self._used.items():
            placer.usage.add([name], size, None, "")
        return placer

    def _with_another(self) -> list[Move]:
        beside = self._nodes[0]
        placer = self._placer([*self._nodes, Node(_NEW, f"{beside.rack}/{_NEW}", beside.speed)])
        return plan_rebalance(
            self._files, placer, None if len(self._nodes) <= MOST_REBALANCED else _NEW
        )

    def _without(self, name: str) -> list[Move]:
        def left(file: Placed) -> Placed:
            up = tuple(node for node in file.nodes if node != name)
            return replace(file, sources=up, good=up)

        placer = self._placer([node for node in self._nodes if node.name != name])
        return plan_recovery([left(file) for file in self._files if name in file.nodes], placer)

    def _copied_share(self, moves: Sequence[Move]) -> float:
        copied = sum(file.size * len(set(to) - set(file.nodes)) for file, to in moves)
        return copied / sum(self._used.values())

    def _local_share(self, moves: Sequence[Move]) -> float:
        moved, locator_nodes = {file.key: to for file, to in moves}, dict[str, set[str]]()
        for file in self._files:
            nodes = moved.get(file.key, file.nodes)
            locator_nodes.setdefault(file.key.partition("/")[2], set(nodes)).intersection_update(
                nodes
            )
        return sum(map(bool, locator_nodes.values())) / len(locator_nodes)
