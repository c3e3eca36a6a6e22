"""A table's file has a dot before its name while it is not live, so that Spark passes it over.

The catalog knows it by its plain name throughout, and a storage finds it under either.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from cohabit.storage.interface import TABLES

Result = TypeVar("Result")


def is_adopted(path: str) -> bool:
    """Such a file is outside the store's directories."""
    return path.startswith("/")


def hidden(path: str) -> str:
    directory, _, name = path.rpartition("/")
    return f"{directory}/.{name}" if _can_hide(path) and not name.startswith(".") else path


def shown(path: str) -> str:
    directory, _, name = path.rpartition("/")
    return f"{directory}/{name[1:]}" if _can_hide(path) and name.startswith(".part-") else path


def under_either_name(use: Callable[[str], Result], path: str) -> Result:
    """It may be renamed between two tries."""
    if hidden(path) != path:
        for name in (path, hidden(path), path):
            with suppress(FileNotFoundError):
                return use(name)
    return use(hidden(path))


def _can_hide(path: str) -> bool:
    return path.startswith(f"{TABLES}/") and path.endswith(".parquet")
