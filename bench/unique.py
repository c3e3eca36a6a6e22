"""What `--unique` adds to a load: a day and 2,000 rows, into a year of clicks."""

import itertools
import os
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import cohabit
from bench.clicks import Clicks
from bench.workload import Workload

_DAYS = 365
_SHARE = 0.5
"""Of the month's events. Loading the year takes most of the suite's time."""
_DAYS_A_LOAD = 14
_TIMED_DAYS = 15
_SMALL_ROWS = 2000

_Ids = Callable[[int, int], pa.Array]


def unique(workload: Workload) -> None:
    days = Clicks(workload.root, workload.scale * _SHARE, days=_DAYS).generate().batches
    for title, ids in (("random UUIDs", _random_ids), ("ascending integers", _ascending_ids)):
        home = workload.root / "unique"
        shutil.rmtree(home, ignore_errors=True)
        print(f"\nloads into a year of clicks, with {title} for ids")
        _compare(home, days, ids)
        shutil.rmtree(home)
    print("  target: at most 1.5 times for a day")


def _compare(home: Path, days: list[str], ids: _Ids) -> None:
    stores, tables = (
        {name: cohabit.open(home / name) for name in ("plain", "unique")},
        _with_ids(days, ids),
    )
    files = (home / f"{number}.parquet" for number in itertools.count())
    for _ in range((_DAYS - _TIMED_DAYS) // _DAYS_A_LOAD):
        batch = pa.concat_tables(next(tables) for _ in range(_DAYS_A_LOAD))
        stores["unique"].load(
            "events", batch, key="user_id", time="ts", unique="event_id", buckets=8
        )
    shutil.copytree(home / "unique", home / "plain", copy_function=_linked)
    stores["plain"].load("events", batch[:0], unique="")
    *whole, last = tables
    pieces = last.to_batches(min(_SMALL_ROWS, last.num_rows // 5))[:5]
    small = [pa.Table.from_batches([piece]) for piece in pieces]
    jobs = {"a day, cold": whole[:6], "a day, warm": whole[6:], "a small batch, warm": small}
    for title, batches in jobs.items():
        seconds = []
        for batch in batches:
            pq.write_table(batch, file := next(files))
            # In turns, as the machine's speed drifts.
            seconds.append([_timed(each, file, "cold" in title) for each in stores.values()])
        for clock, name in enumerate(("wall", "CPU")):
            plain, checked = (statistics.median(s[n][clock] for s in seconds) for n in range(2))
            print(
                f"  {title:19} {name:4} {plain:6.3f} s without, {checked:6.3f} s with it"
                f" {checked / plain:5.2f} x"
            )
    retry = stores["unique"].load("events", whole[-1])
    counts = [each.status()["tables"][0]["rows"] for each in stores.values()]
    if retry.rows or counts[0] != counts[1]:
        raise SystemExit(f"the rows differ: {counts}")
    print(f"  a day again        {retry.seconds:6.3f} s; the table has {counts[0]:,} rows")


def _linked(source: str, target: str) -> None:
    """Share the runs, which never change, and copy all else."""
    (os.link if source.endswith(".parquet") else shutil.copy2)(source, target)


def _timed(store: cohabit.Store, file: Path, is_cold: bool) -> tuple[float, float]:
    """Return the wall and CPU seconds of a load. A cold one has a `Store` with empty caches."""
    started = time.process_time()
    with cohabit.open(store.path) if is_cold else nullcontext(store) as used:
        report = used.load("events", file)
    return report.seconds, time.process_time() - started


def _with_ids(days: list[str], ids: _Ids) -> Iterator[pa.Table]:
    first = 0
    for day in map(pq.read_table, days):
        yield day.append_column("event_id", ids(first, day.num_rows))
        first += day.num_rows


def _ascending_ids(first: int, count: int) -> pa.Array:
    return pa.array(np.arange(first, first + count))


def _random_ids(first: int, count: int) -> pa.Array:
    digits = np.frombuffer(np.random.default_rng(first).bytes(18 * count).hex().encode(), np.uint8)
    text = digits.reshape(count, 36).copy()
    text[:, [8, 13, 18, 23]] = ord("-")
    offsets = np.arange(count + 1, dtype=np.int32) * 36
    return pa.StringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(text))
