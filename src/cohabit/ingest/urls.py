"""Lists the files that a URL stands for, through fsspec."""

import glob
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import partial
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import xxhash

from cohabit.common import remote
from cohabit.common.remote import Info, is_url, is_web, without_secrets
from cohabit.errors import InputError
from cohabit.ingest.lakes.tables import CATALOG_SCHEME, LakeTable, TableFinder, in_catalog

_TABLE_MARKS = ("_delta_log", ".hoodie", "metadata")
_TABLE_MARK = re.compile(rf"(.*?)/(?:{'|'.join(map(re.escape, _TABLE_MARKS))})/")
_OF_THIS_PROCESS = re.compile(r"(^|::)(memory|cohabit)://")


class RemoteFile(NamedTuple):
    """A file at a URL, described by plain values so that another machine can open it."""

    url: str
    path: str
    name: str
    size: int
    """0 if unknown."""
    version: str | None = None
    """A digest that changes whenever the bytes do, or None if the listing has no ETag."""
    table: LakeTable | None = None
    is_encoded: bool = False
    """Whether the server may unpack the file as it sends it, so that `size` is not its length."""

    def __repr__(self) -> str:
        return f"RemoteFile({self.name!r})"


def is_hidden(name: str) -> bool:
    """Tell whether a name is of the kind that editors, Hadoop and Spark give their own files."""
    return name.startswith((".", "_", "~$")) and "=" not in name


def is_hidden_match(path: str, pattern: str) -> bool:
    """Tell whether a wildcard has led into a hidden name that the pattern does not ask for."""
    asked = [part for part in pattern.split("/") if is_hidden(part)]
    hidden = filter(is_hidden, path.split("/"))
    return not all(
        any(part == each or fnmatchcase(part, each) for each in asked) for part in hidden
    )


def shared_urls(given: Any) -> list[str]:
    """Return the inputs of a load if all are URLs that mean the same on other machines."""
    listed = list(given) if isinstance(given, list | tuple) else [given]
    shared = (isinstance(u, str) and is_url(u) and not _OF_THIS_PROCESS.search(u) for u in listed)
    return listed if all(shared) else []


def remote_files(url: str, *, as_files: bool = False) -> list[RemoteFile]:
    """List the files and lake tables at a URL. Any listing that fails is an error."""
    if url.startswith(CATALOG_SCHEME):
        return [RemoteFile(url, url, url, 0, table=in_catalog(url))]
    with remote.reaching(url, "read", InputError):
        system, root = remote.file_system(url)
        if is_web(url):
            return [RemoteFile(url, root, without_secrets(url), 0)]
        folders = _Folders(system, root)
        tables = TableFinder(folders.names_in, is_blind=as_files)
        files = []
        for path, info in sorted(_matches(system, root, folders, tables).items()):
            name = without_secrets(system.unstrip_protocol(path))
            table = tables.checked(path, name, is_folder=info is None)
            table = table and table._replace(location=system.unstrip_protocol(table.location))
            files.append(described(RemoteFile(url, path, name, 0, table=table), info or {}))
        return files


def described(file: RemoteFile, info: Info) -> RemoteFile:
    """Give a file the size, version and encoding that its file system reports."""
    return file._replace(
        size=info.get("size") or 0,
        version=version_of(file.name, info),
        is_encoded=info.get("contentEncoding") == "gzip",
    )


def version_of(name: str, info: Info) -> str | None:
    """Return a digest of a file's name, size and ETag, or None if it has no ETag."""
    # A time is not enough, as a file can change twice within its precision.
    etag = str(info.get("ETag") or info.get("etag") or "").strip('"')
    text = f"{name} {info.get('size')} {etag}".encode(errors="replace")
    return xxhash.xxh3_128_hexdigest(text) if etag else None


class _Folders:
    """The names in the folders of one file system, each of which is listed at most once."""

    def __init__(self, system: Any, root: str) -> None:
        self._system = system
        start = remote.before_wildcard(root)
        self._base = root if start == root else start.rpartition("/")[0]
        self._names: dict[str, set[str]] = {}

    def learn(self, top: str, paths: Iterable[str]) -> None:
        """Take the names in the folders from `top` down out of a listing of all their files."""
        for path in paths:
            while len(path) > len(top):
                path, _, name = path.rpartition("/")
                self._names.setdefault(path, set()).add(name)

    def names_in(self, folder: str) -> set[str]:
        if folder not in self._names:
            # From the base down, one listing of a folder spares one for each mark of a table.
            parent, _, name = folder.rpartition("/")
            is_below = parent in self._names or parent.startswith(f"{self._base}/")
            is_absent = is_below and name not in self.names_in(parent)
            entries = None if is_absent else remote.entries_of(self._system, folder)
            self._names[folder] = {path.rpartition("/")[2] for path in entries or ()}
        return self._names[folder]


def _matches(
    system: Any, root: str, folders: _Folders, tables: TableFinder
) -> dict[str, Info | None]:
    """Return the files by path. A table's folder stands for all of its files, and has no info."""
    if (info := remote.info_of(system, root)) and info["type"] == "file":
        return {root: info}
    matches: dict[str, Info] = {root: {"type": "directory"}}
    if glob.has_magic(root):
        matches = remote.matches_of(system, root, partial(is_hidden_match, pattern=root))
    files: dict[str, Info | None] = {}
    for match, info in matches.items():
        if is_hidden_match(match, root):
            continue
        if not remote.is_folder(info):
            files[match] = info
            continue
        found = remote.files_below(system, match, _is_passed_over, is_seen=match != root) or {}
        folders.learn(match, found)
        marks = filter(None, (_TABLE_MARK.match(path, len(match)) for path in found))
        lakes = {folder for mark in marks if tables.at(folder := match + mark[1])}
        for path in found:
            own = next((folder for folder in lakes if path.startswith(f"{folder}/")), None)
            if not any(map(is_hidden, PurePosixPath((own or path).removeprefix(match)).parts)):
                files[own or path] = None if own else found[path]
    if not files:
        raise FileNotFoundError(root)
    return files


def _is_passed_over(folder: str) -> bool:
    name = folder.rpartition("/")[2]
    return is_hidden(name) and name not in _TABLE_MARKS
