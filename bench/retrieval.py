"""Zhang et al.'s experiment: files that are retrieved by their attributes, under several plans."""

import shutil
import statistics
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import cohabit
from bench.hosts import DRIVER, WORKERS, Network
from bench.trials import Trials, as_driver, can_make_hosts, new_store, run_on_driver
from bench.workload import Workload
from cohabit.placement.topology import Node

_FILES, _FILE_BYTES = 480, 128 * 1024
_KINDS, _VALUES, _NOISE = 24, 12, 0.05
_SUBSPACES = ["a", "b", "c", "d"]
_QUERIES_A_SUBSPACE, _CLIENTS, _RUNS = 2, 4, 3

Digests = dict[str, str]


def retrieval(workload: Workload) -> None:
    if can_make_hosts("retrieval"):
        run_on_driver("bench.retrieval", workload)


@dataclass(frozen=True)
class Contender:
    store: cohabit.Store
    cost: float | None
    """By the planner's model, over all subspaces."""


class Experiment:
    def __init__(self, network: Network, workload: Workload, disks: Path) -> None:
        self.network, self.disks, self.source = network, disks, disks / DRIVER / "files"
        random, count = np.random.default_rng(0), max(60, round(_FILES * workload.scale))
        self.attributes = _attributes(random, count)
        self.source.mkdir()
        rows = self.attributes.to_pylist()
        for row in rows:
            (self.source / row["name"]).write_bytes(random.bytes(_FILE_BYTES))
        self.queries: dict[str, Digests] = {}
        for column in _SUBSPACES:
            values = sorted({row[column] for row in rows})
            for value in random.choice(values, _QUERIES_A_SUBSPACE, replace=False):
                paths = [self.source / row["name"] for row in rows if row[column] == value]
                self.queries[f"{column} = {value}"] = _digests(paths)

    def run(self) -> None:
        contenders, wanted = self.contenders(), sum(map(len, self.queries.values()))
        print(
            f"\nretrieval: {len(self.attributes):,} files of {_FILE_BYTES // 1024} KiB,"
            f" {len(_SUBSPACES)} subspaces, {len(WORKERS)} nodes, r = 1, 1gbit"
            f"\n  a run is {len(self.queries)} queries, which retrieve {wanted:,} files,"
            f" or {wanted * _FILE_BYTES / 1e6:.1f} MB"
            f"\n  {'':18} {'cost':>8}  nodes a query  tasks a query  nodes, all queries"
        )
        for name, contender in contenders.items():
            mapped = [contender.store.map_files(len, where=where) for where in self.queries]
            nodes = statistics.mean(len(set(each.nodes)) for each in mapped)
            tasks = statistics.mean(map(len, mapped))
            cost = "" if contender.cost is None else f"{contender.cost:,.0f}"
            overall = _nodes_a_query(contender.store)
            print(f"  {name:18} {cost:>8} {nodes:14.2f} {tasks:14.2f} {overall:14.2f}")
        self.network.shape("1gbit")
        for title, retrieve in (("get", self.get), ("map_files", self.map_files)):
            for clients in (1, _CLIENTS):
                print(f"\n{title}, {clients} at a time")
                trials = {name: Trials(self.network) for name in contenders}
                # In turns, so that all feel the same noise.
                for _ in range(_RUNS):
                    for name, contender in contenders.items():
                        self.timed(partial(retrieve, contender.store), clients, trials[name])
                for name, own in trials.items():
                    print(f"  {name:18} {own}")

    def contenders(self) -> dict[str, Contender]:
        plan = partial(
            cohabit.open(self.disks / DRIVER / "none").plan,
            self.attributes,
            id="name",
            nodes=len(WORKERS),
        )
        ours, paper = plan(subspaces=_SUBSPACES), plan(subspaces=_SUBSPACES, method="paper")
        single = plan(subspaces=[ours.summary["best_subspace"]])
        costs = {name: each["cost"] for name, each in ours.summary["methods"].items()}
        each_alone = np.arange(len(self.attributes))
        dealt = np.random.default_rng(1).permutation(each_alone) % len(WORKERS)
        plans = {
            "random": (_regrouped(ours, each_alone), costs["unplanned"], "random"),
            # This tells the gain from fewer nodes apart from the gain from fewer tasks.
            "random, in bundles": (_regrouped(ours, dealt), None, "balanced"),
            "one subspace": (single.to_arrow(), costs["single"], "balanced"),
            "paper": (paper.to_arrow(), costs["paper"], "balanced"),
            "ours": (ours.to_arrow(), costs["search"], "balanced"),
        }
        nodes, contenders = [Node(name, f"/rack/{name}") for name in WORKERS], {}
        for number, (name, (table, cost, policy)) in enumerate(plans.items()):
            store = new_store(self.disks, f"s{number}", nodes, {"replicas": 1, "policy": policy})
            pq.write_table(table, self.disks / "plan.parquet")
            store.put(self.source, plan=self.disks / "plan.parquet")
            contenders[name] = Contender(store, cost)
        return contenders

    def timed(
        self, retrieve: Callable[[str], Path | Digests], clients: int, trials: Trials
    ) -> None:
        with ThreadPoolExecutor(clients) as pool:
            answers = trials.run(lambda: list(pool.map(retrieve, self.queries)))
        for answer, expected in zip(answers, self.queries.values(), strict=True):
            found = answer
            if isinstance(answer, Path):
                found = _digests([path for path in answer.rglob("*") if path.is_file()])
                shutil.rmtree(answer)
            if found != expected:
                raise SystemExit("the bytes differ")

    def get(self, store: cohabit.Store, where: str) -> Path:
        target = Path(mkdtemp(dir=self.disks / DRIVER))
        store.get(destination=target, where=where)
        return target

    def map_files(self, store: cohabit.Store, where: str) -> Digests:
        parts = store.map_files(_digests, where=where)
        return {name: digest for part in parts for name, digest in part.items()}


def _attributes(random: np.random.Generator, count: int) -> pa.Table:
    """Files of a few kinds. With the chance `_NOISE`, a value is random instead of its kind's."""
    kinds, columns = random.integers(0, _KINDS, count), {"name": [f"f{n}" for n in range(count)]}
    for name in _SUBSPACES:
        usual = (random.permutation(_KINDS) % _VALUES)[kinds]
        is_noise = random.random(count) < _NOISE
        columns[name] = np.where(is_noise, random.integers(0, _VALUES, count), usual)
    return pa.table(columns)


def _regrouped(plan: cohabit.FilePlan, groups: np.ndarray) -> pa.Table:
    """Only a plan gives files attributes, so the baselines are plans with a locator a group."""
    table = plan.to_arrow()
    for name, values in (("group", groups), ("locator", [f"files-{n:03}" for n in groups])):
        table = table.set_column(table.column_names.index(name), name, pa.array(values))
    return table


def _nodes_a_query(store: cohabit.Store) -> float:
    needed: dict[tuple[str, int], set[str]] = {}
    for file in store.ls():
        for column in _SUBSPACES:
            needed.setdefault((column, file["attributes"][column]), set()).update(file["nodes"])
    return statistics.mean(map(len, needed.values()))


def _digests(paths: Sequence[Path]) -> Digests:
    return {path.name: sha256(path.read_bytes()).hexdigest() for path in paths}


if __name__ == "__main__":
    with as_driver() as (network, workload, disks, _):
        Experiment(network, workload, disks).run()
