"""Lists and opens the files that a URL stands for, through fsspec."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from cohabit.errors import CohabitError, InputError, UsageError
from cohabit.ingest.lakes import LakeTable, TableFinder

_URL = re.compile(r"[a-z][a-z0-9+]*://|[a-z0-9]+::")
_TABLE_MARK = re.compile(r"(.*?)/(?:_delta_log|\.hoodie|metadata)/")
_OF_THIS_PROCESS = re.compile(r"(^|::)(memory|cohabit)://")


@dataclass(frozen=True)
class RemoteFile:
    """It is no more than names, so that another machine can open it."""

    url: str
    path: str
    name: str
    size: int
    """0 if unknown."""
    table: LakeTable | None = None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        options = {"block_size": 0} if _is_web(self.url) else {}
        with _reaching(self.url) as (system, _), system.open(self.path, "rb", **options) as stream:
            yield stream


def is_url(name: str) -> bool:
    return bool(_URL.match(name)) and not os.path.lexists(name)


def is_hidden(name: str) -> bool:
    """Editors, Hadoop and Spark keep their own files under such names."""
    return name.startswith((".", "_", "~$")) and "=" not in name


def is_hidden_match(path: str, pattern: str) -> bool:
    """Whether a wildcard has led into such a name, which the pattern does not ask for."""
    asked = [part for part in pattern.split("/") if is_hidden(part)]
    hidden = filter(is_hidden, path.split("/"))
    return not all(
        any(part == each or fnmatchcase(part, each) for each in asked) for part in hidden
    )


def shared_urls(given: Any) -> list[str]:
    """The input of a load, if all of it is at URLs that mean the same on other machines."""
    listed = list(given) if isinstance(given, list | tuple) else [given]
    shared = (isinstance(u, str) and is_url(u) and not _OF_THIS_PROCESS.search(u) for u in listed)
    return listed if all(shared) else []


def remote_files(url: str, *, as_files: bool = False) -> list[RemoteFile]:
    with _reaching(url) as (system, root):
        tables = TableFinder(partial(_names_in, system), is_blind=as_files or _is_web(url))
        sizes, files = {root: 0} if _is_web(url) else _sizes(system, root, tables), []
        for path, size in sorted(sizes.items()):
            name = _without_secrets(system.unstrip_protocol(path))
            table = tables.checked(path, name, is_folder=size is None)
            table = table and table._replace(location=system.unstrip_protocol(table.location))
            files.append(RemoteFile(url, path, name, size or 0, table))
        return files


def _names_in(system: Any, folder: str) -> list[str]:
    try:
        return [path.rstrip("/").rpartition("/")[2] for path in system.ls(folder, detail=False)]
    except OSError:
        return []


@contextmanager
def _reaching(url: str) -> Iterator[tuple[Any, str]]:
    import fsspec

    shown = _without_secrets(url)
    try:
        yield fsspec.core.url_to_fs(url)
    except CohabitError:
        raise
    except ImportError as error:
        raise UsageError(f"reading {shown} needs another package", str(error)) from error
    except FileNotFoundError as error:
        raise UsageError(f"no file matches {shown}, or it cannot be reached") from error
    except Exception as error:  # Each file system has errors of its own.
        raise InputError(f"cannot read {shown}: {str(error).replace(url, shown)}") from error


def _is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def _sizes(system: Any, root: str, tables: TableFinder) -> Mapping[str, int | None]:
    """A table's folder stands for all of its files, and has no size."""
    if system.isfile(root):
        return {root: system.size(root) or 0}
    sizes: dict[str, int | None] = {}
    for match in system.glob(root) if glob.has_magic(root) else [root]:
        found = {} if is_hidden_match(match, root) else system.find(match, detail=True)
        marks = filter(None, (_TABLE_MARK.match(path, len(match)) for path in found))
        folders = {folder for mark in marks if tables.at(folder := match + mark[1])}
        for path, info in found.items():
            own = next((folder for folder in folders if path.startswith(f"{folder}/")), None)
            if not any(map(is_hidden, PurePosixPath((own or path).removeprefix(match)).parts)):
                sizes[own or path] = None if own else info.get("size") or 0
    if not sizes:
        raise FileNotFoundError(root)
    return sizes


def _without_secrets(url: str) -> str:
    """Names go into messages and the catalog; passwords and signatures must not."""
    url = re.sub(r"(?<=://)[^/@]*@", "", url)
    return url.partition("?")[0] if url.startswith("http") else url
