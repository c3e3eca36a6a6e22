"""The notes that queries leave for `advise`, in the store's directory. They may be lost.

Each kind has a file of JSON lines, and one older file. So many notes of one kind do not crowd out
the others, and writers need no lock.
"""

import json
import shutil
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from cohabit.common.units import KIB
from cohabit.errors import StoreError

NOTES_NAME = "query-notes"
NO_NOTES_NAME = "query-notes.off"
MOST_BYTES = 256 * KIB
"""The size from which a file takes the place of the older one."""
_MOST_DAYS = 30

Kind = Literal["reads", "needs", "files"]


def are_kept(store: Path) -> bool:
    return not (store / NO_NOTES_NAME).exists()


def add(store: Path, kind: Kind, note: Mapping[str, object]) -> None:
    """Append a note with the present time, if that can be done."""
    line, path = json.dumps({"time": time.time(), **note}) + "\n", _path(store, kind)
    with suppress(OSError):
        try:
            file = path.open("ab", buffering=0)
        except FileNotFoundError:
            path.parent.mkdir(exist_ok=True)
            file = path.open("ab", buffering=0)
        with file:
            file.write(line.encode() if len(line) < MOST_BYTES else b"")
            is_full = file.tell() >= MOST_BYTES
        if is_full:
            path.replace(path.with_suffix(".older"))


def read(store: Path, kind: Kind, fields: Mapping[str, type | tuple[type, ...]]) -> list[Any]:
    """Return the recent notes, oldest first. Lines without these `fields` are left out."""
    path, lines, found = _path(store, kind), list[bytes](), []
    for each in (path.with_suffix(".older"), path):
        with suppress(OSError):
            lines += each.read_bytes().splitlines()
    for line in lines:
        with suppress(ValueError, LookupError, TypeError):
            note = json.loads(line)
            is_whole = all(isinstance(note[name], wanted) for name, wanted in fields.items())
            if is_whole and time.time() - note["time"] < _MOST_DAYS * 86_400:
                found.append(note)
    return found


def keep(store: Path, is_wanted: bool) -> None:
    """Turn the notes on, or else turn them off and delete those that there are."""
    try:
        if is_wanted:
            (store / NO_NOTES_NAME).unlink(missing_ok=True)
            return
        (store / NO_NOTES_NAME).touch()
        with suppress(FileNotFoundError):
            shutil.rmtree(store / NOTES_NAME)
    except OSError as error:
        raise StoreError(f"cannot change {error.filename}: {error.strerror}") from error


def _path(store: Path, kind: Kind) -> Path:
    return store / NOTES_NAME / f"{kind}.jsonl"
