"""What the driver and the catalog cost at 1,000 nodes and the most buckets that a table can have.

The nodes are directories in memory, and the runs are made up: no data is written or read, and
there is no network. Placement, commits, the journal and the scheduler are the store's own.
"""

import pickle
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import pyarrow as pa

import cohabit
from bench.trials import spread
from bench.workload import Workload
from cohabit.catalog import tables
from cohabit.catalog.records import Run, StoredFile
from cohabit.engine.local import LocalEngine
from cohabit.files.commit import journal
from cohabit.files.commit.continuity import announce
from cohabit.files.commit.destination import Destination
from cohabit.files.commit.write import WriteJob
from cohabit.files.runtime.cluster import open_cluster
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics, run_tasks
from cohabit.storage.disks import DiskStorage
from cohabit.storage.interface import JOURNAL
from cohabit.tables.layout.bucket_count import MOST_BUCKETS
from cohabit.tables.read.snapshot import by_bucket, snapshots
from cohabit.tables.write.writes import writing

_NODES, _NODES_A_RACK = 1000, 40
_RUN_BYTES = 64 * 1024
"""Small, as placement asks the one real file system for room. A larger run has more checksums."""
_PICKLED_ONE_IN = 500


def thousand(workload: Workload) -> None:
    if sys.platform != "linux":
        print("\nthe thousand suite reads its memory from Linux's /proc; left out")
        return
    directory = workload.root / "thousand"
    buckets = max(1, min(MOST_BUCKETS, round(MOST_BUCKETS * workload.scale)))
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir(parents=True)
    try:
        # In memory, as one disk would sync in turn what a thousand machines sync at once.
        with TemporaryDirectory(prefix="cohabit-", dir="/dev/shm") as nodes:
            command = [sys.executable, "-u", "-m", "bench.thousand", directory, nodes, str(buckets)]
            subprocess.run(command, cwd=Path(__file__).parent.parent, check=True)
    finally:
        shutil.rmtree(directory)


class PicklingEngine(LocalEngine):
    """Pickles some of the tasks, as a driver on Ray must pickle them all."""

    def __init__(self) -> None:
        self.numbers, self.sizes, self.seconds = count(), [], []

    def run(self, node: str, function: Callable[[], Iterator], *_: object) -> Iterator:
        if next(self.numbers) % _PICKLED_ONE_IN == 0:
            started = time.thread_time()
            self.sizes.append(len(pickle.dumps(function, pickle.HIGHEST_PROTOCOL)))
            self.seconds.append(time.thread_time() - started)
        return function()


class Experiment:
    def __init__(self, directory: Path, disks: Path, buckets: int) -> None:
        nodes = (
            f'[[nodes]]\nname = "n{n}"\npath = "{disks}/n{n}"\n'
            f'location = "/rack{n // _NODES_A_RACK}/host{n}"\n'
            for n in range(_NODES)
        )
        (directory / "config.toml").write_text("replicas = 3\n" + "".join(nodes))
        self.store = cohabit.open(directory / "store").init(config=directory / "config.toml")
        self.store.load("t", pa.table({"k": [1]}), key="k", buckets=buckets)
        self.cluster, self.buckets = open_cluster(self.store._state), buckets
        self.disks = disks
        (self.table,) = snapshots(self.cluster, ["t"])
        (self.real,) = self.table.runs()

    def run(self) -> None:
        print(f"\nthousand: {_NODES:,} nodes, {self.buckets:,} buckets, r = 3, made-up runs")
        print(f"  {'':38} {'seconds':>26}  peak memory")
        self.commands()
        before = self.journal_bytes()
        self.batch()
        entry = (self.journal_bytes() - before) / 3
        print(f"  its journal entry is {entry / 1e6:.1f} MB on each of three nodes")
        _step("checkpoint of the journal", partial(journal.checkpoint, self.cluster), 1)
        self.query()
        size = sum(path.stat().st_size for path in self.store.path.glob("catalog.sqlite*"))
        print(f"  the catalog is {size / 1e6:.0f} MB")

    def commands(self) -> None:
        """Before the made-up runs are there, as a real query could not read them."""
        store, names = self.store, (f"x{number}" for number in count())
        _step("probing all nodes once", self.cluster.probe, 5)
        for title, command in {
            "the start of any command": lambda: announce(open_cluster(store._state)),
            "a query of one key": lambda: store.sql("from t where k = 1").to_arrow(),
            "a put of one file": lambda: store.put(b"x", name=next(names)),
        }.items():
            spy = mock.patch.object(
                DiskStorage, "probe", autospec=True, side_effect=DiskStorage.probe
            )
            with spy as probe:
                command()
            _step(f"{title}, probes: {probe.call_count}", command, 3)

    def batch(self) -> None:
        group = self.table.record.group
        jobs = [
            WriteJob(group.locator(bucket), _RUN_BYTES, partial(_made_up, self.real, bucket))
            for bucket in range(self.buckets)
        ]
        with writing(self.cluster, group) as writes:
            watch = Stopwatch()

            def on_progress(share: float) -> None:
                if share == 0:
                    watch.lap("a batch: placing and reserving")

            runs = writes.to("t").write(group.data_set, jobs, on_progress)
            watch.lap("a batch: scheduling its writes")
            with writes.publishing(runs) as (db, _):
                tables.add_runs(db, "t", runs)
            watch.lap("a batch: committing, with the journal")

    def query(self) -> None:
        (table,) = snapshots(self.cluster, ["t"])
        runs = _step("a query: listing the runs", table.runs, 3)
        if len(runs) != self.buckets + 1 or any(len(set(run.file.nodes)) != 3 for run in runs):
            raise SystemExit("the catalog lacks runs or replicas")
        files = [[run.file for run in own] for own in by_bucket(runs).values()]
        tasks = [Task(partial(_is_local, own), own) for own in files]
        cluster = replace(self.cluster, engine=(engine := PicklingEngine()))

        def schedule() -> int:
            return sum(run_tasks(cluster, tasks, TaskMetrics(), lambda share: None))

        if _step("a query: scheduling its tasks", schedule, 1) != self.buckets:
            raise SystemExit("some tasks ran away from their files")
        seconds, size = statistics.median(engine.seconds), statistics.median(engine.sizes)
        print(
            f"  a task pickles to {size / 1e3:,.1f} kB in"
            f" {spread([each * 1000 for each in engine.seconds])} ms; extrapolated to all tasks"
            f" on Ray, that is {size * len(tasks) / 1e9:.2f} GB and {seconds * len(tasks):,.0f} s"
        )

    def journal_bytes(self) -> int:
        return sum(path.stat().st_size for path in self.disks.glob(f"*/{JOURNAL}/*"))


class Stopwatch:
    """Prints the time and the peak of this process's memory since it was made, or last printed."""

    def __init__(self) -> None:
        self._restart()

    def lap(self, title: str, seconds: list[float] | None = None) -> None:
        seconds = seconds or [time.perf_counter() - self._started]
        peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
        print(f"  {title:38} {spread(seconds, '.3f'):>26} {peak * 1024 / 1e6:9,.0f} MB")
        self._restart()

    def _restart(self) -> None:
        Path("/proc/self/clear_refs").write_text("5")
        self._started = time.perf_counter()


def _step(title: str, job: Callable[[], object], repeats: int):
    watch, seconds = Stopwatch(), []
    for _ in range(repeats):
        value, started = None, time.perf_counter()
        value = job()
        seconds.append(time.perf_counter() - started)
    watch.lap(title, seconds)
    return value


def _made_up(like: Run, bucket: int, destination: Destination, task: TaskContext) -> Run:
    path = f"{destination.directory}/part-{destination.token}-0_{bucket:05d}.parquet"
    file = replace(
        like.file,
        name=path,
        path=path,
        locator=destination.locator,
        size=_RUN_BYTES,
        checksums=(hash(path) % 2**64).to_bytes(8),
        nodes=destination.nodes,
        id=None,
    )
    return replace(like, file=file, bucket=bucket, position=None, loads=None)


def _is_local(files: list[StoredFile], task: TaskContext) -> Iterator[bool]:
    yield all(task.node in file.nodes for file in files)


if __name__ == "__main__":
    Experiment(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])).run()
