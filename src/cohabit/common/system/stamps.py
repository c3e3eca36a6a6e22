"""Tells whether a file or a directory has changed, without reading it."""

import time
from pathlib import Path
from typing import NamedTuple

_TICK_NS = 20 * 10**6
_COARSE_TICK_NS = 3 * 10**9


class Stamp(NamedTuple):
    """What changes when a file is written, replaced or given another mode."""

    device: int
    inode: int
    size: int
    modified_ns: int
    changed_ns: int

    @classmethod
    def of(cls, path: Path) -> "Stamp | None":
        """Return the stamp of a file or a directory, or None if there is none."""
        try:
            found = path.stat()
        except OSError:
            return None
        return cls(found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)

    @property
    def is_settled(self) -> bool:
        """Whether the file system's clock has moved on, so that a write would change the stamp."""
        is_coarse = self.changed_ns % 10**7 == 0
        return time.time_ns() - self.changed_ns > (_COARSE_TICK_NS if is_coarse else _TICK_NS)
