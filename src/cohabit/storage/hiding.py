"""Renames a table's file while it is not live, so that other readers of its directory skip it.

Spark skips a name that starts with a dot, and a glob such as `*.parquet` one with another ending.
The catalog knows the file by its plain name throughout, and a storage finds it under any.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from cohabit.storage.interface import TABLES

Result = TypeVar("Result")

_ENDING = ".hidden"


def is_adopted(path: str) -> bool:
    """Tell whether a file is outside the store's directories."""
    return path.startswith("/")


def hidden(path: str) -> str:
    return f"{dotted(path)}{_ENDING}" if _can_hide(path) else path


def dotted(path: str) -> str:
    """Return the hidden name that a store may have from an earlier release."""
    directory, _, name = path.rpartition("/")
    return f"{directory}/.{name}" if _can_hide(path) and not name.startswith(".") else path


def shown(path: str) -> str:
    directory, _, name = (plain := path.removesuffix(_ENDING)).rpartition("/")
    return f"{directory}/{name[1:]}" if _can_hide(plain) and name.startswith(".part-") else path


def all_names(path: str) -> list[str]:
    return list(dict.fromkeys([path, hidden(path), dotted(path)]))


def under_any_name(use: Callable[[str], Result], path: str) -> Result:
    """Call `use` with the name that the file has now."""
    try:
        return use(path)
    except FileNotFoundError:
        if not _can_hide(path):
            raise
    # The file may be renamed between two tries.
    for name in (*all_names(path)[1:], path):
        with suppress(FileNotFoundError):
            return use(name)
    return use(hidden(path))


def _can_hide(path: str) -> bool:
    return path.startswith(f"{TABLES}/") and path.endswith(".parquet")
