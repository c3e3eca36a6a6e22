"""Paths and text files as users give them."""

import codecs
import errno
import glob
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path


def user_path(given: str | os.PathLike[str]) -> Path:
    """Expand a leading ~ to a home directory, unless there is a file of that very name."""
    return Path(given if os.path.lexists(given) else os.path.expanduser(given))  # noqa: PTH111


def matching_paths(pattern: Path, skips: Callable[[Path], bool] = lambda path: False) -> list[Path]:
    """Expand a recursive glob as `glob.glob` does, but raise if a folder cannot be listed.

    Paths that `skips` accepts are left out, with all that is below them.
    """
    return sorted(set(_matching(Path(), pattern.parts, skips)), key=str)


def names_in(folder: str | Path) -> list[str]:
    """List a folder. Only one that does not exist has no names; any other failure is raised."""
    with _unless_absent():
        return os.listdir(folder)  # noqa: PTH208 - only the names are wanted
    return []


def is_folder(path: Path) -> bool:
    """Tell whether a path leads to a folder. Unlike `Path.is_dir`, raise if that is unknown."""
    with _unless_absent():
        return stat.S_ISDIR(path.stat().st_mode)
    return False


@contextmanager
def _unless_absent() -> Iterator[None]:
    """Ignore the errors which say that a path leads nowhere, as a link to itself does."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        if error.errno != errno.ELOOP:
            raise


def _matching(
    path: Path, parts: tuple[str, ...], skips: Callable[[Path], bool], above: tuple[Path, ...] = ()
) -> Iterator[Path]:
    if not parts:
        yield path
        return
    part, rest = parts[0], parts[1:]
    if not glob.has_magic(part):
        with _unless_absent():
            (path / part).lstat()
            yield from _matching(path / part, rest, skips)
        return
    names = (name for name in names_in(path) if part.startswith(".") or not name.startswith("."))
    found = [path / name for name in names if fnmatchcase(name, part) and not skips(path / name)]
    if part != "**":
        for each in found:
            yield from _matching(each, rest, skips)
    # A link may lead in a circle.
    elif is_folder(path) and (real := path.resolve()) not in above:
        yield from _matching(path, rest, skips) if rest or path.parts else ()
        for each in found:
            if is_folder(each):
                yield from _matching(each, parts, skips, (*above, real))
            elif not rest:
                yield each


def decoded_text(data: bytes) -> str:
    """Decode UTF-8, or UTF-16 with a byte order mark, as Windows writes it."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8-sig")
