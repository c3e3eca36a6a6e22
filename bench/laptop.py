"""Whole commands on Ray against the same commands on one machine, with the same replicas."""

import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import cohabit
from bench.hosts import WORKERS, Network
from bench.trials import Trials, as_driver, can_make_hosts, new_store, run_on_driver, spread
from bench.workload import Workload
from cohabit.placement.topology import Node

_NODES, _REPLICAS = WORKERS[:3], 2
_COMMAND = Path(sys.executable).with_name("cohabit")


def laptop(workload: Workload) -> None:
    if can_make_hosts("laptop"):
        workload.in_parts(workload.generate().batches[0])
        workload.as_csv(1)
        run_on_driver("bench.laptop", workload, workers=len(_NODES))


def _run(store: Path, arguments: list[str]) -> str:
    command = [_COMMAND, *arguments, "--store", store]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def _compare(network: Network, workload: Workload, disks: Path) -> None:
    nodes = [Node(name, f"/rack/{name}") for name in _NODES]
    stores = [
        new_store(disks, "ray", nodes, {"replicas": _REPLICAS}).path,
        cohabit.open(disks / "embedded").init(nodes=len(nodes), replicas=_REPLICAS).path,
    ]

    def timed(title: str, commands: list[list[str]]) -> None:
        ray, embedded = trials = [Trials(network), Trials(network)]
        for arguments in commands:
            shown = {
                own.run(partial(_run, store, arguments))
                for own, store in zip(trials, stores, strict=True)
            }
            if arguments[0] == "sql" and len(shown) > 1:
                raise SystemExit(f"{title}: the rows differ")
        ratio = statistics.median(ray.seconds) / statistics.median(embedded.seconds)
        print(
            f"  {title:32} {spread(ray.seconds):>22} {spread(embedded.seconds):>22} {ratio:5.1f} x"
        )

    print(f"\nlaptop: {len(nodes)} nodes, r = {_REPLICAS}; seconds on Ray, embedded, and the ratio")
    timed("status, with no workers yet", [["status"]])
    (csv,), parts = workload.as_csv(1), workload.in_parts(workload.batches[0])
    inputs = {
        "a CSV file": csv,
        "one CSV file by URL": f"file://{csv}",
        "Parquet files": str(parts),
        "Parquet files by URL": f"file://{parts}",
    }
    for number, (title, source) in enumerate(inputs.items()):
        options = [source, "--key", "account_id", "--time", "ts"]
        timed(f"load {title}", [["load", f"t{number}_{n}", *options] for n in range(3)])
        totals = ["sql", f"SELECT count(*), sum(account_id), max(ts) FROM t{number}_0"]
        if len({_run(store, totals) for store in stores}) > 1:
            raise SystemExit(f"{title}: the rows differ")
    timed("status", 5 * [["status"]])
    timed("one key", 5 * [["sql", "FROM t0_0 WHERE account_id = 7 ORDER BY ts"]])
    timed("sessions", 5 * [["sql", "SELECT count(*) FROM sessionize('t0_0')"]])


if __name__ == "__main__":
    with as_driver() as (network, workload, disks, _):
        _compare(network, workload, disks)
