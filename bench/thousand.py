"""What the driver and the catalog cost at 100 and 1,000 nodes, with 100 buckets for each node.

The nodes are directories in memory, which `bench.simulated` serves. All else is the store's own,
and every task runs. Only the runs are made up: each is a link to one of a few real ones.
"""

import gc
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import cohabit
from bench.simulated import Transport, config_of, simulated
from bench.workload import Workload
from cohabit.catalog import tables
from cohabit.catalog.records import Run
from cohabit.files.commit import journal
from cohabit.files.commit.destination import Destination
from cohabit.files.commit.jobs import WriteJob
from cohabit.files.runtime.cluster import open_cluster
from cohabit.files.runtime.tasks import TaskContext
from cohabit.tables.layout.bucket_count import MOST_BUCKETS
from cohabit.tables.read.snapshot import snapshots
from cohabit.tables.write.writes import writing

_BUCKETS_A_NODE = 100
_KEYS, _ROWS_A_KEY = 256, 32
QUERIES = {
    "an aggregate of all buckets": "SELECT step, count(*), sum(v), max(page) FROM t GROUP BY 1",
    "a shuffle of all rows": "SELECT page, count(*), median(v) FROM t GROUP BY 1",
}


def thousand(workload: Workload) -> None:
    if sys.platform != "linux":
        print("\nthe thousand suite reads its memory from Linux's /proc; left out")
        return
    directory = workload.root / "thousand"
    for nodes in (max(3, round(most * min(1, workload.scale))) for most in (100, 1000)):
        shutil.rmtree(directory, ignore_errors=True)
        directory.mkdir(parents=True)
        try:
            # In memory, as one disk would sync in turn what a thousand machines sync at once.
            with TemporaryDirectory(prefix="cohabit-", dir="/dev/shm") as disks:
                arguments = ["-u", "-m", "bench.thousand", directory, disks, str(nodes)]
                root = Path(__file__).parent.parent
                subprocess.run([sys.executable, *arguments], cwd=root, check=True)
        finally:
            shutil.rmtree(directory)


class Experiment:
    """A table with one run in each bucket, and the rows that it has."""

    def __init__(
        self, directory: Path, disks: Path, transport: Transport, nodes: int, buckets: int
    ) -> None:
        (directory / "config.toml").write_text(config_of(nodes, disks, 3))
        self.store = cohabit.open(directory / "store").init(config=directory / "config.toml")
        self._disks, self._transport, self._buckets = disks, transport, buckets
        random, rows = np.random.default_rng(0), np.arange(min(_KEYS, buckets // 4) * _ROWS_A_KEY)
        real = {
            "k": rows // _ROWS_A_KEY,
            "ts": pa.array(rows * 10**6, pa.timestamp("us")),
            "step": random.integers(0, 40, len(rows)),
            "page": random.permutation(rows),
            "v": random.integers(0, 1000, len(rows)),
        }
        self.store.load("t", pa.table(real), key="k", time="ts", buckets=buckets)
        self.cluster = open_cluster(self.store._state)
        self._real = snapshots(self.cluster, ["t"])[0].runs()
        self._likes = {run.bucket: number for number, run in enumerate(self._real)}
        self._empty = [bucket for bucket in range(buckets) if bucket not in self._likes]
        self._likes |= {bucket: bucket % len(self._real) for bucket in self._empty}

    def run(self) -> None:
        store, nodes = self.store, len(self.cluster.config.nodes)
        print(f"\nthousand: {nodes:,} nodes, {self._buckets:,} buckets, r = 3; on the driver:")
        print(f"  {'':38} CPU seconds  peak memory  requests a node  largest request")
        with self.measured("a query of one key"):
            store.sql("FROM t WHERE k = 1").to_arrow()
        with self.measured("a put of one file"):
            store.put(b"x", name="x")
        with self.measured("a batch"):
            laps = self.batch()
        print("    placing {:.2f}, scheduling {:.2f}, committing {:.2f}".format(*laps))
        with self.measured("a checkpoint of the journal"):
            journal.checkpoint(self.cluster)
        found = {}
        # The rows are few, but the stage after a shuffle should have a task for every slot.
        with mock.patch("cohabit.query.execute.stages.FEWEST_RECEIVED_BYTES", 1):
            for title, sql in QUERIES.items():
                with self.measured(title):
                    found[sql] = store.sql(sql).to_arrow()
        with self.measured("a funnel"):
            funnel = store.funnel("t", ["step = 0", "step = 1"]).to_arrow()
        with self.measured("map_buckets, a task for each bucket"):
            sizes = list(store.map_buckets(len, "t"))
        steps = "min(ts) FILTER (step = 0) AS first, max(ts) FILTER (step = 1) AS last"
        keys = f"SELECT {steps} FROM t GROUP BY bucket, k"
        reached = f"SELECT unnest([count(first), count(*) FILTER (last > first)]) FROM ({keys})"
        found[reached] = funnel.select(["keys"])
        found["SELECT bucket, count(*) FROM t GROUP BY 1"] = pa.table(
            {"bucket": range(len(sizes)), "rows": sizes}
        )
        for sql, rows in found.items():
            if _sorted(rows) != _sorted(self.expected(sql)):
                raise SystemExit(f"the rows differ: {sql}")
        size = sum(path.stat().st_size for path in store.path.glob("catalog.sqlite*"))
        print(f"  the catalog is {size / 1e6:.0f} MB")

    def batch(self) -> list[float]:
        """Give each empty bucket a run. Return the CPU seconds of the three phases."""
        group = snapshots(self.cluster, ["t"])[0].record.group
        jobs, times = [], []
        for bucket in self._empty:
            like = self._real[self._likes[bucket]]
            write = partial(_linked, like, bucket)
            jobs.append(WriteJob(group.locator(bucket), like.file.size, write))

        def on_progress(share: float) -> None:
            if share == 0:
                times.append(time.process_time())

        times.append(time.process_time())
        with writing(self.cluster, group) as writes:
            runs = writes.to("t").write(group.data_set, jobs, on_progress)
            times.append(time.process_time())
            with writes.publishing(runs) as (db, _):
                tables.add_runs(db, "t", runs)
        return np.diff([*times, time.process_time()]).tolist()

    def expected(self, sql: str) -> pa.Table:
        """Run a query in DuckDB, on the table's rows with a column for their bucket."""
        files = (self._disks / run.file.nodes[0] / run.file.path for run in self._real)
        parts = map(pq.read_table, files)
        real = pa.concat_tables(
            part.append_column("run", pa.array([n] * len(part))) for n, part in enumerate(parts)
        )
        with duckdb.connect() as db:
            db.register("real", real)
            db.register(
                "likes", pa.table([[*self._likes], [*self._likes.values()]], ["bucket", "run"])
            )
            db.execute("CREATE VIEW t AS FROM real JOIN likes USING (run)")
            return db.sql(sql).to_arrow_table()

    @contextmanager
    def measured(self, title: str) -> Iterator[None]:
        transport = self._transport
        transport.requests.clear()
        transport.sizes.clear()
        Path("/proc/self/clear_refs").write_text("5")
        started = time.process_time()
        yield
        seconds = time.process_time() - started
        peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
        requests = transport.requests.total() / len(self.cluster.config.nodes)
        print(
            f"  {title:38} {seconds:11.2f} {peak / 1e6:9,.0f} MB {requests:16.1f}"
            f" {max(transport.sizes) / 1e3:13,.1f} kB"
        )


def _sorted(table: pa.Table) -> list[tuple]:
    return sorted(zip(*(column.to_pylist() for column in table.columns), strict=True))


def _linked(like: Run, bucket: int, destination: Destination, task: TaskContext) -> Run:
    path = destination.path_of(f"0_{bucket:05d}.parquet")
    for node in destination.nodes:
        link = task.storage.local_path(node, path)
        link.parent.mkdir(parents=True, exist_ok=True)
        os.link(task.storage.local_path(like.file.nodes[0], like.file.path), link)
    file = replace(
        like.file,
        name=path,
        path=path,
        locator=destination.locator,
        nodes=destination.nodes,
        id=None,
    )
    destination.written.append(file)
    return replace(like, file=file, bucket=bucket, position=None, loads=None)


def main(directory: Path, disks: Path, nodes: int) -> None:
    gc.set_threshold(100_000)  # as the command does
    with simulated(nodes, disks) as transport:
        buckets = min(MOST_BUCKETS, nodes * _BUCKETS_A_NODE)
        Experiment(directory, disks, transport, nodes, buckets).run()


if __name__ == "__main__":
    # Imported by name, so that the nodes find its functions as they find the store's.
    from bench import thousand as module

    module.main(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
