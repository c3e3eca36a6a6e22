"""The jobs on the raw files, with Ray Data's own shuffle. Reading the files costs it no network."""

import logging

import pyarrow as pa

from bench import contenders
from bench.hosts import WORKERS
from bench.measure import fingerprint_of
from bench.workload import Workload

_PARTITIONS = 2 * len(WORKERS)


def be_quiet() -> None:
    import ray.data

    logging.getLogger("ray.data").setLevel(logging.ERROR)
    ray.data.DataContext.get_current().enable_progress_bars = False


def sessions(workload: Workload):
    import ray.data

    events = ray.data.read_parquet(workload.batches).select_columns(["account_id", "ts"])
    by_account = events.repartition(_PARTITIONS, keys=["account_id"])
    options = {"batch_size": None, "batch_format": "pyarrow", "zero_copy_batch": True}
    return by_account.map_batches(_sessions_of, **options).materialize()


def joined(workload: Workload):
    import ray.data

    events, accounts = map(ray.data.read_parquet, (workload.batches, workload.accounts))
    return events.join(accounts, "inner", _PARTITIONS, on=("account_id",)).materialize()


def fingerprint(dataset) -> tuple[int, int]:
    parts = dataset.map_batches(_fingerprint_of, batch_size=None, batch_format="pyarrow").take_all()
    return sum(part["rows"] for part in parts), sum(int(part["hash"]) for part in parts)


def _sessions_of(events: pa.Table) -> pa.Table:
    import polars as pl

    return contenders.polars_query(pl.from_arrow(events).lazy()).collect().to_arrow()


def _fingerprint_of(table: pa.Table) -> pa.Table:
    rows, digest = fingerprint_of(table)
    return pa.table({"rows": [rows], "hash": [str(digest or 0)]})
