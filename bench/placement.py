"""Balance, risk, movement and speed of the placement code that the store runs."""

import statistics
import time
from dataclasses import replace
from math import comb
from random import Random

from bench.workload import Workload
from cohabit.placement.placer import Placer
from cohabit.placement.rebalancing import plan_rebalance
from cohabit.placement.recovery import Placed
from cohabit.placement.rules import Rules
from cohabit.placement.topology import Node

_NODES, _BUCKETS, _TABLES, _SEEDS = 40, 1000, 8, 10
_FILE_BYTES = 64 << 20
_CHOICES = {
    "balanced": Rules(3),
    "random": Rules(3, "random"),
    "bounded": Rules(3, replica_sets=80),
}


def placement(workload: Workload) -> None:
    print(f"\n{_NODES} nodes, {_BUCKETS:,} buckets, {_TABLES} tables; worst of {_SEEDS} seeds")
    print(f"  {'':26} {'CV':>6} {'3 failures lose':>16} {'new node: moved':>16} {'got':>5}")
    for sizes, skew in (("even buckets", 0.0), ("skewed buckets", 0.5)):
        for name, rules in _CHOICES.items():
            cv, loss, moved, got = zip(
                *(_trial(rules, skew, s) for s in range(_SEEDS)), strict=True
            )
            print(
                f"  {sizes + ', ' + name:26} {max(cv):6.2%} {max(loss):16.2%}"
                f" {max(moved):16.2f} {min(got):5.2f}"
            )
    print("  targets: CV at most 1%; with 80 sets, loss under 1% at 2%; moved at most 1.2 shares")
    print("\none decision, the mean of 2,000 new locators")
    for count, target in ((128, 0.2), (1000, 1)):
        times = (f"{name} {_decision_ms(count, rules):.3f} ms" for name, rules in _CHOICES.items())
        print(f"  {count:5,} nodes: {', '.join(times)}; target: {target} ms")


def _nodes(count: int) -> list[Node]:
    return [Node(f"n{i}", f"/rack{i // 10}/host{i}", capacity_bytes=10**13) for i in range(count)]


def _trial(rules: Rules, skew: float, seed: int) -> tuple[float, float, float, float]:
    """Each table is one commit, largest file first. A bucket's weight is the same in all tables."""
    random, nodes = Random(seed), _nodes(_NODES)
    placer, files = Placer(nodes, rules, random), []
    weights = [random.lognormvariate(0, skew) for _ in range(_BUCKETS)]
    for table in range(_TABLES):
        sizes = [int(_FILE_BYTES * weight * random.lognormvariate(0, 0.1)) for weight in weights]
        for bucket in sorted(range(_BUCKETS), key=lambda bucket: -sizes[bucket]):
            on = placer.place(sizes[bucket], str(bucket))
            files.append(Placed(f"{table}/{bucket}", sizes[bucket], str(bucket), "", on, on, on))
    used = [sum(file.size for file in files if node.name in file.nodes) for node in nodes]
    loss = len({file.nodes for file in files}) / comb(_NODES, 3)
    grown = Placer([*nodes, Node("new", "/rack0/new")], rules, random, placer.usage)
    moves, fair = plan_rebalance(files, grown), sum(used) / (_NODES + 1)
    moved = sum(move.file.size * len(set(move.targets) - set(move.file.nodes)) for move in moves)
    got = sum(move.file.size for move in moves if "new" in move.targets)
    return statistics.pstdev(used) / statistics.fmean(used), loss, moved / fair, got / fair


def _decision_ms(count: int, rules: Rules) -> float:
    rules = replace(rules, replica_sets=rules.replica_sets and 2 * count)
    placer = Placer(_nodes(count), rules, Random(0))
    for number in range(2 * count):
        placer.place(_FILE_BYTES, f"earlier {number}")
    started = time.perf_counter()
    for number in range(2000):
        placer.place(_FILE_BYTES, str(number))
    return (time.perf_counter() - started) / 2
