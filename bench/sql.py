"""SQL, against DuckDB and Polars on the raw files, and DuckDB on Cohabit's own files."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import cohabit
from bench import contenders
from bench.measure import compare, measured, warm
from bench.tables import fill_store
from bench.tpch_queries import QUERIES
from bench.workload import Workload

_JOIN_AND_AGGREGATE = """
    SELECT region, count(*) AS events, round(sum(amount), 2) AS spent
    FROM events JOIN accounts USING (account_id) GROUP BY region"""
_DISTINCT = "SELECT account_id, count(DISTINCT page) AS pages FROM events GROUP BY account_id"
TPCH_TABLES = {
    "lineitem": {"key": "l_orderkey"},
    "orders": {"key": "o_orderkey", "colocate_with": "lineitem"},
    "customer": {"key": "c_custkey"},
    "part": {"key": "p_partkey"},
    "partsupp": {"key": "ps_partkey", "colocate_with": "part"},
    "supplier": {"everywhere": True},
    "nation": {"everywhere": True},
    "region": {"everywhere": True},
}


def sql(workload: Workload) -> None:
    fill_store(workload)
    raw = {"events": workload.batches, "accounts": [workload.accounts]}
    stored = _stored_files(workload.store, raw)
    for title, query, in_polars in (
        ("join and aggregate", _JOIN_AND_AGGREGATE, contenders.polars_join_and_aggregate),
        ("distinct pages for each account", _DISTINCT, contenders.polars_distinct),
    ):
        results = {
            "Cohabit": warm(contenders.cohabit_sql, workload.store, query, repeats=9),
            "DuckDB": warm(contenders.duckdb_sql, raw, query),
            "Polars": warm(in_polars, raw),
            "DuckDB on our files": warm(contenders.duckdb_sql, stored, query),
        }
        compare(title, results, "2 times the faster of DuckDB and Polars on the raw files")


def tpch(workload: Workload) -> None:
    directory = workload.root / f"tpch-{workload.scale:g}"
    raw = tpch_files(workload.root, workload.scale)
    shutil.rmtree(directory / "store", ignore_errors=True)
    store, started = cohabit.open(directory / "store"), time.perf_counter()
    for name, options in TPCH_TABLES.items():
        store.load(name, raw[name], **options)
    print(
        f"\nTPC-H data at scale {workload.scale:g}, loaded in {time.perf_counter() - started:.1f} s"
    )
    print(f"  {'':26} tier  Cohabit   DuckDB  ratio  DuckDB on our files")
    for title, query in QUERIES.items():
        ours = warm(contenders.cohabit_sql, store.path, query, repeats=9)
        on_raw, on_ours = (
            warm(contenders.duckdb_sql, files, query, repeats=9)
            for files in (raw, _stored_files(store.path, raw))
        )
        if not ours.rows == on_raw.rows == on_ours.rows or not ours.rows[0]:
            raise SystemExit(f"{title}: the rows differ")
        measured[f"TPC-H: {title}"] = {"Cohabit": ours.seconds, "DuckDB": on_raw.seconds}
        print(
            f"  {title:26} {store.sql(query).explain().tier:4} {ours.seconds:6.3f} s"
            f" {on_raw.seconds:6.3f} s {ours.seconds / on_raw.seconds:6.2f}"
            f" {on_ours.seconds:6.3f} s",
            flush=True,
        )
    print("  target: no ratio over 1.3")


def tpch_files(root: Path, scale: float) -> dict[str, list[str]]:
    """Return each table's files. The generator leaves alone those that exist."""
    directory = root / f"tpch-{scale:g}"
    generate = [Path(sys.executable).with_name("tpchgen-cli"), "parquet", "-s", str(scale)]
    subprocess.run([*generate, "--output-dir", directory], check=True, capture_output=True)
    return {name: [str(directory / f"{name}.parquet")] for name in TPCH_TABLES}


def _stored_files(store: Path, tables: dict[str, list[str]]) -> dict[str, list[str]]:
    return {name: [each["path"] for each in cohabit.open(store).locate(name)] for name in tables}
