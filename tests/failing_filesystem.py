"""An fsspec file system over a local directory, which counts its calls and spoils a chosen one.

    disk = FailingDisk(tmp_path)            # `disk.files` is the directory, and `disk.url` its URL
    job()                                   # a run without faults, to count the calls
    for call in disk.each_call("once"):     # the next run meets the fault at that call
        job()

The plan and the calls are kept in files, so that other processes share them. Ray's nodes find the
protocol through the entry point in `ray_support`.
Set `cohabit.common.remote.FIRST_PAUSE_SECONDS` to 0, or each retry waits.
"""

import errno
import fcntl
import io
import json
import os
from pathlib import Path
from typing import NamedTuple

import fsspec

PROTOCOL = "failing"
_FILES = "failing-files"

FAULTS = {
    "once": "The call fails with a broken connection, which is worth another attempt.",
    "broken": "The call fails with an I/O error, which is not tried again.",
    "denied": "The call fails with a PermissionError.",
    "missing": "The call says that there is no such file, though there is.",
    "stuck": "The call and its repeats, of the same kind and path, meet a broken connection.",
    "down": "The call and all later ones meet a broken connection.",
    "short": "A read gives half of its bytes and then ends. A write stores half, and fails.",
    "always short": "As with short, and so do the repeats of the call.",
}
_LASTING = {"stuck", "always short"}


class Call(NamedTuple):
    kind: str
    """One of list, info, open, read, write, delete and rename."""
    path: str
    """The path below the disk's root."""


class FailingDisk:
    """A directory that is reached by a URL, with the plan of its faults."""

    def __init__(self, directory, *, etags=False):
        """With `etags`, files have versions, as the objects of an object store do."""
        self._home = Path(directory)
        self.files = self._home / _FILES
        self.files.mkdir(parents=True, exist_ok=True)
        self.url = f"{PROTOCOL}://{self.files}"
        self._etags = etags
        self.heal()

    @property
    def calls(self):
        """The calls since the last `fail` or `heal`."""
        return _calls(self._home)

    def heal(self):
        """Stop failing, and count the calls from zero."""
        self.fail(None)

    def fail(self, number, fault="once", *, kinds=None, path=""):
        """Spoil a call, counting from zero those of `kinds` that have `path` in their path."""
        assert fault in FAULTS
        plan = {"number": number, "fault": fault, "kinds": kinds, "path": path}
        (self._home / "plan.json").write_text(json.dumps(plan | {"etags": self._etags}))
        (self._home / "calls.jsonl").write_text("")

    def each_call(self, fault, *, kinds=None):
        """Plan the fault for each of the calls since the last `heal` in turn, and yield that."""
        kinds = kinds or (["read", "write"] if "short" in fault else None)
        calls = [call for call in self.calls if not kinds or call.kind in kinds]
        assert calls, "run the job once without faults first"
        for number, call in enumerate(calls):
            self.fail(number, fault, kinds=kinds)
            yield call
        self.heal()


class FailingFileSystem(fsspec.AbstractFileSystem):
    """Only the basic calls are written here, so that fsspec's own `find` and `glob` are in use."""

    protocol = PROTOCOL
    root_marker = "/"

    def ls(self, path, detail=True, **options):
        path = self._called("list", path)
        infos = [_info(each) for each in (sorted(path.iterdir()) if path.is_dir() else [path])]
        return infos if detail else [info["name"] for info in infos]

    def info(self, path, **options):
        return _info(self._called("info", path))

    def cat_file(self, path, start=None, end=None, **options):
        path = Path(self._strip_protocol(path))
        is_short = _count("read", path)
        data = path.read_bytes()[start:end]
        return data[: len(data) // 2] if is_short else data

    def pipe_file(self, path, value, **options):
        with _Writer(Path(self._strip_protocol(path))) as file:
            file.write(value)

    def _open(self, path, mode="rb", **options):
        path = self._called("open", path)
        return _Reader(path) if mode == "rb" else _Writer(path)

    def rm_file(self, path):
        self._called("delete", path).unlink()

    def mv(self, path1, path2, **options):
        self._called("rename", path1).replace(self._strip_protocol(path2))

    def makedirs(self, path, exist_ok=False):
        self._called("write", path).mkdir(parents=True, exist_ok=exist_ok)

    def _called(self, kind, path):
        path = Path(self._strip_protocol(path))
        _count(kind, path)
        return path


class _Reader(io.BytesIO):
    def __init__(self, path):
        super().__init__(path.read_bytes())
        self._path = path

    def read(self, size=-1):
        at, is_short = self.tell(), _count("read", self._path)
        data = super().read(size)
        if not is_short:
            return data
        self.seek(self.truncate(at + len(data) // 2))
        return data[: len(data) // 2]


class _Writer(io.FileIO):
    def __init__(self, path):
        super().__init__(path, "wb")
        self._path = path

    def write(self, data):
        if _count("write", self._path):
            super().write(data[: len(data) // 2])
            raise ConnectionResetError(errno.ECONNRESET, "the connection was reset")
        return super().write(data)


def _home_of(path):
    home, found, _ = str(path).partition(f"/{_FILES}")
    return Path(home) if found else None


def _plan(home):
    return json.loads((home / "plan.json").read_text())


def _calls(home):
    return [Call(*json.loads(line)) for line in (home / "calls.jsonl").read_text().splitlines()]


def _info(path):
    status, home = path.stat(), _home_of(path)
    if path.is_dir():
        return {"name": str(path), "type": "directory", "size": 0}
    info = {"name": str(path), "type": "file", "size": status.st_size}
    has_etag = home and _plan(home)["etags"]
    return info | {"ETag": f'"{status.st_ino}-{status.st_mtime_ns}"'} if has_etag else info


def _count(kind, path):
    """Record a call, raise its fault if it has one, and tell whether to shorten it."""
    if (home := _home_of(path)) is None:
        return False
    call, plan = Call(kind, os.path.relpath(path, home / _FILES)), _plan(home)
    with (home / "calls.jsonl").open("a") as log:
        fcntl.flock(log, fcntl.LOCK_EX)
        print(json.dumps(call), file=log, flush=True)
        if plan["number"] is None:
            return False
        calls = _calls(home)
    counted = [
        place
        for place, each in enumerate(calls)
        if each.kind in (plan["kinds"] or [each.kind]) and plan["path"] in each.path
    ]
    if len(counted) <= plan["number"]:
        return False
    first, fault = counted[plan["number"]], plan["fault"]
    is_repeat = fault in _LASTING and call == calls[first]
    if not (first == len(calls) - 1 or is_repeat or fault == "down"):
        return False
    if "short" in fault:
        return True
    number = {"broken": errno.EIO, "denied": errno.EACCES, "missing": errno.ENOENT}.get(
        fault, errno.ECONNRESET
    )
    raise OSError(number, os.strerror(number))


fsspec.register_implementation(PROTOCOL, FailingFileSystem, clobber=True)
