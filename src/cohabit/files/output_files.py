"""Writes a file that the user has named. It appears whole or not at all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from cohabit.common.system.durable import replacing
from cohabit.errors import StoreError, UsageError


@contextmanager
def writing_outside(
    target: Path, protected: Sequence[Path], *, with_parents: bool = False
) -> Iterator[BinaryIO]:
    is_device = target.exists() and not target.is_file()
    path = target if is_device else target.resolve()
    if any(path.is_relative_to(each) for each in protected):
        raise UsageError(f"{target} is among the store's own files", "write it somewhere else")
    if path.is_dir() or not (with_parents or path.parent.is_dir()):
        raise UsageError(f"cannot write {target}", "name a file in a directory that exists")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") if is_device else replacing(path, sync=False) as sink:
            yield sink
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StoreError(f"cannot write {target}: {error.strerror or error}") from error
