"""Lists and opens the files that a URL stands for, through fsspec."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, Any

from cohabit.errors import InputError, UsageError

_URL = re.compile(r"[a-z][a-z0-9+]*://|[a-z0-9]+::")
_OF_THIS_PROCESS = re.compile(r"(^|::)(memory|cohabit)://")


@dataclass(frozen=True)
class RemoteFile:
    """It is no more than names, so that another machine can open it."""

    url: str
    path: str
    name: str
    size: int
    """0 if unknown."""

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


def shared_urls(given: Any) -> list[str]:
    """The input of a load, if all of it is at URLs that mean the same on other machines."""
    listed = list(given) if isinstance(given, list | tuple) else [given]
    shared = (isinstance(u, str) and is_url(u) and not _OF_THIS_PROCESS.search(u) for u in listed)
    return listed if all(shared) else []


def remote_files(url: str) -> list[RemoteFile]:
    with _reaching(url) as (system, root):
        sizes = {root: 0} if _is_web(url) else _sizes(system, root)
        return [
            RemoteFile(url, path, _without_secrets(system.unstrip_protocol(path)), size)
            for path, size in sorted(sizes.items())
        ]


@contextmanager
def _reaching(url: str) -> Iterator[tuple[Any, str]]:
    import fsspec

    shown = _without_secrets(url)
    try:
        yield fsspec.core.url_to_fs(url)
    except ImportError as error:
        raise UsageError(f"reading {shown} needs another package", str(error)) from error
    except FileNotFoundError as error:
        raise UsageError(f"no file matches {shown}, or it cannot be reached") from error
    except Exception as error:  # Each file system has errors of its own.
        raise InputError(f"cannot read {shown}: {str(error).replace(url, shown)}") from error


def _is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def _sizes(system: Any, root: str) -> dict[str, int]:
    if system.isfile(root):
        return {root: system.size(root) or 0}
    sizes = {}
    for match in system.glob(root) if glob.has_magic(root) else [root]:
        for path, info in system.find(match, detail=True).items():
            below = PurePosixPath(path.removeprefix(match)).parts or [PurePosixPath(path).name]
            if not any(map(is_hidden, below)):
                sizes[path] = info.get("size") or 0
    if not sizes:
        raise FileNotFoundError(root)
    return sizes


def _without_secrets(url: str) -> str:
    """Names go into messages and the catalog; passwords and signatures must not."""
    url = re.sub(r"(?<=://)[^/@]*@", "", url)
    return url.partition("?")[0] if url.startswith("http") else url
