"""The workload: accounts with a log-normal number of events in each of 7 batches over one day."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

BATCHES = 7
_ACCOUNTS = 300_000
_BUCKETS = 32
_DAY_START = np.datetime64("2026-01-05", "us").astype(np.int64)
_PAGES = pa.array([f"/catalog/page-{number}" for number in range(1000)])


@dataclass(frozen=True)
class Workload:
    root: Path
    scale: float = 1
    text_keys: bool = False
    only: str = ""
    """A pattern for the titles of the queries to run, in `bench.analysts` and `bench.off_key`."""
    is_alone: bool = False
    """Whether the suites of `bench.off_key` leave out Spark."""

    @property
    def directory(self) -> Path:
        return self.root / f"scale-{self.scale:g}{'-text' * self.text_keys}"

    @property
    def buckets(self) -> int:
        return max(4, round(_BUCKETS * self.scale))

    @property
    def batches(self) -> list[str]:
        return [str(self.directory / f"events-{batch}.parquet") for batch in range(BATCHES)]

    @property
    def accounts(self) -> str:
        return str(self.directory / "accounts.parquet")

    @property
    def store(self) -> Path:
        return self.directory / "store"

    def generate(self) -> "Workload":
        if Path(self.accounts).exists():
            return self
        self.directory.mkdir(parents=True, exist_ok=True)
        random, count = np.random.default_rng(1), round(_ACCOUNTS * self.scale)
        ids = pa.array(np.arange(count))
        if self.text_keys:
            ids = pc.binary_join_element_wise(
                "account-", pc.ascii_lpad(ids.cast("string"), 8, "0"), ""
            )
        for path in self.batches:
            events = np.maximum(1, random.lognormal(np.log(10), 1, count).round()).astype(np.int64)
            owners = random.permutation(np.repeat(np.arange(count), events))
            times = _DAY_START + random.integers(0, 86_400 * 10**6, len(owners))
            table = {
                "account_id": ids.take(owners),
                "ts": pa.array(times, pa.timestamp("us")),
                "amount": random.integers(1, 50_000, len(owners)) / 100,
                "page": _PAGES.take(random.integers(0, len(_PAGES), len(owners))),
            }
            pq.write_table(pa.table(table), path)
        accounts = {
            "account_id": ids,
            "region": pa.array([f"region-{n}" for n in range(50)]).take(
                random.integers(0, 50, count)
            ),
            "credit": random.integers(0, 10_000, count),
        }
        pq.write_table(pa.table(accounts), self.accounts)
        return self

    def in_parts(self, batch: str, parts: int = 6) -> Path:
        """A directory with the batch as several files, as several servers would write it."""
        directory = Path(batch).with_suffix("")
        if not (directory / f"{parts - 1}.parquet").exists():
            directory.mkdir(exist_ok=True)
            table = pq.read_table(batch)
            rows = -(-table.num_rows // parts)
            for part in range(parts):
                pq.write_table(table.slice(part * rows, rows), directory / f"{part}.parquet")
        return directory

    def as_csv(self, batches: int) -> list[str]:
        paths = [Path(path).with_suffix(".csv") for path in self.batches[:batches]]
        for source, path in zip(self.batches, paths, strict=False):
            if not path.exists():
                options = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
                pyarrow.csv.write_csv(pq.read_table(source), path.with_suffix(".part"), options)
                path.with_suffix(".part").rename(path)
        return [str(path) for path in paths]
