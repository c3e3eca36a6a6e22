"""Load, sessionize and join, against DuckDB and Polars on the raw files."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

import cohabit
from bench import contenders
from bench.measure import Measured, as_script, compare, warm, whole
from bench.workload import Workload

COMMAND = Path(sys.executable).with_name("cohabit")


def load(workload: Workload) -> None:
    _loads("load 7 Parquet batches", workload.generate(), workload.batches, "no slower than DuckDB")


def csv(workload: Workload) -> None:
    files = workload.generate().as_csv(3)
    _loads("load 3 CSV batches", workload, files, "at most 1.3 times DuckDB's time")


def sessionize(workload: Workload) -> None:
    _sessions("sessionize to Arrow, warm", workload, "8 times the faster peer")
    output = workload.directory / "sessions.parquet"
    ours = [
        COMMAND,
        "sessionize",
        "events",
        "--gap",
        "30m",
        "-o",
        output,
        "--store",
        workload.store,
    ]
    results = {
        "Cohabit": whole(ours, output, repeats=5),
        "DuckDB": whole(as_script(contenders.duckdb_sessions, workload.batches, output), output),
        "Polars": whole(as_script(contenders.polars_sessions, workload.batches, output), output),
    }
    compare("sessionize to Parquet, whole command", results, "4 times the faster peer")


def text(workload: Workload) -> None:
    with_text = replace(workload, text_keys=True).generate()
    _loads("load with text keys", with_text, with_text.batches, "")
    _sessions("sessionize with text keys, warm", with_text, "")


def join(workload: Workload) -> None:
    fill_store(workload)
    output = workload.directory / "joined.parquet"
    raw = workload.batches, workload.accounts, output
    results = {
        "Cohabit": warm(contenders.cohabit_join, workload.store, output),
        "DuckDB": warm(contenders.duckdb_join, *raw),
        "Polars": warm(contenders.polars_join, *raw),
    }
    compare("join to Parquet", results, "no slower than the faster peer")
    output.unlink()


def scale(workload: Workload) -> None:
    small, large = (
        _all_jobs(each) for each in (workload, replace(workload, scale=workload.scale * 10))
    )
    print("\nten times the rows and buckets")
    for name, after in large.items():
        before = small[name]
        print(
            f"  {name:10} {before.seconds:7.2f} s -> {after.seconds:7.2f} s"
            f" {after.seconds / before.seconds:5.1f} x {before.peak_bytes / 1e6:6,.0f} MB ->"
            f" {after.peak_bytes / 1e6:6,.0f} MB ({after.rows[0]:,} rows)"
        )
    if large["join"].rows[0] != large["load"].rows[0]:
        raise SystemExit("the join lost or made rows")
    print("  target: at most 12 times the time, and under 2,000 MB")


def startup(workload: Workload) -> None:
    print(f"\ncohabit --help  {whole([COMMAND, '--help'], None, repeats=9).seconds:.3f} s")
    print("  target: under 0.3 s")


def _loads(title: str, workload: Workload, files: list[str], target: str) -> None:
    scratch = workload.directory / "loaded"
    results = {
        "Cohabit": warm(contenders.cohabit_load, files, scratch, workload.buckets),
        "DuckDB": warm(contenders.duckdb_load, files, scratch, workload.buckets),
    }
    compare(title, results, target)
    shutil.rmtree(scratch)


def _sessions(title: str, workload: Workload, target: str) -> None:
    fill_store(workload)
    results = {
        "Cohabit": warm(contenders.cohabit_sessions, workload.store, repeats=9),
        "DuckDB": warm(contenders.duckdb_sessions, workload.batches),
        "Polars": warm(contenders.polars_sessions, workload.batches),
    }
    compare(title, results, target)


def fill_store(workload: Workload) -> None:
    workload.generate()
    contenders.cohabit_load(workload.batches, str(workload.store), workload.buckets)
    cohabit.open(workload.store).load("accounts", workload.accounts, colocate_with="events")


def _all_jobs(workload: Workload) -> dict[str, Measured]:
    workload.generate()
    output = workload.directory / "output.parquet"
    loaded = warm(
        contenders.cohabit_load, workload.batches, workload.store, workload.buckets, repeats=1
    )
    cohabit.open(workload.store).load("accounts", workload.accounts, colocate_with="events")
    results = {
        "load": loaded,
        "sessionize": warm(contenders.cohabit_sessions, workload.store, output),
        "join": warm(contenders.cohabit_join, workload.store, output, repeats=1),
    }
    output.unlink()
    return results
