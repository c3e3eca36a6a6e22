"""The CPU and memory limits of a container, a systemd unit or a batch job, on Linux.

A limit binds every cgroup below the one that sets it, so the tightest on the way up counts.
"""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_UNLIMITED = 2**62
"""Version 1 writes no limit on memory as a number above this."""


@cache
def cpu_limit() -> int | None:
    """Return the CPU quota in cores, rounded up, or None if there is none."""
    limits = []
    for group in _groups("cpu"):
        numbers = _numbers(group / "cpu.max") or [
            *_numbers(group / "cpu.cfs_quota_us"),
            *_numbers(group / "cpu.cfs_period_us"),
        ]
        if len(numbers) == 2:
            quota, period = numbers
            limits.append(math.ceil(quota / period))
    return min(limits, default=None)


@cache
def memory_limit() -> int | None:
    """Return the memory limit in bytes, or None. `memory.high` counts, as work crawls above it."""
    files = ("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = (n for group in _groups("memory") for name in files for n in _numbers(group / name))
    return min((limit for limit in limits if limit < _UNLIMITED), default=None)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the directories of this process's cgroup and those above it, in both versions."""
    own: dict[str, PurePosixPath] = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, file_system = (part.split(" ") for part in line.partition(" - "))
        kind, options = file_system[0], file_system[-1].split(",")
        if kind not in own or (kind == "cgroup" and controller not in options):
            continue
        # A container may have only its own part of the tree mounted.
        root, directory = _unescaped(mount[3]), Path(_unescaped(mount[4]))
        if own[kind].is_relative_to(root) and ".." not in own[kind].parts:
            below = own[kind].relative_to(root)
            yield from (directory / group for group in (below, *below.parents))


def _numbers(path: Path) -> list[int]:
    """Read the positive numbers in a file. `max` and -1 stand for no limit, and are left out."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word) > 0]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
