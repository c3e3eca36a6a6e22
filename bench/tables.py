"""Load, sessionize and join, against DuckDB and Polars on the raw files."""

import compileall
import shutil
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pyarrow as pa

import cohabit
from bench import contenders
from bench.measure import as_script, compare, warm, whole
from bench.workload import Workload

_IMPORTS = (
    "import duckdb, llvmlite.binding, pyarrow.compute, typer; from pydantic import TypeAdapter"
)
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


def startup(workload: Workload) -> None:
    """Whole commands on a table of one row, with the source compiled as an install leaves it."""
    compileall.compile_dir(Path(cohabit.__file__).parent, quiet=1)
    store = cohabit.open(workload.root / "one row")
    store.load(
        "t", pa.table({"k": ["a"], "ts": [datetime(2026, 1, 1)]}), key="k", time="ts", replace=True
    )
    commands = {
        "--help": [COMMAND, "--help"],
        "sessionize": [COMMAND, "--store", store.path, "sessionize", "t"],
        "sql": [COMMAND, "--store", store.path, "sql", "SELECT k, count(*) FROM t GROUP BY k"],
        "just importing the libraries": [sys.executable, "-c", _IMPORTS],
    }
    print("\nwhole commands on one row")
    for name, command in commands.items():
        print(f"  {name:28} {whole(command, None, repeats=9).seconds:.2f} s")
    print("  target: 0.4 s")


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
