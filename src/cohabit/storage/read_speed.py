"""Measures how fast a disk reads, past the page cache."""

import fcntl
import os
import time
from pathlib import Path

from cohabit.common.units import MIB


def read_speed(path: Path, seconds: float) -> float:
    """Read a file over and over for `seconds`, and return the speed in bytes a second.

    The time is fixed, so that fast nodes do not leave the slow ones to read alone.
    """
    with path.open("rb", buffering=0) as file:
        descriptor, size = file.fileno(), path.stat().st_size
        if hasattr(fcntl, "F_NOCACHE"):
            fcntl.fcntl(descriptor, fcntl.F_NOCACHE, 1)
        buffer, done, offset, began = bytearray(MIB), 0, size, time.perf_counter()
        while not done or time.perf_counter() - began < seconds:
            if offset >= size:
                offset = 0
                if hasattr(os, "posix_fadvise"):
                    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            done += os.preadv(descriptor, [buffer], offset)
            offset += MIB
        return done / (time.perf_counter() - began)
