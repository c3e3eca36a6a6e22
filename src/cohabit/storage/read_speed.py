"""Measures how fast disks read while all of them do, as LDBAS's section 5 suggests.

Nodes that share a disk or a processor slow each other down here as they do in a query.
"""

import fcntl
import os
import tempfile
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Barrier

from cohabit.common.units import MIB


def read_speeds(directories: Mapping[str, Path], size: int, seconds: float) -> dict[str, float]:
    """Bytes a second. A node that cannot hold a test file of `size` bytes is left out."""
    with ExitStack() as stack:
        files = {}
        for node, directory in directories.items():
            with suppress(OSError):
                files[node] = _test_file(directory, size, stack)
        if not files:
            return {}
        start = Barrier(len(files))
        with ThreadPoolExecutor(len(files)) as pool:
            speeds = pool.map(lambda each: _read(each, size, seconds, start), files.values())
            return dict(zip(files, speeds, strict=True))


def _test_file(directory: Path, size: int, stack: ExitStack) -> int:
    file = stack.enter_context(tempfile.TemporaryFile(dir=directory, buffering=0))  # noqa: SIM115
    if hasattr(fcntl, "F_NOCACHE"):
        fcntl.fcntl(file, fcntl.F_NOCACHE, 1)
    # Random bytes, which no file system can compress.
    block = os.urandom(MIB)
    for _ in range(-(-size // MIB)):
        file.write(block)
    os.fsync(file.fileno())
    return file.fileno()


def _read(descriptor: int, size: int, seconds: float, start: Barrier) -> float:
    """All read for the same time, so that the fast ones do not leave the slow ones alone."""
    buffer, done, offset = bytearray(MIB), 0, size
    start.wait()
    began = time.perf_counter()
    while not done or time.perf_counter() - began < seconds:
        if offset >= size:
            offset = 0
            if hasattr(os, "posix_fadvise"):
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        done += os.preadv(descriptor, [buffer], offset)
        offset += MIB
    return done / (time.perf_counter() - began)
