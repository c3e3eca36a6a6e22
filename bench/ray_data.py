"""The jobs on the raw files, with Ray Data's own shuffle. Reading the files costs it no network."""

import logging
import warnings

import pyarrow as pa

from bench import contenders
from bench.hosts import WORKERS
from bench.measure import fingerprint_of
from bench.workload import Workload

_PARTITIONS = 2 * len(WORKERS)


def be_quiet() -> None:
    import ray.data

    warnings.filterwarnings("ignore", module="ray.data")
    logging.getLogger("ray.data").setLevel(logging.ERROR)
    ray.data.DataContext.get_current().enable_progress_bars = False


def sessions(workload: Workload):
    events = _read(_parts(workload), ["account_id", "ts"])
    by_account = events.repartition(_PARTITIONS, keys=["account_id"])
    options = {"batch_size": None, "batch_format": "pyarrow", "zero_copy_batch": True}
    return by_account.map_batches(_sessions_of, **options).materialize()


def joined(workload: Workload):
    events, accounts = _read(_parts(workload), None), _read([workload.accounts], None)
    return events.join(accounts, "inner", _PARTITIONS, on=("account_id",)).materialize()


def fingerprint(dataset) -> tuple[int, int]:
    parts = dataset.map_batches(_fingerprint_of, batch_size=None, batch_format="pyarrow").take_all()
    return sum(part["rows"] for part in parts), sum(int(part["hash"]) for part in parts)


def use_codec(codec: str) -> None:
    import ray.data

    ray.data.DataContext.get_current().shuffle_compression = codec


def _parts(workload: Workload) -> list[str]:
    return [str(part) for batch in workload.batches for part in workload.in_parts(batch).iterdir()]


def _read(files: list[str], columns: list[str] | None):
    """`read_parquet` starts processes to read the footers, which takes 10 to 30 s on two cores."""
    import pyarrow.parquet as pq
    import ray.data
    from ray.data.block import BlockMetadata

    def task(paths: list[str]) -> ray.data.ReadTask:
        rows = sum(pq.read_metadata(path).num_rows for path in paths)
        schema = pq.read_schema(paths[0]).empty_table()
        schema = schema.select(columns or schema.column_names).schema
        size = BlockMetadata(num_rows=rows, size_bytes=rows * 8 * len(schema), exec_stats=None)
        return ray.data.ReadTask(lambda: [pq.read_table(paths, columns=columns)], size, schema)

    class Files(ray.data.Datasource):
        def estimate_inmemory_data_size(self) -> None:
            return None

        def get_read_tasks(self, parallelism: int, *_: object, **__: object) -> list:
            return [task(files[start::parallelism]) for start in range(parallelism)]

    return ray.data.read_datasource(Files(), override_num_blocks=min(len(files), _PARTITIONS))


def _sessions_of(events: pa.Table) -> pa.Table:
    import polars as pl

    return contenders.polars_query(pl.from_arrow(events).lazy()).collect().to_arrow()


def _fingerprint_of(table: pa.Table) -> pa.Table:
    rows, digest = fingerprint_of(table)
    return pa.table({"rows": [rows], "hash": [str(digest or 0)]})
