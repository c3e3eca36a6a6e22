"""Lists the files that a URL stands for, through fsspec."""

import glob
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache, partial
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import xxhash

from cohabit.common import remote
from cohabit.common.remote import is_url, is_web, without_secrets
from cohabit.errors import InputError
from cohabit.ingest.lakes import LakeTable, TableFinder

_TABLE_MARK = re.compile(r"(.*?)/(?:_delta_log|\.hoodie|metadata)/")
_OF_THIS_PROCESS = re.compile(r"(^|::)(memory|cohabit)://")

Info = Mapping[str, Any]


class RemoteFile(NamedTuple):
    """It is no more than names, so that another machine can open it."""

    url: str
    path: str
    name: str
    size: int
    """0 if unknown."""
    version: str | None = None
    """It is another for any other bytes. None if the listing does not tell."""
    table: LakeTable | None = None

    def __repr__(self) -> str:
        return f"RemoteFile({self.name!r})"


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
    with remote.reaching(url, "read", InputError):
        system, root = remote.file_system(url)
        if is_web(url):
            return [RemoteFile(url, root, without_secrets(url), 0)]
        base = re.split(r"[*?\[]", root)[0].rpartition("/")[0] if glob.has_magic(root) else root
        tables = TableFinder(
            partial(_names_in, cache(partial(_listed, system)), base), is_blind=as_files
        )
        files = []
        for path, info in sorted(remote.retried(lambda: _matches(system, root, tables)).items()):
            name = without_secrets(system.unstrip_protocol(path))
            table = tables.checked(path, name, is_folder=info is None)
            table = table and table._replace(location=system.unstrip_protocol(table.location))
            size, version = (info.get("size") or 0, version_of(name, info)) if info else (0, None)
            files.append(RemoteFile(url, path, name, size, version, table))
        return files


def version_of(name: str, info: Info) -> str | None:
    """A time is not enough, as a file can change twice within its precision."""
    etag = str(info.get("ETag") or info.get("etag") or "").strip('"')
    described = f"{name} {info.get('size')} {etag}".encode(errors="replace")
    return xxhash.xxh3_128_hexdigest(described) if etag else None


def _names_in(listed: Callable[[str], list[str]], base: str, folder: str) -> list[str]:
    """Below `base`, the listing that has found the files tells which folders there are."""
    parent, _, name = folder.rpartition("/")
    return [] if parent.startswith(f"{base}/") and name not in listed(parent) else listed(folder)


def _listed(system: Any, folder: str) -> list[str]:
    try:
        paths = remote.retried(lambda: system.ls(folder, detail=False))
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return []
    return [path.rstrip("/").rpartition("/")[2] for path in paths]


def _matches(system: Any, root: str, tables: TableFinder) -> dict[str, Info | None]:
    """A table's folder stands for all of its files, and has no info."""
    system.invalidate_cache()
    with suppress(FileNotFoundError):
        if (info := system.info(root))["type"] == "file":
            return {root: info}
    matches = system.glob(root, detail=True) if glob.has_magic(root) else {root: {}}
    files: dict[str, Info | None] = {}
    for match, info in matches.items():
        if is_hidden_match(match, root):
            continue
        found = {match: info} if info.get("type") == "file" else system.find(match, detail=True)
        marks = filter(None, (_TABLE_MARK.match(path, len(match)) for path in found))
        folders = {folder for mark in marks if tables.at(folder := match + mark[1])}
        # A key that ends in a slash only marks a folder.
        for path in (path for path in found if not path.endswith("/")):
            own = next((folder for folder in folders if path.startswith(f"{folder}/")), None)
            if not any(map(is_hidden, PurePosixPath((own or path).removeprefix(match)).parts)):
                files[own or path] = None if own else found[path]
    if not files:
        raise FileNotFoundError(root)
    return files
