"""Finds the files that a user means: paths, globs, directories, URLs and standard input."""

import glob
import io
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import unquote

from cohabit.common import names
from cohabit.common.remote import is_url
from cohabit.common.units import MIB
from cohabit.common.user_input import is_folder, matching_paths, names_in, user_path
from cohabit.engine.threads import stream_in_order
from cohabit.errors import UsageError
from cohabit.ingest.downloads import download
from cohabit.ingest.lakes.tables import LakeTable, TableFinder
from cohabit.ingest.urls import RemoteFile, is_hidden, is_hidden_match, remote_files

Written = TypeVar("Written")

_SMALL_BYTES = 4 * MIB
_DOWNLOADS_AT_ONCE = 8
_STANDARD_INPUT = "standard input"
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class InputFile:
    """Bytes that can be read any number of times."""

    name: str
    open: Callable[[], IO[bytes]]
    folders: dict[str, str | None] = field(default_factory=dict)
    """The values of the Hive-style `column=value` folders that it stands in."""
    path: Path | None = None
    """Set if the bytes are exactly those of a local file, which a program may still append to."""
    parts: dict[str, "InputFile"] = field(default_factory=dict)
    """A shapefile's other files, by their endings."""
    modified: float = field(default_factory=time.time)
    """When the file last changed, or the present if that is not known."""
    table: LakeTable | None = None
    """The lake table whose folder this stands for. Such an input has no bytes."""
    version: str | None = None
    """The version of the remote object that this is a copy of."""
    listed_size: int = 0
    """The size that the file had when it was found, before any unpacking, or 0 if unknown."""


class Spool:
    """Holds input that can be read only once. Its file has no name, so no crash leaves it."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._file: IO[bytes] | None = None

    def add(self, stream: IO[bytes]) -> Callable[[], IO[bytes]]:
        return self.filled(lambda sink: shutil.copyfileobj(stream, sink, MIB))[0]

    def filled(
        self, write: Callable[[IO[bytes]], Written]
    ) -> tuple[Callable[[], IO[bytes]], Written]:
        """Let `write` append to the spool, and return an opener of those bytes and its result."""
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._directory)  # noqa: SIM115 - see close()
        start = self._file.tell()
        written = write(self._file)
        self._file.flush()
        descriptor, size = self._file.fileno(), self._file.tell() - start
        return lambda: io.BufferedReader(_FileRange(descriptor, start, size)), written

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


def find_sources(
    given: Iterable[str], spool: Spool, ignored: Sequence[Path], *, as_files: bool = False
) -> Iterator[InputFile | RemoteFile]:
    """Find the files that names stand for, but for those in `ignored` that a glob would bring.

    With `as_files`, the files of a Delta or Iceberg table are read as they are.
    """
    tables = TableFinder(names_in, is_blind=as_files)
    for name in given:
        if name == "-":
            yield InputFile(_STANDARD_INPUT, spool.add(sys.stdin.buffer))
        elif is_url(name):
            yield from remote_files(name, as_files=as_files)
        else:
            for path in _local_paths(name, ignored, tables):
                table = tables.checked(str(path.resolve()), str(path), is_folder=path.is_dir())
                yield (
                    InputFile(str(path), io.BytesIO, table=table) if table else _local(path, spool)
                )


def is_stream(name: str) -> bool:
    """Tell whether an input's name is that of a pipe, which says nothing of what came through."""
    return name.startswith((_STANDARD_INPUT, "/dev/fd/", "/dev/stdin", "/proc/self/fd/"))


def _local_paths(name: str, ignored: Sequence[Path], tables: TableFinder) -> list[Path]:
    path = user_path(name)
    if not name:
        raise UsageError("an input's name is empty")
    if path.exists() and not path.is_dir():
        return [path]
    if not path.exists() and not glob.has_magic(name):
        siblings = [each.name for each in path.parent.glob("*")]
        hint = names.suggest(path.name, siblings, "file") if siblings else None
        raise UsageError(f"there is no file {name}", hint)
    is_unwanted = partial(_is_unwanted, pattern=str(path))
    roots = [path] if is_folder(path) else matching_paths(path, is_unwanted)
    found = (each for at in roots for each in (_walk(at, tables) if is_folder(at) else [at]))
    paths = [p for p in dict.fromkeys(found) if not any(map(p.resolve().is_relative_to, ignored))]
    if not paths:
        raise UsageError(f"no file matches {name}")
    return paths


def _is_unwanted(path: Path, pattern: str) -> bool:
    return is_hidden(path.name) and is_hidden_match(str(path), pattern)


def _walk(directory: Path, tables: TableFinder, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    if directory.resolve() in above:
        return
    if tables.at(str(directory.absolute())):
        yield directory
        return
    for path in sorted(directory.iterdir()):
        if is_hidden(path.name):
            continue
        if is_folder(path):
            yield from _walk(path, tables, (*above, directory.resolve()))
        else:
            yield path


def _local(path: Path, spool: Spool) -> InputFile:
    if not path.is_file():
        with path.open("rb") as pipe:
            return InputFile(str(path), spool.add(pipe))
    folders, status = folder_values(path.absolute().parts[:-1]), path.stat()
    return InputFile(
        str(path),
        lambda: path.open("rb"),
        folders,
        path,
        modified=status.st_mtime,
        listed_size=status.st_size,
    )


def downloaded(
    files: Sequence[RemoteFile], spool: Spool, is_known: Callable[[str], bool]
) -> Iterator[InputFile]:
    """Download files, several small ones at a time. One whose version `is_known` may be empty."""

    def early(file: RemoteFile) -> Iterator[tuple[io.BytesIO, str | None] | None]:
        if (
            file.table is None
            and file.version
            and file.size <= _SMALL_BYTES
            and not file.is_encoded
        ):
            yield (data := io.BytesIO()), download(file, data, is_known)
        else:
            yield None

    jobs = (partial(early, file) for file in files)
    with closing(stream_in_order(jobs, _DOWNLOADS_AT_ONCE)) as fetched:
        for file, small in zip(files, fetched, strict=True):
            if file.table is not None:
                yield InputFile(file.name, io.BytesIO, table=file.table)
                continue
            if small is None:
                opener, version = spool.filled(partial(download, file, is_known=is_known))
            else:
                small[0].seek(0)
                opener, version = spool.add(small[0]), small[1]
            folders = folder_values(file.name.split("/")[:-1])
            with opener() as stream:
                size = stream.seek(0, os.SEEK_END)
            yield InputFile(file.name, opener, folders, version=version, listed_size=size)


def folder_values(folders: Sequence[str]) -> dict[str, str | None]:
    values: dict[str, str | None] = {}
    for folder in reversed(folders):
        column, _, value = folder.partition("=")
        if not column or "=" not in folder:
            break
        values = {unquote(column): None if value == _HIVE_NULL else unquote(value), **values}
    return values


class _FileRange(io.RawIOBase):
    """A range of an open file, with a position of its own."""

    def __init__(self, descriptor: int, start: int, size: int) -> None:
        self._descriptor, self._start, self._size = descriptor, start, size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")[: max(0, self._size - self._position)]
        count = os.preadv(self._descriptor, [target], self._start + self._position)
        self._position += count
        return count
