"""LDBAS's experiment: nodes that share a host and its disk, with our policy and with HDFS's."""

import os
import statistics
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import cohabit
from bench.hosts import Network
from bench.measure import fingerprint_of
from bench.trials import Trials, as_driver, can_make_hosts, new_store, run_on_driver, spread
from bench.workload import Workload
from cohabit.placement.topology import Node

_TRUTH = {
    node.name: node
    for node in (
        *(Node(name, "/rack1/a", 1 / 3) for name in ("n1", "n2", "n3")),
        Node("n4", "/rack1/b"),
        Node("n5", "/rack2/c"),
        Node("n6", "/rack2/d"),
    )
}
_HOSTS = sorted({node.host for node in _TRUTH.values()})
_LOST = "n1"
_BLKIO = Path("/sys/fs/cgroup/blkio")
_DISK_RATE = 8_000_000
"""So slow that the disks bound the job, as in the paper, and not the cores that all nodes share."""
_BUCKETS, _RANDOM_LAYOUTS, _RUNS = 48, 3, 3


def ldbas(workload: Workload) -> None:
    if not can_make_hosts("ldbas"):
        return
    if not (_BLKIO / "blkio.throttle.read_bps_device").exists():
        print("\nthe ldbas suite needs the blkio controller of cgroup v1, for its disks; left out")
        return
    workload.in_parts(workload.generate().batches[0])
    prefix = _BLKIO / f"cohabit{os.getpid()}"
    with ExitStack() as stack:
        for host in _HOSTS:
            _cgroup(prefix, host).mkdir()
            stack.callback(_cgroup(prefix, host).rmdir)
        run_on_driver("bench.ldbas", workload, prefix)


def _cgroup(prefix: Path, host: str) -> Path:
    return Path(f"{prefix}{host.replace('/', '-')}")


class SharedDisks:
    """One cgroup for each host. All the processes of its nodes share that cgroup's read limit."""

    def __init__(self, network: Network, disks: Path, prefix: Path) -> None:
        self.network, self.disks, self.prefix = network, disks, prefix
        number = disks.stat().st_dev
        device = Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}").resolve()
        whole = device.parent if (device / "partition").exists() else device
        self.device = (whole / "dev").read_text().strip()

    @contextmanager
    def limited(self) -> Iterator[None]:
        for node in _TRUTH.values():
            for pid in self.network.processes(node.name):
                # It may have ended since it was listed.
                with suppress(ProcessLookupError):
                    (_cgroup(self.prefix, node.host) / "cgroup.procs").write_text(str(pid))
        self._limit(_DISK_RATE)
        try:
            yield
        finally:
            self._limit(0)

    def empty_caches(self, store: cohabit.Store) -> None:
        for path in self.disks.glob(f"n*/{store.path.name}/**/*.parquet"):
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def bytes_read(self) -> Counter[str]:
        read: Counter[str] = Counter()
        for host in _HOSTS:
            counters = _cgroup(self.prefix, host) / "blkio.throttle.io_service_bytes"
            for line in counters.read_text().splitlines():
                if line.startswith(f"{self.device} Read"):
                    read[host] = int(line.split()[-1])
        return read

    def _limit(self, rate: int) -> None:
        for host in _HOSTS:
            setting = _cgroup(self.prefix, host) / "blkio.throttle.read_bps_device"
            setting.write_text(f"{self.device} {rate}")


class Experiment:
    def __init__(self, network: Network, workload: Workload, disks: SharedDisks) -> None:
        self.network, self.workload, self.disks = network, workload, disks
        blind = [Node(node.name, f"{node.rack}/{node.name}") for node in _TRUTH.values()]
        self.stores = {
            "balanced": [self.loaded("balanced", list(_TRUTH.values()), 0)],
            "random": [self.loaded("random", blind, seed) for seed in range(_RANDOM_LAYOUTS)],
        }
        self.expected = fingerprint_of(self.stores["balanced"][0].sessionize("events").to_arrow())

    def run(self) -> None:
        print(
            f"\nldbas: sessionize into {self.expected[0]:,} rows, {_BUCKETS} buckets, r = 3, 1gbit"
            "\n  n1, n2 and n3 share a host; n4, n5 and n6 have one each; there are two racks"
            f"\n  a host's disk is a blkio cgroup that reads {_DISK_RATE / 1e6:g} MB/s,"
            " and the files leave the page cache before each run"
            "\n  balanced knows the hosts and speeds; random, HDFS's rule, knows only the racks,"
            f" and has {_RANDOM_LAYOUTS} layouts"
        )
        with self.disks.limited():
            speeds = self.stores["balanced"][0].node_measure(seconds=3, dry_run=True)
        rates = (f"{each['node']} {each['bytes_per_second'] / 1e6:.1f}" for each in speeds)
        print(f"  `node measure` finds, in MB/s: {', '.join(rates)}")
        self.compare("as loaded")
        self.network.power_off(_LOST)
        print(f"\n{_LOST} is lost; repair, with no limit on the disks")
        for policy, stores in self.stores.items():
            trials = Trials(self.network)
            for store in stores:
                # Ray notices the loss here, so that no repair's time includes that.
                store.status()
                trials.run(partial(store.repair, quick=True))
            print(f"  {policy:9} {trials}")
        self.compare("after the repair", _LOST)

    def loaded(self, policy: str, nodes: list[Node], seed: int) -> cohabit.Store:
        settings = {"replicas": 3, "policy": policy}
        store = new_store(self.disks.disks, f"{policy}-{seed}", nodes, settings)
        # Placement is seeded with the number of commits.
        for number in range(seed):
            store.put(b"", name=f"seed-{number}")
        source = f"file://{self.workload.in_parts(self.workload.batches[0])}"
        store.load("events", source, key="account_id", time="ts", buckets=_BUCKETS)
        return store

    def compare(self, title: str, lost: str | None = None) -> None:
        print(f"\n{title}")
        self.network.shape("100gbit")
        for stores in self.stores.values():
            for store in stores:
                if fingerprint_of(store.sessionize("events").to_arrow()) != self.expected:
                    raise SystemExit("the rows differ")
        self.network.shape("1gbit")
        trials = {policy: Trials(self.network) for policy in self.stores}
        busiest: dict[str, list[float]] = {policy: [] for policy in self.stores}
        with self.disks.limited():
            # In turns, so that both feel the same noise.
            for _ in range(_RUNS):
                for policy, stores in self.stores.items():
                    for store in stores:
                        busiest[policy].append(self.sessionize(store, trials[policy]))
        for policy, stores in self.stores.items():
            safe, uneven = zip(*(_layout(store, lost) for store in stores), strict=True)
            print(
                f"  {policy:9} {trials[policy]}"
                f"\n{'':12}read from the busiest disk: {spread(busiest[policy], '.1f')} MB"
                f"\n{'':12}files on three hosts: {spread(safe, '.0%')}"
                f"\n{'':12}CV of the hosts' bytes: {spread(uneven, '.1%')}"
            )
        ours, theirs = (statistics.median(each.seconds) for each in trials.values())
        print(f"  time saved by balanced: {1 - ours / theirs:.1%}")

    def sessionize(self, store: cohabit.Store, trials: Trials) -> float:
        """Returns the megabytes that the busiest disk has read."""
        self.disks.empty_caches(store)
        before = self.disks.bytes_read()
        stats = trials.run(lambda: store.sessionize("events").stats)
        read = self.disks.bytes_read() - before
        if stats.rows != self.expected[0]:
            raise SystemExit("the rows differ")
        if read.total() < (stats.bytes_local + stats.bytes_remote) / 2:
            raise SystemExit("the reads went round the disks' limits")
        return max(read.values()) / 1e6


def _layout(store: cohabit.Store, lost: str | None) -> tuple[float, float]:
    """By the true hosts. Their disks are equally fast, so equal bytes are the best balance."""
    files, held, safe = store.ls("events"), dict.fromkeys(_HOSTS, 0), 0
    for file in files:
        hosts = [_TRUTH[node].host for node in file["nodes"] if node != lost]
        if len(hosts) != 3:
            raise SystemExit(f"{file['name']} has {len(hosts)} replicas")
        safe += len(set(hosts)) == 3
        for host in hosts:
            held[host] += file["bytes"]
    return safe / len(files), statistics.pstdev(held.values()) / statistics.mean(held.values())


if __name__ == "__main__":
    with as_driver() as (network, workload, disks, (prefix,)):
        Experiment(network, workload, SharedDisks(network, disks, Path(prefix))).run()
