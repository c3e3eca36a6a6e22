"""The planner: its time at scale, its distance from the optimum, and the nodes of real queries."""

import json
import os
import shutil
import statistics
import sys
from collections import Counter
from pathlib import Path
from random import Random

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import cohabit
from bench.measure import whole
from bench.tables import COMMAND
from bench.workload import Workload
from cohabit.placement.cover import fewest_nodes
from cohabit.placement.placer import Placer
from cohabit.placement.rules import Rules
from cohabit.placement.topology import Node

_FILES, _SUBSPACES, _NODES = 10_000_000, 16, 28
_FLIGHTS = ["carrier", "origin,month", "dest", "hour"]


def plan(workload: Workload) -> None:
    directory, count = workload.directory / "plan", int(_FILES * workload.scale)
    directory.mkdir(parents=True, exist_ok=True)
    print(f"\nplan: {count:,} files, {_SUBSPACES} subspaces of 10 to 20 groups; the whole command")
    for title, noise in (("independent", 1.0), ("correlated", 0.1)):
        pq.write_table(_attributes(count, noise), directory / "files.parquet")
        subspaces = " ".join(f"--subspace a{n}" for n in range(_SUBSPACES))
        script = f'exec "$0" plan "$1/files.parquet" --id id {subspaces} --nodes {_NODES}'
        script += ' -o "$1/plan.parquet" --json > "$1/summary.json"'
        measured = whole(["sh", "-c", script, COMMAND, directory], None, repeats=0)
        print(f"  {title}: {measured.seconds:.1f} s, {measured.peak_bytes / 1e6:,.0f} MB")
        for name, each in json.loads((directory / "summary.json").read_text())["methods"].items():
            print(f"    {name:10} cost {each['cost']:16,.0f}", flush=True)
    print("  target: under 60 s and 4,000 MB")
    shutil.rmtree(directory)


def flights(workload: Workload) -> None:
    if not os.environ.get("COHABIT_TEST_DATA"):
        raise SystemExit("this suite needs COHABIT_TEST_DATA")
    path = Path(os.environ["COHABIT_TEST_DATA"], "flights", "flights.csv.gz")
    table = pa.table(duckdb.sql(f"SELECT row_number() OVER () AS id, * FROM '{path}'"))
    store, locators = cohabit.open(workload.directory / "none"), {"random": [None] * len(table)}
    costs = {}
    for method, subspaces in (
        ("one subspace", ["dest"]),
        ("paper", _FLIGHTS),
        ("search", _FLIGHTS),
    ):
        options = {"method": "paper" if method == "paper" else "search", "nodes": _NODES}
        found = store.plan(table, id="id", subspaces=subspaces, **options)
        locators[method] = found.to_arrow()["locator"].to_pylist()
        costs = {name: each["cost"] for name, each in found.summary["methods"].items()}
    print(f"\nflights on {_NODES} nodes; costs: {costs}")
    print(f"  {'':14} nodes per query: r = 1   r = 3   fullest node over the mean")
    keys = [
        list(zip(*table.select(s.split(",")).to_pydict().values(), strict=True)) for s in _FLIGHTS
    ]
    for name, own in locators.items():
        single, triple = (_placed(own, replicas) for replicas in (1, 3))
        held = Counter(node for nodes in single for node in nodes)
        touched = [
            statistics.mean(_nodes_touched(k, each) for k in keys) for each in (single, triple)
        ]
        fullest = max(held.values()) * _NODES / len(own)
        print(f"  {name:14} {touched[0]:22.2f} {touched[1]:7.2f} {fullest:8.2f}", flush=True)


def optimum(workload: Workload) -> None:
    tests = Path(__file__).parent.parent / "tests"
    sys.path += [str(tests), str(tests / "grouping")]
    from test_planner import distances

    print("\n100 inputs of 8 files, against all 4,140 partitions")
    for name, excess in distances(range(100), 8).items():
        exact = sum(each < 1e-5 for each in excess)
        print(f"  {name:7} optimal in {exact}; over it by {statistics.mean(excess):.1%} on average")


def _attributes(count: int, noise: float) -> pa.Table:
    """Files of 1,000 kinds. With the chance `noise`, a value is random instead of its kind's."""
    random = np.random.default_rng(0)
    kinds, columns = random.integers(0, 1000, count), {"id": np.arange(count)}
    for number, groups in enumerate(random.integers(10, 21, _SUBSPACES)):
        usual, any_ = random.integers(0, groups, 1000)[kinds], random.integers(0, groups, count)
        columns[f"a{number}"] = np.where(random.random(count) < noise, any_, usual).astype(np.int32)
    return pa.table(columns)


def _placed(locators: list[str | None], replicas: int) -> list[tuple[str, ...]]:
    """By the store's own placement. The largest locator comes first, as in `put`."""
    nodes = [Node(f"n{n}", f"/rack{n % 4}/host{n}") for n in range(_NODES)]
    placer = Placer(nodes, Rules(replicas, "balanced" if locators[0] else "random"), Random(0))
    if locators[0] is None:
        return [placer.place(1) for _ in locators]
    homes = {name: placer.place(size, name) for name, size in Counter(locators).most_common()}
    return [homes[name] for name in locators]


def _nodes_touched(keys: list[tuple], nodes: list[tuple[str, ...]]) -> float:
    by_query: dict[tuple, set[tuple[str, ...]]] = {}
    for key, own in zip(keys, nodes, strict=True):
        by_query.setdefault(key, set()).add(own)
    everyone = {f"n{n}" for n in range(_NODES)}
    return statistics.mean(len(fewest_nodes(sets, everyone)) for sets in by_query.values())
