"""How far jobs on the month of clicks can use more cores, as two cores can tell it.

Threads cannot keep more cores busy than one over the share of their time that holds Python's lock.
"""

import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pyarrow.csv
import pyarrow.parquet as pq

import cohabit
from bench import analysts, month
from bench.clicks import Clicks
from bench.workload import Workload

_QUERIES = (
    "time since the last event, by event",
    "each user's last event",
    "a profile of each user",
    "for each page",
    "top pages",
)
_STEPS = ["event = 'view'", "event = 'cart'", "event = 'buy'"]
_TIMED_SECONDS, _SAMPLED_SECONDS = 1, 3
_SAMPLES_A_SECOND = 300

Job = Callable[[], object]


def cores(workload: Workload) -> None:
    if not hasattr(os, "sched_setaffinity") or len(os.sched_getaffinity(0)) < 2:
        print("\ncores: left out, as it needs Linux and two cores")
        return
    clicks = Clicks(workload.root, workload.scale)
    home, texts = month.homes(clicks)["Cohabit"], {q.title: q.sql for q in analysts.queries()}
    with tempfile.TemporaryDirectory(dir=workload.root) as scratch:
        day, as_text = clicks.batches[0], f"{scratch}/day.csv"
        pyarrow.csv.write_csv(pq.read_table(day), as_text)
        jobs: dict[str, Job] = {
            "sessions": partial(month.cohabit_query, home, []),
            "funnel": partial(_funnel, home),
            "a day's load from Parquet": partial(_load, scratch, day),
            "a day's load from CSV": partial(_load, scratch, as_text),
            **{title: partial(month.cohabit_query, home, texts[title]) for title in _QUERIES},
        }
        print(f"\n{'':36} {'one core':>10} {'two cores':>10} {'speed-up':>9} {'lock':>6}")
        with _process_on(1) as single, _process_on(2) as double:
            for title, job in jobs.items():
                one, two = (each.submit(_seconds, job).result() for each in (single, double))
                share = _lock_share(double, job, Path(scratch) / "samples.txt")
                figures = f"{one:8.3f} s {two:8.3f} s {one / two:7.2f} x {share:6.1%}"
                print(f"{title:36} {figures}", flush=True)


def _funnel(home: Path) -> Any:
    return cohabit.open(home).funnel("events", _STEPS, within="1d").to_arrow()


def _load(scratch: str, file: str) -> None:
    shutil.rmtree(home := f"{scratch}/store", ignore_errors=True)
    cohabit.open(home).load("events", file, key="user_id", time="ts")


@contextmanager
def _process_on(count: int) -> Iterator[ProcessPoolExecutor]:
    """Start a process that has only some cores from the start, as libraries count them early."""
    allowed = os.sched_getaffinity(0)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        os.sched_setaffinity(0, sorted(allowed)[:count])
        try:
            pool.submit(os.getpid).result()
        finally:
            os.sched_setaffinity(0, allowed)
        yield pool


def _times(job: Job, seconds: float) -> list[float]:
    """Run a job again and again for some seconds, and return how long each run took."""
    times: list[float] = []
    while sum(times) < seconds:
        started = time.perf_counter()
        job()
        times.append(time.perf_counter() - started)
    return times


def _seconds(job: Job) -> float:
    job()
    return statistics.median(_times(job, _TIMED_SECONDS))


def _lock_share(pool: ProcessPoolExecutor, job: Job, output: Path) -> float:
    """Return the samples of `py-spy record --gil` in a run, over those of all running threads."""
    spy = shutil.which("py-spy", path=Path(sys.executable).parent) or "py-spy"
    command = [spy, "record", "--nonblocking", "--format=raw", f"--output={output}"]
    command += [f"--rate={_SAMPLES_A_SECOND}", f"--pid={pool.submit(os.getpid).result()}"]

    def samples_a_run(*options: str) -> float:
        with subprocess.Popen([*command, *options], stdout=subprocess.PIPE) as sampler:
            assert sampler.stdout is not None
            try:
                if not any(b"Sampling" in line for line in sampler.stdout):
                    raise SystemExit("py-spy cannot sample a process here")
                runs = len(pool.submit(_times, job, _SAMPLED_SECONDS).result())
            finally:
                sampler.send_signal(signal.SIGINT)
                sampler.communicate()
        return sum(int(line.rpartition(" ")[2]) for line in output.read_text().splitlines()) / runs

    return samples_a_run("--gil") / samples_a_run()
