"""Finds the files that a user means: paths, globs, directories, URLs and standard input."""

import glob
import io
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

from cohabit.common import names
from cohabit.common.units import MIB
from cohabit.common.user_input import user_path
from cohabit.errors import UsageError
from cohabit.ingest.lakes import LakeTable, TableFinder
from cohabit.ingest.urls import RemoteFile, is_hidden, is_hidden_match, is_url, remote_files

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
    """The present, if it is not known."""
    table: LakeTable | None = None
    """Set if it stands for a table's folder, and so has no bytes."""


class Spool:
    """Holds input that can be read only once. Its file has no name, so no crash leaves it."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._file: IO[bytes] | None = None

    def add(self, stream: IO[bytes]) -> Callable[[], IO[bytes]]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._directory)  # noqa: SIM115 - see close()
        start = self._file.tell()
        shutil.copyfileobj(stream, self._file, MIB)
        self._file.flush()
        descriptor, size = self._file.fileno(), self._file.tell() - start
        return lambda: io.BufferedReader(_Window(descriptor, start, size))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


def find_sources(
    given: Iterable[str], spool: Spool, ignored: Sequence[Path], *, as_files: bool = False
) -> Iterator[InputFile]:
    """`ignored` are the files and directories that a glob or a directory must not bring in.

    `as_files` is for reading the files of a Delta or Iceberg table as they are.
    """
    tables = TableFinder(_names_in, is_blind=as_files)
    for name in given:
        if name == "-":
            yield InputFile("standard input", spool.add(sys.stdin.buffer))
        elif is_url(name):
            yield from (downloaded(file, spool) for file in remote_files(name, as_files=as_files))
        else:
            for path in _local_paths(name, ignored, tables):
                table = tables.checked(str(path.resolve()), str(path), is_folder=path.is_dir())
                yield (
                    InputFile(str(path), io.BytesIO, table=table) if table else _local(path, spool)
                )


def _names_in(folder: str) -> list[str]:
    try:
        return [path.name for path in Path(folder).iterdir()]
    except OSError:
        return []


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
    roots = [path] if path.is_dir() else _glob(str(path))
    found = (each for root in roots for each in (_walk(root, tables) if root.is_dir() else [root]))
    paths = [p for p in dict.fromkeys(found) if not any(map(p.resolve().is_relative_to, ignored))]
    if not paths:
        raise UsageError(f"no file matches {name}")
    return paths


def _glob(pattern: str) -> list[Path]:
    matches = map(Path, sorted(glob.glob(pattern, recursive=True)))  # noqa: PTH207 - may be absolute
    return [m for m in matches if not is_hidden_match(str(m), pattern)]


def _walk(directory: Path, tables: TableFinder, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    if directory.resolve() in above:
        return
    if tables.at(str(directory.absolute())):
        yield directory
        return
    for path in sorted(directory.iterdir()):
        if is_hidden(path.name):
            continue
        if path.is_dir():
            yield from _walk(path, tables, (*above, directory.resolve()))
        else:
            yield path


def _local(path: Path, spool: Spool) -> InputFile:
    if not path.is_file():
        with path.open("rb") as pipe:
            return InputFile(str(path), spool.add(pipe))
    folders = folder_values(path.absolute().parts[:-1])
    return InputFile(
        str(path), lambda: path.open("rb"), folders, path, modified=path.stat().st_mtime
    )


def downloaded(file: RemoteFile, spool: Spool) -> InputFile:
    if file.table is not None:
        return InputFile(file.name, io.BytesIO, table=file.table)
    with file.open() as stream:
        return InputFile(file.name, spool.add(stream), folder_values(file.name.split("/")[:-1]))


def folder_values(folders: Sequence[str]) -> dict[str, str | None]:
    values: dict[str, str | None] = {}
    for folder in reversed(folders):
        column, _, value = folder.partition("=")
        if not column or "=" not in folder:
            break
        values = {unquote(column): None if value == _HIVE_NULL else unquote(value), **values}
    return values


class _Window(io.RawIOBase):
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
