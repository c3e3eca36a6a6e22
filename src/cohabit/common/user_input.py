"""Paths and text files as users give them."""

import codecs
import os
from pathlib import Path


def user_path(given: str | os.PathLike[str]) -> Path:
    """A leading ~ is a home directory, unless there is no such user or there is such a file."""
    return Path(given if os.path.lexists(given) else os.path.expanduser(given))  # noqa: PTH111


def decoded_text(data: bytes) -> str:
    """UTF-8, or UTF-16 if it has a byte order mark, as Windows writes it."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8-sig")
