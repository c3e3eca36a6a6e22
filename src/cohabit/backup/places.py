"""Where a backup's files are: a directory or a URL. Each is small enough to be sent to a task."""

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
"""Gives a file's bytes, and gives them again for another attempt."""

_PART_BYTES = 16 * MIB
_MOST_PARTS = 9000


class Place(Protocol):
    """Paths are below its root. A file that was cut off is absent, or has another size."""

    @property
    def name(self) -> str:
        """With no credential in it."""

    @property
    def is_shared(self) -> bool:
        """Whether it means the same on a cluster's nodes."""

    def entries(self) -> list[str]:
        """The names in its root."""

    def listing(self, directory: str) -> dict[str, int]:
        """The paths and sizes of all files below a directory."""

    def size(self, path: str) -> int: ...

    def read(self, path: str, size: int) -> Iterator[bytes]:
        """In pieces of `CHUNK_BYTES`. They end early if the file does."""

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


@dataclass(frozen=True)
class Directory:
    """On a disk of this machine, or with `file://` on one that all nodes have mounted."""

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

    def size(self, path: str) -> int:
        with self._reporting("read", path):
            return (self.root / path).stat().st_size

    def read(self, path: str, size: int) -> Iterator[bytes]:
        with self._reporting("read", path), (self.root / path).open("rb") as file:
            yield from iter(partial(file.read, CHUNK_BYTES), b"")

    def write(self, path: str, size: int, chunks: Chunks) -> None:
        with self._reporting("write", path):
            # Only its first file makes the root, so a node that has not mounted it writes nothing.
            durable.make_directories(
                (self.root / path).parent, below=self.root if "/" in path else None
            )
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
    """In an object store, or any other file system of fsspec's."""

    url: str = field(repr=False)

    @property
    def name(self) -> str:
        return remote.without_secrets(self.url)

    @property
    def is_shared(self) -> bool:
        return not self.url.startswith("memory://")

    def entries(self) -> list[str]:
        with self._reaching("list"), suppress(FileNotFoundError):
            system, root = remote.file_system(self.url)
            found = remote.retried(lambda: system.ls(root, detail=False))
            paths = (path.strip("/") for path in found)
            return [path.rpartition("/")[2] for path in paths if path != root.strip("/")]
        return []

    def listing(self, directory: str) -> dict[str, int]:
        with self._reaching("list"):
            system, root = remote.file_system(self.url)
            found = remote.retried(lambda: system.find(f"{root}/{directory}", detail=True))
            system.invalidate_cache()
        sizes = {path.removeprefix(root).lstrip("/"): found[path]["size"] for path in found}
        # Some servers list a folder itself.
        return {path: sizes[path] for path in sizes if path != directory and path[-1] != "/"}

    def size(self, path: str) -> int:
        with self._reaching(f"read {path} in"):
            system, root = remote.file_system(self.url)
            return int(remote.retried(lambda: system.size(f"{root}/{path}")))

    def read(self, path: str, size: int) -> Iterator[bytes]:
        with self._reaching(f"read {path} in"):
            system, root = remote.file_system(self.url)
            for start in range(0, size, CHUNK_BYTES):
                stop = min(size, start + CHUNK_BYTES)
                yield remote.retried(
                    partial(system.cat_file, f"{root}/{path}", start=start, end=stop)
                )

    def write(self, path: str, size: int, chunks: Chunks) -> None:
        with self._reaching(f"write {path} to"):
            system, root = remote.file_system(self.url)
            remote.retried(partial(_write, system, f"{root}/{path}", size, chunks))

    def sync(self, paths: Iterable[str]) -> None:
        """An object is stored for good once it is written."""

    def delete(self, paths: Sequence[str]) -> None:
        with self._reaching("delete in"):
            system, root = remote.file_system(self.url)
            for path in paths:
                with suppress(FileNotFoundError):
                    remote.retried(partial(system.rm_file, f"{root}/{path}"))

    def _reaching(self, doing: str) -> AbstractContextManager[None]:
        return remote.reaching(self.url, doing, StoreError)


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
