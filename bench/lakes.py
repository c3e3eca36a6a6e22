"""A load of a Delta and an Iceberg table after one more append, against loading them whole."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import pyarrow as pa
import pyarrow.parquet as pq

import cohabit
from bench.clicks import Clicks
from bench.measure import fingerprint_of
from bench.workload import Workload

_SHARE_OF_CLICKS = 0.25
_ROUNDS = 3

Append = Callable[[pa.Table], None]


def lakes(workload: Workload) -> None:
    """A quarter of the month of clicks, with an append for each day."""
    days = Clicks(workload.root, workload.scale * _SHARE_OF_CLICKS).generate().batches
    for kind, create in ("Delta", _delta), ("Iceberg", _iceberg):
        with tempfile.TemporaryDirectory(dir=workload.root) as scratch:
            lake, store = Path(scratch, "lake").absolute(), cohabit.open(Path(scratch, "store"))
            append = create(lake, pq.read_schema(days[0]))
            for day in days[:-_ROUNDS]:
                append(pq.read_table(day))
            _load(store, "followed", lake)
            rounds = []
            for day in days[-_ROUNDS:]:
                append(pq.read_table(day))
                rounds.append(_load(store, "followed", lake))
            seconds, cpu, rows = map(median, zip(*rounds, strict=True))
            idle = _load(store, "followed", lake)[0]
            whole_seconds, whole_cpu, whole_rows = _load(store, "whole", lake)
            ours, whole = (store.sql(f"FROM {name}").to_arrow() for name in ("followed", "whole"))
            if fingerprint_of(ours) != fingerprint_of(whole):
                raise SystemExit("the rows differ")
        print(
            f"\n{kind}, {len(days)} appends"
            f"\n  whole: {whole_rows:,} rows, {whole_seconds:.2f} s, {whole_cpu:.2f} s of CPU"
            f"\n  one more append: {rows:,} rows, {seconds:.2f} s, {cpu:.2f} s of CPU;"
            f" {whole_seconds / seconds:.1f} times as fast"
            f"\n  nothing new: {idle:.2f} s"
        )


def _load(store: cohabit.Store, table: str, lake: Path) -> tuple[float, float, int]:
    """Return the seconds, the CPU seconds and the rows of a load."""
    started = time.process_time()
    report = store.load(table, lake, key="user_id", time="ts")
    return report.seconds, time.process_time() - started, report.rows


def _delta(folder: Path, schema: pa.Schema) -> Append:
    from deltalake import write_deltalake

    return lambda rows: write_deltalake(folder, rows, mode="append")


def _iceberg(folder: Path, schema: pa.Schema) -> Append:
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("bench", uri="sqlite:///:memory:")
    catalog.create_namespace("web")
    return catalog.create_table("web.clicks", schema, location=str(folder)).append
