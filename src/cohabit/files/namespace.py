"""The names of stored files. They are paths, and a directory exists while a file is below it."""

from collections.abc import Callable, Iterable
from itertools import islice

from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import StoredFile
from cohabit.common import names
from cohabit.errors import UsageError

Only = Callable[[Transaction], set[int | None]]
"""A function that returns the ids of the files for which a user's condition holds."""

_LONGEST_PART_BYTES = 255
_NEIGHBOURS_COMPARED = 2000


def tidy(name: str) -> str:
    return "/".join(part for part in str(name).split("/") if part not in ("", "."))


def checked_name(name: str) -> str:
    """Tidy a file's name, and raise unless `get` could write it below any directory."""
    tidied = tidy(name)
    if not names.is_plain(tidied):
        cause = "it is empty, is not UTF-8, or has control characters"
    elif ".." in tidied.split("/"):
        cause = "it has .. as a part"
    elif max(map(len, tidied.encode().split(b"/"))) > _LONGEST_PART_BYTES:
        cause = f"a part of it is longer than {_LONGEST_PART_BYTES} bytes"
    else:
        return tidied
    raise UsageError(f"{names.show(name)} cannot name a file: {cause}", "--name gives another")


def select(db: Transaction, name: str) -> list[StoredFile]:
    """Return the file of this name, or all that are below the directory."""
    tidied = tidy(name).encode(errors="replace").decode()
    if file := catalog.find_file(db, tidied):
        return [file]
    if below := list(catalog.files_below(db, tidied)):
        return below
    beside = islice(catalog.files_below(db, tidied.rpartition("/")[0]), _NEIGHBOURS_COMPARED)
    hint = names.near_miss(tidied, (file.name for file in beside)) or "`cohabit ls` lists the files"
    raise UsageError(f"the store has no file {names.show(name)}", hint)


def narrowed(db: Transaction, files: Iterable[StoredFile], only: Only | None) -> list[StoredFile]:
    ids = only and only(db)
    return [file for file in files if ids is None or file.id in ids]


def with_locator(db: Transaction, locator: str) -> list[StoredFile]:
    files = catalog.files_with_locator(db, locator) if names.is_plain(locator) else []
    if not files:
        raise UsageError(
            f"no file has the locator {names.show(locator)}", "`cohabit ls` shows the locators"
        )
    return files
