"""Finds and reads the files that are given to `put`."""

import io
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from cohabit.common import names
from cohabit.common.user_input import is_folder, matching_paths, user_path
from cohabit.errors import InputError, UsageError
from cohabit.files.namespace import checked_name
from cohabit.files.runtime.cluster import scratch_directory
from cohabit.files.runtime.reader import CHUNK_BYTES


@dataclass(frozen=True)
class LocalFile:
    """A file that is to be put, with the name that it will have in the store."""

    name: str
    path: Path
    size: int
    locator: str | None = None

    def chunks(self) -> Iterator[memoryview]:
        try:
            with self.path.open("rb") as file:
                # On macOS, a spool that is opened again is still at its end.
                file.seek(0)
                before = os.fstat(file.fileno())
                while chunk := file.read(CHUNK_BYTES):
                    yield memoryview(chunk)
                after = os.fstat(file.fileno())
        except OSError as error:
            raise _unreadable(self.path, error) from error
        if (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
            raise InputError(f"{self.path} changed while it was read", "nothing was stored")


@contextmanager
def local_files(
    given: Any, name: str | None, prefix: str, locator: str | None, store: Path
) -> Iterator[list[LocalFile]]:
    """Find the files of a path, a glob, bytes, a binary stream, `-` or a list of paths."""
    is_one = isinstance(given, str | bytes | os.PathLike) or hasattr(given, "read")
    with ExitStack() as stack:
        try:
            found = [
                pair
                for source in ([given] if is_one else given)
                for pair in _find(source, store, stack)
            ]
            if not found:
                raise InputError("there are no files to put")
            if name is not None and len(found) > 1:
                raise UsageError("--name names one file", "--prefix puts several below a directory")
            if name is None and not all(own for own, _ in found):
                raise UsageError("a stream has no name of its own", "give one with --name")
            files = [
                LocalFile(
                    checked_name(f"{prefix}/{checked_name(own if name is None else name)}"),
                    path,
                    path.stat().st_size,
                    locator,
                )
                for own, path in found
            ]
        except OSError as error:
            raise _unreadable(error.filename or "the stream", error) from error
        yield _distinct(files)


def has_directory(given: Any) -> bool:
    listed = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(each, str | os.PathLike) and user_path(each).is_dir() for each in listed)


def _find(source: Any, store: Path, stack: ExitStack) -> Iterator[tuple[str, Path]]:
    if isinstance(source, io.TextIOBase):
        raise UsageError("cannot put a stream of text", "open it in binary mode")
    if source == "-" or isinstance(source, bytes) or hasattr(source, "read"):
        stream = io.BytesIO(source) if isinstance(source, bytes) else source
        yield "", _spooled(sys.stdin.buffer if source == "-" else stream, store, stack)
        return
    if not isinstance(source, str | os.PathLike) or not source:
        raise UsageError(f"cannot put {names.show(source)}", "give a path, bytes or a stream")
    path = user_path(source)
    matches = [] if os.path.lexists(path) else matching_paths(path)
    for each in matches or [path]:
        if is_folder(each):
            yield from ((str(p.relative_to(each)), p) for p in _walk(each, [store.resolve()]))
        elif each.is_file():
            yield each.name, each
        else:
            with each.open("rb") as pipe:
                yield each.name, _spooled(pipe, store, stack)


def _walk(directory: Path, avoided: list[Path]) -> Iterator[Path]:
    """List the files below a directory, following links but not into the store or in a circle."""
    if (real := directory.resolve()) in avoided:
        return
    for path in sorted(directory.iterdir()):
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            yield from _walk(path, [*avoided, real])
        elif stat.S_ISREG(mode):
            yield path
        else:
            raise InputError(f"{path} is not an ordinary file", "nothing was stored")


def _spooled(stream: Any, store: Path, stack: ExitStack) -> Path:
    """Copy a stream to a temporary file, so that its size is known and it can be read again."""
    spool = stack.enter_context(tempfile.TemporaryFile(dir=scratch_directory(store)))  # noqa: SIM115
    shutil.copyfileobj(stream, spool, CHUNK_BYTES)
    spool.flush()
    return Path(f"/dev/fd/{spool.fileno()}")


def _distinct(files: Sequence[LocalFile]) -> list[LocalFile]:
    by_name: dict[str, LocalFile] = {}
    for file in files:
        first = by_name.setdefault(file.name, file)
        if first is not file and not first.path.samefile(file.path):
            raise _clash(first, file)
    for file in files:
        for parent in map(str, PurePosixPath(file.name).parents):
            if parent in by_name:
                raise _clash(by_name[parent], file)
    return list(by_name.values())


def _clash(first: LocalFile, second: LocalFile) -> UsageError:
    return UsageError(
        f"{first.path} and {second.path} both need the name {names.show(first.name)}",
        "put a directory that holds both, or put each with a --prefix of its own",
    )


def _unreadable(path: object, error: OSError) -> InputError:
    return InputError(f"cannot read {path}: {error.strerror or error}", "nothing was stored")
