"""Paths as users give them."""

import os
from pathlib import Path


def user_path(given: str | os.PathLike[str]) -> Path:
    """A leading ~ is a home directory, unless there is no such user or there is such a file."""
    return Path(given if os.path.lexists(given) else os.path.expanduser(given))  # noqa: PTH111
