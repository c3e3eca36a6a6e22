"""Times contenders, each in a process of its own, and checks that they give the same rows."""

import json
import pkgutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path

_ROOT = Path(__file__).parent.parent
RESULTS = _ROOT / "bench" / "results.json"

measured: dict[str, dict[str, float]] = {}
"""The seconds of each contender in each job of this run."""


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_bytes: int
    rows: list[int] | None
    """The count of the rows, and a hash of them that ignores their order."""


def warm(
    job: Callable[..., object], *arguments: object, repeats: int = 3, most_seconds: float = inf
) -> Measured:
    """The median of `repeats` runs that follow an untimed one. With none, that one is timed.

    No further run starts once the timed ones have taken `most_seconds`.
    """
    return _in_own_process(f"{job.__module__}:{job.__name__}", arguments, repeats, most_seconds)


def whole(command: Sequence[object], output: Path | None, repeats: int = 3) -> Measured:
    """From the start of a process to its exit."""
    return _in_own_process(None, [command, output], repeats)


def as_script(job: Callable[..., object], *arguments: object) -> list[str]:
    plain = json.loads(json.dumps(arguments, default=str))
    return [sys.executable, "-c", f"from bench.contenders import *; {job.__name__}(*{plain!r})"]


def compare(title: str, results: dict[str, Measured], target: str = "") -> None:
    """Cohabit comes first."""
    ours, *peers = results.values()
    if any(peer.rows != ours.rows for peer in peers) or not ours.rows or not ours.rows[0]:
        raise SystemExit(f"{title}: the rows differ: {results}")
    measured[title] = {name: result.seconds for name, result in results.items()}
    print(f"\n{title} ({ours.rows[0]:,} rows)")
    for name, result in results.items():
        ratio = f"{result.seconds / ours.seconds:6.2f} x"
        peak = f"{result.peak_bytes / 1e6:8,.0f} MB"
        print(f"  {name:{max(map(len, results))}} {result.seconds:8.3f} s {ratio} {peak}")
    if target:
        print(f"  target: {target}", flush=True)


def record() -> None:
    known = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    rounded = {job: {n: round(s, 4) for n, s in times.items()} for job, times in measured.items()}
    RESULTS.write_text(json.dumps(known | rounded, indent=2) + "\n")


def _in_own_process(
    job: str | None, arguments: Sequence[object], repeats: int, most_seconds: float = inf
) -> Measured:
    spec = json.dumps([job, arguments, repeats, most_seconds], default=str)
    done = subprocess.run(
        [sys.executable, "-m", "bench.measure", spec], cwd=_ROOT, stdout=subprocess.PIPE, check=True
    )
    return Measured(*json.loads(done.stdout.splitlines()[-1]))


def fingerprint_of(result: object) -> list[int]:
    import duckdb

    database = duckdb.connect()
    is_files = isinstance(result, str)
    rows = (
        database.read_parquet(result, hive_partitioning=False)
        if is_files
        else database.from_arrow(result)
    )
    columns = [
        _comparable(f'"{name}"', str(kind))
        for name, kind in sorted(zip(rows.columns, rows.types, strict=True))
    ]
    return list(rows.aggregate(f"count(*), sum(hash({', '.join(columns)}))").fetchall()[0])


def _comparable(column: str, kind: str) -> str:
    """Systems differ in their widths of integers, their time zones and their order of adding."""
    if kind.startswith("TIMESTAMP"):
        return f"epoch_us({column})"
    if kind == "DOUBLE":
        return f"round({column}, 3)"
    return f"{column}::BIGINT" if "INT" in kind else column


def peak_bytes(of_children: bool) -> int:
    import resource

    if not of_children and Path("/proc/self/status").exists():
        # getrusage would count what the parent had when it forked.
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024
    usage = resource.getrusage(resource.RUSAGE_CHILDREN if of_children else resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _command(command: list[str], output: str | None) -> str | None:
    subprocess.run(command, check=True, capture_output=True)
    return output


def _main() -> None:
    name, arguments, repeats, most_seconds = json.loads(sys.argv[1])
    job, seconds = pkgutil.resolve_name(name) if name else _command, []
    for _ in range(repeats + 1):
        result = None
        started = time.perf_counter()
        result = job(*arguments)
        seconds.append(time.perf_counter() - started)
        if sum(seconds[1:]) > most_seconds:
            break
    peak = peak_bytes(of_children=name is None)
    rows = None if result is None else fingerprint_of(result)
    print(json.dumps([statistics.median(seconds[1:] or seconds), peak, rows]))


if __name__ == "__main__":
    _main()
