"""CoHadoop's experiment: raw files, buckets without locators, and colocated buckets, on Ray."""

import logging
import os
import signal
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cohabit
from bench import ray_data
from bench.hosts import DRIVER, WORKERS, Network, hosts
from bench.workload import Workload

_SLOW, _SLOW_SPEED = WORKERS[0], 0.2
_FASTER_CODEC = {"1gbit": "lz4", "100mbit": "zstd"}
_UNSHAPED = "100gbit"


def cluster(workload: Workload) -> None:
    if sys.platform != "linux" or os.geteuid() != 0:
        print("\nthe cluster suite needs root on Linux, for network namespaces; left out")
        return
    disks = workload.generate().root / f"disks-{os.getpid()}"
    for batch in workload.batches:
        workload.in_parts(batch)
    with hosts(disks) as (network, environment):
        arguments = [network.name, workload.root, workload.scale, disks]
        command = [*network.inside(DRIVER), sys.executable, "-m", "bench.cluster", *arguments]
        subprocess.run(list(map(str, command)), env=environment, check=True)


@dataclass
class Timed:
    seconds: float
    sent: int
    value: object


class Experiment:
    def __init__(self, network: Network, workload: Workload, disks: Path) -> None:
        self.network, self.workload, self.disks = network, workload, disks
        self.rate = _UNSHAPED
        self.expected: dict[str, tuple[int, int]] = {}

    def run(self) -> None:
        print(f"\n{len(WORKERS)} workers and a driver, which share {os.cpu_count()} cores; r = 3")
        for self.rate in ("1gbit", "100mbit"):
            self.network.shape(self.rate)
            colocated = self.layouts()
        self.replication()
        self.slow_node()
        self.killed_node(colocated)

    def layouts(self) -> cohabit.Store:
        print(f"\n{self.rate:24}  seconds    network  of read  local  saved by colocation")
        partitioned = self.loaded("partitioned", colocate=False)
        colocated = self.loaded("colocated")
        for job, raw in (("sessionize", ray_data.sessions), ("join", ray_data.joined)):
            ours = self.query(job, "colocated", colocated)
            self.query(job, "partitioned", partitioned, ours)
            ray_data.use_codec(_FASTER_CODEC[self.rate])
            self.show(f"{job}, raw", self.checked(job, partial(raw, self.workload), 2), ours=ours)
        return colocated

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
                    times[policy] = self.checked(
                        "two batches", partial(_sessions, store), 5
                    ).seconds
            balanced, random = times.values()
            print(
                f"  sessionize, r = {replicas}: balanced {balanced:.2f} s,"
                f" random {random:.2f} s, {random / balanced:.2f} x"
            )

    def killed_node(self, store: cohabit.Store) -> None:
        """The rows are only counted, as a dataset's blocks would die with the node."""
        victims = [WORKERS[-1]]

        def kill_halfway(stage: str, share: float) -> None:
            if share >= 0.5 and victims:
                self.network.power_off(victims.pop())

        def rows(progress: Callable[[str, float], None] | None) -> int:
            return cohabit.open(store.path, progress=progress).join("events", "accounts").stats.rows

        rows(None)
        whole, killed = (self.timed(partial(rows, each)) for each in (None, kill_halfway))
        if victims or not whole.value == killed.value == self.expected["join"][0]:
            raise SystemExit("the rows differ after the kill")
        slowdown = killed.seconds / whole.seconds
        print(
            f"\njoin, a node killed halfway: {whole.seconds:.2f} s"
            f" -> {killed.seconds:.2f} s, {slowdown:.2f} x"
        )

    def new_store(self, name: str, replicas: int, policy: str, slow_speed: float) -> cohabit.Store:
        name = f"{name} at {self.rate}"
        config = f'engine = "ray"\nreplicas = {replicas}\npolicy = "{policy}"\n'
        for index, node in enumerate(WORKERS):
            config += (
                f'[[nodes]]\nname = "{node}"\npath = "{self.disks}/own/{name}"\n'
                f'location = "/rack{index % 2}/{node}"\n'
                f"speed = {slow_speed if node == _SLOW else 1}\n"
            )
        (self.disks / "config.toml").write_text(config)
        return cohabit.open(self.disks / DRIVER / name).init(config=self.disks / "config.toml")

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
            self.show(f"{job}, {name}", self.timed(partial(self.load, store, files, colocate)))
        store.load("accounts", self.workload.accounts, colocate_with="events")
        return store

    def query(self, job: str, name: str, store: cohabit.Store, ours: Timed | None = None) -> Timed:
        result = store.join("events", "accounts") if job == "join" else store.sessionize("events")
        timed = self.checked(job, result.to_ray, repeats=5 if ours is None else 3)
        self.show(f"{job}, {name}", timed, result.stats, ours)
        return timed

    def checked(self, job: str, run: Callable[[], object], repeats: int) -> Timed:
        """The median of the runs after a first, which starts the processes and checks the rows."""
        with self.unshaped():
            found = ray_data.fingerprint(run())
        if self.expected.setdefault(job, found) != found or not found[0]:
            raise SystemExit(f"{job}: the rows differ")
        runs = [self.timed(lambda: run().count()) for _ in range(repeats)]
        seconds, sent = (
            statistics.median(getattr(r, f) for r in runs) for f in ("seconds", "sent")
        )
        return Timed(seconds, sent, None)

    def timed(self, run: Callable[[], object]) -> Timed:
        before, started = self.network.bytes_sent(), time.perf_counter()
        value = run()
        return Timed(time.perf_counter() - started, self.network.bytes_sent() - before, value)

    def show(
        self,
        title: str,
        timed: Timed,
        stats: "cohabit.Stats | None" = None,
        ours: Timed | None = None,
    ) -> None:
        share = f"{timed.sent / (stats.bytes_local + stats.bytes_remote):.1%}" if stats else ""
        local = f"{stats.local_share:.0%}" if stats else ""
        saved = f"{1 - ours.seconds / timed.seconds:.1%}" if ours else ""
        print(
            f"  {title:22} {timed.seconds:8.2f} {timed.sent / 1e6:7,.1f} MB"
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
    import ray

    ray.init(log_to_driver=False, logging_level=logging.ERROR)
    ray_data.be_quiet()
    name, root, scale, disks = sys.argv[1:]
    Experiment(Network(name), Workload(Path(root), float(scale)), Path(disks)).run()
