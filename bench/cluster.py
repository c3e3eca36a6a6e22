"""CoHadoop's experiment: raw files, buckets without locators, and colocated buckets, on Ray."""

import os
import signal
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import cohabit
from bench import ray_data
from bench.hosts import WORKERS, Network
from bench.trials import Trials, as_driver, can_make_hosts, new_store, run_on_driver, spread
from bench.workload import Workload
from cohabit.placement.topology import Node

_SLOW, _SLOW_SPEED = WORKERS[0], 0.2
_FASTER_CODEC = {"1gbit": "lz4", "100mbit": "zstd"}
_UNSHAPED = "100gbit"


def cluster(workload: Workload) -> None:
    """At the paper's rate."""
    _start("cluster", workload, "1gbit")


def thin(workload: Workload) -> None:
    """At a tenth of it, and then with fewer replicas and with a slow node."""
    _start("thin", workload, "100mbit")


def _start(suite: str, workload: Workload, rate: str) -> None:
    if can_make_hosts(suite):
        for batch in workload.generate().batches:
            workload.in_parts(batch)
        run_on_driver("bench.cluster", workload, rate)


class Experiment:
    def __init__(self, network: Network, workload: Workload, disks: Path, rate: str) -> None:
        self.network, self.workload, self.disks = network, workload, disks
        self.rate = rate
        self.expected: dict[str, tuple[int, int]] = {}

    def run(self) -> None:
        print(f"\n{len(WORKERS)} workers and a driver, which share {os.cpu_count()} cores; r = 3")
        self.network.shape(self.rate)
        self.layouts()
        if self.rate == "100mbit":
            self.replication()
            self.slow_node()

    def layouts(self) -> None:
        print(f"\n{self.rate:24} {'seconds':>23}    network  of read  local  saved by colocation")
        partitioned = self.loaded("partitioned", colocate=False)
        colocated = self.loaded("colocated")
        for job, raw in (("sessionize", ray_data.sessions), ("join", ray_data.joined)):
            ours = self.query(job, "colocated", colocated)
            self.query(job, "partitioned", partitioned, ours)
            ray_data.use_codec(_FASTER_CODEC[self.rate])
            self.show(f"{job}, raw", self.checked(job, partial(raw, self.workload), 3), ours=ours)

    def replication(self) -> None:
        print(f"\nfewer replicas, at {self.rate}")
        for replicas in (1, 2):
            name = f"r = {replicas}"
            self.query("sessionize", name, self.loaded(name, replicas=replicas))

    def slow_node(self) -> None:
        print(f"\n{_SLOW} runs for {_SLOW_SPEED:.0%} of the time, which is its speed; two batches")
        for replicas in (1, 3):
            times = {}
            for policy in ("balanced", "random"):
                with self.unshaped():
                    store = self.new_store(f"{policy} {replicas}", replicas, policy, _SLOW_SPEED)
                    self.load(store, self.workload.batches[:2], True)
                with self.slowed():
                    runs = self.checked("two batches", partial(_sessions, store), 5)
                times[policy] = statistics.median(runs.seconds)
            balanced, random = times.values()
            print(
                f"  sessionize, r = {replicas}: balanced {balanced:.2f} s,"
                f" random {random:.2f} s, {random / balanced:.2f} x"
            )

    def new_store(self, name: str, replicas: int, policy: str, slow_speed: float) -> cohabit.Store:
        nodes = [
            Node(node, f"/rack{index % 2}/{node}", slow_speed if node == _SLOW else 1)
            for index, node in enumerate(WORKERS)
        ]
        return new_store(self.disks, name, nodes, {"replicas": replicas, "policy": policy})

    def load(self, store: cohabit.Store, files: list[str], colocate: bool) -> None:
        """A batch a file. Each worker can read the files, as they could from an object store."""
        options = {"key": "account_id", "time": "ts", "buckets": self.workload.buckets}
        for file in files:
            store.load(
                "events", f"file://{self.workload.in_parts(file)}", colocate=colocate, **options
            )

    def loaded(self, name: str, *, replicas: int = 3, colocate: bool = True) -> cohabit.Store:
        store, batches = self.new_store(name, replicas, "balanced", 1), self.workload.batches
        for job, files in (("load", batches[:-1]), ("append", batches[-1:])):
            (timed := Trials(self.network)).run(partial(self.load, store, files, colocate))
            self.show(f"{job}, {name}", timed)
        store.load("accounts", self.workload.accounts, colocate_with="events")
        return store

    def query(
        self, job: str, name: str, store: cohabit.Store, ours: Trials | None = None
    ) -> Trials:
        result = store.join("events", "accounts") if job == "join" else store.sessionize("events")
        timed = self.checked(job, result.to_ray, repeats=5 if ours is None else 3)
        self.show(f"{job}, {name}", timed, result.stats, ours)
        return timed

    def checked(self, job: str, run: Callable[[], object], repeats: int) -> Trials:
        """The runs after a first, which starts the processes and checks the rows."""
        with self.unshaped():
            found = ray_data.fingerprint(run())
        if self.expected.setdefault(job, found) != found or not found[0]:
            raise SystemExit(f"{job}: the rows differ")
        runs = Trials(self.network)
        for _ in range(repeats):
            runs.run(lambda: run().count())
        return runs

    def show(
        self,
        title: str,
        timed: Trials,
        stats: "cohabit.Stats | None" = None,
        ours: Trials | None = None,
    ) -> None:
        seconds, sent = map(statistics.median, (timed.seconds, timed.megabytes))
        share = f"{sent * 1e6 / (stats.bytes_local + stats.bytes_remote):.1%}" if stats else ""
        local = f"{stats.local_share:.0%}" if stats else ""
        saved = f"{1 - statistics.median(ours.seconds) / seconds:.1%}" if ours else ""
        print(
            f"  {title:22} {spread(timed.seconds):>23} {sent:7,.1f} MB"
            f" {share:>8} {local:>6} {saved:>6}"
        )

    @contextmanager
    def unshaped(self) -> Iterator[None]:
        self.network.shape(_UNSHAPED)
        yield
        self.network.shape(self.rate)

    @contextmanager
    def slowed(self) -> Iterator[None]:
        pids = self.network.processes(_SLOW)
        workers = [p for p in pids if b"CohabitWorker" in Path(f"/proc/{p}/cmdline").read_bytes()]
        (worker,), is_over = workers, threading.Event()

        def throttle() -> None:
            while not is_over.wait(0.05 * _SLOW_SPEED):
                os.kill(worker, signal.SIGSTOP)
                time.sleep(0.05 * (1 - _SLOW_SPEED))
                os.kill(worker, signal.SIGCONT)

        thread = threading.Thread(target=throttle)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()


def _sessions(store: cohabit.Store) -> object:
    return store.sessionize("events").to_ray()


if __name__ == "__main__":
    with as_driver() as (network, workload, disks, (rate,)):
        ray_data.be_quiet()
        Experiment(network, workload, disks, rate).run()
