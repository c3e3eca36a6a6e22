"""Backups against plain copies, and a nightly load over a bucket of known objects."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import cohabit
from bench import month
from bench.clicks import Clicks
from bench.measure import warm
from bench.workload import Workload

_KNOWN_OBJECTS = 10_000
_ROUNDS = 3


def backup(workload: Workload) -> None:
    """The month of clicks, and a store of four such tables' files for the memory."""
    home, _ = month.loaded(Clicks(workload.root, workload.scale), "Cohabit")
    store = cohabit.open(home)
    files = [replica["path"] for replica in store.locate("")]
    print(
        f"\na first backup of {len(files)} files, {sum(map(os.path.getsize, files)) / 1e6:,.0f} MB"
    )
    with tempfile.TemporaryDirectory(dir=workload.root) as scratch, _s3(Path(scratch)) as s3:
        os.environ.update(s3.environment | {"AWS_ENDPOINT_URL": s3.endpoint})
        for kind, root, copy in ("a directory", scratch, cp), ("S3", s3.url, upload):
            rounds = [
                (
                    warm(back_up, home, f"{root}/backup-{n}", repeats=0),
                    warm(copy, files, f"{root}/copy-{n}", repeats=0),
                )
                for n in range(_ROUNDS)
            ]
            ours, plain = (
                median(each.seconds for each in own) for own in zip(*rounds, strict=True)
            )
            started = time.perf_counter()
            again = store.backup(f"{root}/backup-0")
            print(
                f"  to {kind}: {ours:.2f} s, a plain copy {plain:.2f} s, {ours / plain:.2f} x;"
                f" {rounds[0][0].peak_bytes / 1e6:.0f} MB; with nothing new"
                f" {time.perf_counter() - started:.2f} s and {again.copied_files} files"
            )
        print("  target: at most 1.5 times, and no file with nothing new")
        larger = cohabit.open(f"{scratch}/larger")
        larger.restore(f"{scratch}/backup-0")
        for number in range(1, 4):
            larger.sql(f"SELECT * REPLACE (load_ms + {number} AS load_ms) FROM events").into(
                f"e{number}"
            )
        peak = warm(back_up, larger.path, f"{s3.url}/larger", repeats=0).peak_bytes
        print(f"  a store with four times the rows, to S3: {peak / 1e6:.0f} MB")


def nightly(workload: Workload) -> None:
    workload.root.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=workload.root) as scratch, _s3(Path(scratch)) as s3:
        os.environ.update(s3.environment | {"AWS_ENDPOINT_URL": s3.endpoint})
        objects = {f"{s3.url}/{n:05d}.csv": b"k,n\n%d,1\n" % n for n in range(_KNOWN_OBJECTS)}
        s3.files.pipe(objects, batch_size=16)
        store, glob = cohabit.open(f"{scratch}/store"), f"{s3.url}/*.csv"
        first = store.load("t", glob, key="k")
        s3.files.pipe_file(f"{s3.url}/new.csv", b"k,n\n-1,1\n")
        os.environ.update(s3.environment)
        report = store.load("t", glob)
        if (first.rows, report.rows) != (_KNOWN_OBJECTS, 1):
            raise SystemExit("the rows differ")
        print(
            f"\na load over {_KNOWN_OBJECTS:,} known objects and a new one: {report.seconds:.1f} s,"
            f" {len(s3.proxy.of_objects('GET'))} downloaded, {len(s3.proxy.requests)} requests;"
            f" the first load took {first.seconds:.0f} s\n  target: one download"
        )


def back_up(home: str, place: str) -> None:
    cohabit.open(home).backup(place)


def cp(files: list[str], target: str) -> None:
    """On the disk when it ends, as a backup is."""
    Path(target).mkdir()
    subprocess.run(["cp", *files, target], check=True)
    subprocess.run(["sync", *Path(target).iterdir()], check=True)


def upload(files: list[str], target: str) -> None:
    import s3fs

    s3fs.S3FileSystem().put(files, [f"{target}/{Path(file).name}" for file in files])


@contextmanager
def _s3(scratch: Path) -> Iterator[Any]:
    sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
    from s3_server import S3Server, find_weed

    if not find_weed():
        raise SystemExit("this suite needs SeaweedFS; `make test` says how to get it")
    (scratch / "s3").mkdir()
    with closing(S3Server(scratch / "s3")) as server:
        yield server.fresh()
    shutil.rmtree(scratch / "s3")
