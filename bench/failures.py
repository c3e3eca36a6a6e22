"""CoHadoop's section 5.3: what a job loses when a node is killed halfway."""

import os
import signal
import statistics
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import cohabit
from bench import ray_data
from bench.hosts import WORKERS, Network, start_ray
from bench.trials import Trials, as_driver, can_make_hosts, new_store, run_on_driver, spread
from bench.workload import Workload
from cohabit.placement.topology import Node

_VICTIM, _RUNS = WORKERS[-1], 3
_PATIENCE_SECONDS = 90


def failures(workload: Workload) -> None:
    if can_make_hosts("failures"):
        for batch in workload.generate().batches:
            workload.in_parts(batch)
        run_on_driver("bench.failures", workload)


class Experiment:
    def __init__(self, network: Network, workload: Workload, disks: Path, stack: ExitStack) -> None:
        self.network, self.workload, self.disks, self.stack = network, workload, disks, stack

    def run(self) -> None:
        """The rows are only counted, as a dataset's blocks would die with the node."""
        self.colocated, partitioned = self.loaded("colocated", True), self.loaded("apart", False)
        self.network.shape("1gbit")
        ray_data.be_quiet()
        ray_data.use_codec("lz4")
        print(f"\nfailures: one of {len(WORKERS)} nodes is killed halfway; r = 3, 1 Gbit/s")
        counts = {
            self.compare("sessionize, colocated", partial(_sessions, self.colocated)),
            self.compare("sessionize, partitioned", partial(_sessions, partitioned)),
        }
        self.compare(
            "join, colocated", lambda: self.colocated.join("events", "accounts").stats.rows
        )
        counts.add(
            self.compare("sessionize, raw", lambda: ray_data.sessions(self.workload).count())
        )
        if len(counts) > 1:
            raise SystemExit("the layouts give different rows")

    def loaded(self, name: str, colocate: bool) -> cohabit.Store:
        nodes = [Node(node, f"/rack{index % 2}/{node}") for index, node in enumerate(WORKERS)]
        store = new_store(self.disks, name, nodes, {"replicas": 3})
        options = {"key": "account_id", "time": "ts", "buckets": self.workload.buckets}
        for batch in self.workload.batches:
            url = f"file://{self.workload.in_parts(batch)}"
            store.load("events", url, colocate=colocate, **options)
        store.load("accounts", self.workload.accounts, colocate_with="events")
        return store

    def compare(self, title: str, job: Callable[[], int]) -> int:
        whole, killed, outcome = Trials(self.network), Trials(self.network), ""
        while len(killed.seconds) < _RUNS and not outcome:
            rows = job()  # It warms the processes of the node that has just come back.
            whole.run(job)
            timer = threading.Timer(whole.seconds[-1] / 2, self.network.power_off, [_VICTIM])
            timer.start()
            signal.alarm(_PATIENCE_SECONDS)
            try:
                if killed.run(job) != rows:
                    raise SystemExit(f"{title}: the rows differ after the kill")
            except TimeoutError:
                outcome = f"no result within {_PATIENCE_SECONDS} s"
            signal.alarm(0)
            timer.join()
            self.restart()
        if not outcome:
            ratio = statistics.median(killed.seconds) / statistics.median(whole.seconds)
            outcome = f"{spread(killed.seconds)} s, {ratio - 1:+.0%}"
        print(f"  {title:24} {spread(whole.seconds)} s; killed: {outcome}")
        return rows

    def restart(self) -> None:
        import ray

        start_ray(self.network, _VICTIM, self.disks, dict(os.environ), self.stack)
        while sum(node["Alive"] for node in ray.nodes()) > len(self.network.hosts) or not all(
            node["up"] for node in self.colocated.status()["nodes"]
        ):
            time.sleep(0.5)


def _sessions(store: cohabit.Store) -> int:
    return store.sessionize("events").stats.rows


def _give_up(*_: object) -> None:
    raise TimeoutError


if __name__ == "__main__":
    signal.signal(signal.SIGALRM, _give_up)
    with as_driver() as (network, workload, disks, _), ExitStack() as stack:
        Experiment(network, workload, disks, stack).run()
