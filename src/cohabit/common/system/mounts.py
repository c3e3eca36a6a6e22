"""Which kind of file system a path is on, as far as Linux says."""

import re
from functools import cache
from pathlib import Path

_MOUNTS = Path("/proc/self/mounts")
_NETWORK = {"nfs", "nfs4", "cifs", "smb3", "fuse.sshfs"}


@cache
def network_file_system(path: Path) -> str | None:
    """Return the type of the network file system that `path` is on, or None if it is on none."""
    try:
        lines = _MOUNTS.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return None
    kinds = {_unescaped(fields[1]): fields[2] for line in lines if len(fields := line.split()) > 2}
    real = path.resolve()
    kind = next((kinds[str(each)] for each in (real, *real.parents) if str(each) in kinds), None)
    return kind if kind in _NETWORK else None


def _unescaped(mount_point: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), mount_point)
