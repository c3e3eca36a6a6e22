"""Gives a new file the permissions of the one that it is to replace."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

_ACL = "system.posix_acl_access"


def create_like(path: Path, model: Path) -> BinaryIO:
    """Create `path` with the mode, owner, group and ACL of `model`, if that exists.

    At no moment can anyone but the writer open it who could not open `model`.
    """
    try:
        old = model.stat()
    except OSError:
        return path.open("xb")

    def opener(name: str, flags: int) -> int:
        return os.open(name, flags, old.st_mode & stat.S_IRWXU)

    file = open(path, "xb", opener=opener)  # noqa: SIM115 - the caller closes it
    # Where a file system refuses, the file stays private.
    with suppress(OSError):
        _copy_permissions(file.fileno(), old, _acl_of(model))
    return file


def _copy_permissions(fd: int, old: os.stat_result, acl: bytes | None) -> None:
    mode = old.st_mode & 0o777
    with suppress(OSError):
        os.fchown(fd, -1, old.st_gid)
    if os.fstat(fd).st_gid != old.st_gid:
        # Other people are in the group now, so allow only what everyone was allowed.
        everyone = 0 if acl else mode & (mode >> 3) & 0o7
        mode, acl = (mode & stat.S_IRWXU) | (everyone << 3) | everyone, None
    if sys.platform == "linux":
        if acl:
            os.setxattr(fd, _ACL, acl)
        elif _acl_of(fd):
            os.removexattr(fd, _ACL)  # It came from the directory.
    os.fchmod(fd, mode)
    os.fchown(fd, old.st_uid, -1)  # Last, as only root may give a file away.


def _acl_of(file: Path | int) -> bytes | None:
    if sys.platform == "linux":
        with suppress(OSError):
            return os.getxattr(file, _ACL)
    return None
