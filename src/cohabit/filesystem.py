"""The stored files as an fsspec file system: `cohabit://name`."""

import errno
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Any

import xxhash
from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import notice
from cohabit.errors import NameTakenError
from cohabit.files.get import reader_for
from cohabit.files.listing import open_to_list
from cohabit.files.namespace import tidy
from cohabit.files.runtime.cluster import open_cluster, scratch_directory, store_exists
from cohabit.files.runtime.read_view import viewing
from cohabit.store import Store
from cohabit.store.base import StrPath

Info = dict[str, Any]


class CohabitFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """A store's files as a file system, in which a directory exists while it holds a file.

    Each write takes `locator=`, and the constructor takes a default for it.
    """

    protocol = "cohabit"
    # Which store is meant depends on the environment and the working directory.
    cachable = False

    def __init__(
        self, store: StrPath | None = None, locator: str | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        self.store, self._locator = Store(store), locator
        self.storage_args, self.storage_options = (
            (),
            {**options, "store": str(self.store.path), "locator": locator},
        )

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped if isinstance(stripped, list) else tidy(stripped)

    def info(self, path: str, **options: Any) -> Info:
        name = self._strip_protocol(path)
        if not name:
            return _directory(name)
        with self._catalog(name) as db:
            if file := catalog.find_file(db, name):
                return _info(file)
            if next(catalog.files_below(db, name), None):
                return _directory(name)
        raise _not_found(name)

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Info] | list[str]:
        found = [self.info(path)]
        if found[0]["type"] == "directory":
            name, found = found[0]["name"], []
            with suppress(FileNotFoundError), self._catalog(name) as db:
                found = list(_children(db, name))
        return found if detail else [each["name"] for each in found]

    def modified(self, path: str) -> datetime:
        name = self._strip_protocol(path)
        with self._catalog(name) as db:
            if file := catalog.find_file(db, name):
                return catalog.added_at(db, file)
        raise _not_found(name)

    created = modified

    def put_file(
        self, lpath: str, rpath: str, callback: Any = None, mode: str = "overwrite", **options: Any
    ) -> None:
        if not Path(lpath).is_dir():
            Path(lpath).stat()
            self.store_file(Path(lpath), rpath, options.get("locator"), mode == "overwrite")

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **options: Any) -> None:
        self.store_file(bytes(value), path, options.get("locator"), mode == "overwrite")

    def cp_file(self, path1: str, path2: str, **options: Any) -> None:
        if (info := self.info(path1))["type"] == "file":
            with self.open(path1) as source:
                self.store_file(source, path2, options.get("locator", info["locator"]), True)

    def mv(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        """Copy files to their new names, and then remove exactly those that were copied.

        fsspec's own `mv` would find the sources twice, and could remove what it had not copied.
        """
        if isinstance(path1, str) and self.isfile(path1):
            is_into = path2.endswith("/") or self.isdir(path2)
            pairs = [(path1, f"{path2}/{PurePosixPath(path1).name}" if is_into else path2)]
        else:
            planner, pairs = CohabitFileSystem(self.store.path), []
            planner.cp_file = lambda *pair, **_: pairs.append(pair)  # type: ignore[method-assign]
            planner.copy(path1, path2, recursive, maxdepth, on_error="raise")
        named = (self._strip_protocol(list(pair)) for pair in pairs)
        moves = {old: new for old, new in named if old != new and self.isfile(old)}
        if len({*moves, *moves.values()}) < 2 * len(moves):
            raise ValueError("this move would put a file in the place of another that it moves")
        for old, new in moves.items():
            self.cp_file(old, new, **options)
        if moves:
            self.store.rm(list(moves))

    def rm_file(self, path: str) -> None:
        self.rm(path)

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        """Remove files, all in one commit."""
        found = [
            self.info(name)
            for given in (path if isinstance(path, list | tuple | set) else [path])
            for name in (
                [given] if self.isfile(given) else self.expand_path(given, recursive, maxdepth)
            )
        ]
        for each in found:
            if each["type"] == "directory" and not recursive:
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), each["name"])
        if files := [each["name"] for each in found if each["type"] == "file"]:
            self.store.rm(files)

    def store_file(self, source: Any, path: str, locator: str | None, replace: bool) -> None:
        name = self._strip_protocol(path)
        locator = locator or self._locator
        with suppress(FileNotFoundError):
            old = self.info(name)
            if not replace:
                raise _exists(name)
            locator = locator or old.get("locator")
        try:
            self.store.put(source, name=name, locator=locator, replace=replace)
        except NameTakenError as error:
            raise _exists(name) from error

    def _open(self, path: str, mode: str = "rb", locator: str | None = None, **options: Any) -> Any:
        if mode == "rb":
            return _ReadFile(self, path, **options)
        if mode not in ("wb", "xb"):
            raise ValueError(f"stored files never change, so they cannot be opened with {mode!r}")
        if mode == "xb" and self.exists(path):
            raise _exists(path)
        return _WriteFile(self, path, mode, locator, **options)

    @contextmanager
    def _catalog(self, name: str) -> Iterator[Transaction]:
        if not store_exists(self.store.path):
            raise _not_found(f"{name} (there is no store at {self.store.path})")
        with open_to_list(self.store._state).catalog.read() as db:
            yield db


class _ReadFile(AbstractBufferedFile):  # type: ignore[misc]
    """A file open for reading, which stays readable if it is replaced or removed."""

    def __init__(self, system: CohabitFileSystem, name: str, **options: Any) -> None:
        if system.info(name)["type"] == "directory":
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), name)
        cluster = open_cluster(system.store._state)
        with viewing(cluster) as (db, view):
            file = catalog.find_file(db, name)
        if file is None:
            raise _not_found(name)
        self._file, self._lease = file, [view.lease]
        self._reader = reader_for(cluster, file, cluster.probe())
        self.details = _info(file)
        super().__init__(system, name, "rb", **options | {"size": file.size})

    def close(self) -> None:
        if not self.closed:
            self._reader.report_faults()
            self._lease.clear()
        super().close()

    def _fetch_range(self, start: int, end: int) -> bytes:
        size = self._file.size
        return bytes(self._reader.read(self._file, min(start, size), min(end, size)))


class _WriteFile(AbstractBufferedFile):  # type: ignore[misc]
    """A file open for writing, which is stored on closing unless an exception closes it."""

    def __init__(
        self, system: CohabitFileSystem, name: str, mode: str, locator: str | None, **options: Any
    ) -> None:
        self._locator = locator
        self._handled_before = sys.exception()
        self._spool = tempfile.TemporaryFile(dir=scratch_directory(system.store.path))  # noqa: SIM115
        super().__init__(system, name, mode, **options)

    def close(self) -> None:
        # Not in __exit__, which the text and compression wrappers around this do not call.
        if not self.closed and sys.exception() not in (None, self._handled_before):
            notice(f"{self.path} is not stored, as an exception has cut its writing short")
            self.discard()
        super().close()

    def commit(self) -> None:
        with self._spool:
            self._spool.seek(0)
            self.fs.store_file(self._spool, self.path, self._locator, self.mode == "wb")

    def discard(self) -> None:
        self._spool.close()
        self.closed = True

    def _upload_chunk(self, final: bool = False) -> bool:
        self._spool.write(self.buffer.getbuffer())
        if final and self.autocommit:
            self.commit()
        return True


def _children(db: Transaction, directory: str) -> Iterator[Info]:
    """Yield a directory's entries, at one index step for each subdirectory, however large."""
    start: str | None = ""
    depth = len(directory) + bool(directory)
    while start is not None:
        files, start = catalog.files_below(db, directory, start), None
        for file in files:
            if (slash := file.name.find("/", depth)) < 0:
                yield _info(file)
                continue
            yield _directory(file.name[:slash])
            start = catalog.past_directory(file.name[:slash])
            break


def _info(file: StoredFile) -> Info:
    return {
        "name": file.name,
        "size": file.size,
        "type": "file",
        "locator": file.locator,
        "checksum": xxhash.xxh3_64_hexdigest(file.checksums),
    }


def _directory(name: str) -> Info:
    return {"name": name, "size": 0, "type": "directory"}


def _not_found(name: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)


def _exists(name: str) -> FileExistsError:
    return FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), name)
