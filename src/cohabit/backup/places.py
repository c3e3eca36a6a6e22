"""The place of a backup, which is a directory or a URL, as an object that tasks can be sent."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from cohabit.common import remote
from cohabit.common.system import durable
from cohabit.common.units import MIB
from cohabit.common.user_input import user_path
from cohabit.errors import StoreError, UsageError
from cohabit.files.runtime.reader import CHUNK_BYTES

Chunks = Callable[[], Iterable[bytes | memoryview]]
"""A function that gives a file's bytes, from their start for each attempt."""

_PART_BYTES = 16 * MIB
_MOST_PARTS = 9000


class Place(Protocol):
    """The storage of a backup, whose paths are below its root.

    A file whose writing was cut off is absent, or has another size. Every failure is raised.
    """

    @property
    def name(self) -> str:
        """The directory or URL, without credentials."""

    @property
    def is_shared(self) -> bool:
        """Whether a cluster's nodes reach the same place by this name."""

    def entries(self) -> list[str]:
        """List the names in the root."""

    def listing(self, directory: str) -> dict[str, int]:
        """List the paths and sizes of all files below a directory."""

    def size(self, path: str) -> int | None:
        """Return the size of a file, or None if there is no such file."""

    def read(self, path: str, size: int) -> Iterator[bytes]:
        """Read a file in pieces of `CHUNK_BYTES`, which end early only if the file does."""

    def create(self) -> None:
        """Make the root, if files cannot be written without it."""

    def write(self, path: str, size: int, chunks: Chunks) -> None: ...

    def sync(self, paths: Iterable[str]) -> None:
        """Make the names of these files survive a power cut."""

    def delete(self, paths: Sequence[str]) -> None: ...


def place_of(given: str | os.PathLike[str]) -> Place:
    name = os.fspath(given)
    if not name:
        raise UsageError("the backup's place is empty", "name a directory or a URL")
    if name.startswith("file://"):
        return Directory(Path(name.removeprefix("file://")).absolute(), is_shared=True)
    if not remote.is_url(name):
        return Directory(user_path(name).absolute(), is_shared=False)
    if remote.is_web(name):
        raise UsageError("a backup has to be listed, which HTTP cannot", "use a URL such as s3://")
    return Url(name.rstrip("/"))


def listed_twice(place: Place, directory: str) -> dict[str, int]:
    """List a small directory twice, as a listing can come back short without an error."""
    return place.listing(directory) | place.listing(directory)


def size_asked_twice(place: Place, path: str) -> int | None:
    """Return a file's size, or None if the place says twice that there is no such file."""
    return size if (size := place.size(path)) is not None else place.size(path)


@dataclass(frozen=True)
class Directory:
    """A place on this machine's disk, or with `file://` on a disk that all nodes have mounted."""

    root: Path
    is_shared: bool

    @property
    def name(self) -> str:
        return str(self.root)

    def entries(self) -> list[str]:
        with self._reporting("list", ""), suppress(FileNotFoundError):
            return [path.name for path in self.root.iterdir()]
        return []

    def listing(self, directory: str) -> dict[str, int]:
        def fail(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                raise error

        sizes = {}
        with self._reporting("list", directory):
            for folder, _, files in os.walk(self.root / directory, onerror=fail):
                for path in (Path(folder, name) for name in files):
                    with suppress(FileNotFoundError):
                        sizes[path.relative_to(self.root).as_posix()] = path.stat().st_size
        return sizes

    def size(self, path: str) -> int | None:
        with self._reporting("read", path), suppress(FileNotFoundError):
            return (self.root / path).stat().st_size
        return None

    def read(self, path: str, size: int) -> Iterator[bytes]:
        with self._reporting("read", path), (self.root / path).open("rb") as file:
            yield from iter(partial(file.read, CHUNK_BYTES), b"")

    def create(self) -> None:
        with self._reporting("create", ""):
            durable.make_directories(self.root)

    def write(self, path: str, size: int, chunks: Chunks) -> None:
        with self._reporting("write", path):
            # Only `create` makes the root, so a node that has not mounted it writes nothing.
            durable.make_directories((self.root / path).parent, below=self.root)
            with durable.replacing(self.root / path, sync=True) as file:
                file.writelines(chunks())

    def sync(self, paths: Iterable[str]) -> None:
        with self._reporting("write", ""):
            for directory in {(self.root / path).parent for path in paths}:
                durable.sync_directory(directory)

    def delete(self, paths: Sequence[str]) -> None:
        with self._reporting("delete in", ""):
            for path in paths:
                (self.root / path).unlink(missing_ok=True)

    @contextmanager
    def _reporting(self, doing: str, path: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            reason = error.strerror or error
            raise StoreError(f"cannot {doing} {self.root / path}: {reason}") from error


@dataclass(frozen=True)
class Url:
    """A place in an object store, or in any other file system of fsspec's."""

    url: str = field(repr=False)

    @property
    def name(self) -> str:
        return remote.without_secrets(self.url)

    @property
    def is_shared(self) -> bool:
        return not self.url.startswith("memory://")

    def entries(self) -> list[str]:
        with self._reaching("list"):
            found = remote.entries_of(*remote.file_system(self.url)) or {}
        return [path.rpartition("/")[2] for path in found]

    def listing(self, directory: str) -> dict[str, int]:
        with self._reaching("list"):
            system, root = remote.file_system(self.url)
            found = remote.files_below(system, f"{root}/{directory}") or {}
        return {path.removeprefix(root).lstrip("/"): found[path]["size"] for path in found}

    def size(self, path: str) -> int | None:
        with self._reaching(f"read {path} in"):
            system, root = remote.file_system(self.url)
            info = remote.info_of(system, f"{root}/{path}")
        return None if info is None else int(info["size"])

    def read(self, path: str, size: int) -> Iterator[bytes]:
        with self._reaching(f"read {path} in"):
            system, root = remote.file_system(self.url)
            for start in range(0, size, CHUNK_BYTES):
                stop = min(size, start + CHUNK_BYTES)
                yield (data := _read(system, f"{root}/{path}", start, stop))
                if start + len(data) < stop:
                    return

    def create(self) -> None:
        """Do nothing, as each write makes the folders that it needs."""

    def write(self, path: str, size: int, chunks: Chunks) -> None:
        with self._reaching(f"write {path} to"):
            system, root = remote.file_system(self.url)
            remote.retried(partial(_write, system, f"{root}/{path}", size, chunks))

    def sync(self, paths: Iterable[str]) -> None:
        """Do nothing, as an object is stored for good once it is written."""

    def delete(self, paths: Sequence[str]) -> None:
        with self._reaching("delete in"):
            system, root = remote.file_system(self.url)
            for path in (f"{root}/{path}" for path in paths):
                try:
                    remote.retried(partial(system.rm_file, path))
                except FileNotFoundError:
                    # Some clients, such as FTP's, report any failure as a missing file.
                    if remote.info_of(system, path) is not None:
                        raise OSError(f"{path} is still there") from None

    def _reaching(self, doing: str) -> AbstractContextManager[None]:
        return remote.reaching(self.url, doing, StoreError)


def _read(system: Any, path: str, start: int, stop: int) -> bytes:
    """Read a range of a file, and ask for the rest for as long as the answers are short."""

    def piece_from(at: int) -> tuple[bytes, bool]:
        piece = system.cat_file(path, start=at, end=stop)
        is_last = at + len(piece) >= stop or at + len(piece) >= system.size(path)
        if not piece and not is_last:
            raise ConnectionError("the download was cut off")
        return piece, is_last

    pieces, is_last = [], False
    while not is_last:
        piece, is_last = remote.retried(partial(piece_from, start))
        pieces.append(piece)
        start += len(piece)
    return b"".join(pieces)


def _write(system: Any, path: str, size: int, chunks: Chunks) -> None:
    # Object stores have no directories, and asking for one would create the bucket.
    if not system.async_impl:
        system.makedirs(path.rpartition("/")[0], exist_ok=True)
    if size <= _PART_BYTES:
        system.pipe_file(path, b"".join(chunks()))
        return
    file = system.open(path, "wb", block_size=max(_PART_BYTES, size // _MOST_PARTS))
    try:
        for chunk in chunks():
            file.write(chunk)
        file.close()
    except BaseException:
        # Closing it would store the part that has been written.
        with suppress(Exception):
            file.discard()
            file.closed = True
        raise
