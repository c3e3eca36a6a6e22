"""Reaches and lists URLs through fsspec, with retries, and keeps credentials out of messages.

fsspec's own `walk`, `find`, `glob`, `exists` and `isdir` take an error for "nothing there".
The listings here raise every error but the answer that a path does not exist.
"""

import errno
import os
import random
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import lru_cache
from importlib.util import find_spec
from typing import Any, TypeVar
from urllib.parse import unquote

from cohabit.errors import CohabitError, UsageError, missing_extra

Result = TypeVar("Result")
Info = Mapping[str, Any]
"""fsspec's description of a file or a folder, with at least `name`, `type` and `size`."""

FIRST_PAUSE_SECONDS = 0.25
_ATTEMPTS = 7
_LONGEST_PAUSE_SECONDS = 30
_PATIENCE_SECONDS = 120

_URL = re.compile(r"[a-z][a-z0-9+]*://|[a-z0-9]+::")
_USER = re.compile(r"(?<=://)(?:[^/@\s:]*:[^@\s]*|[^/@\s]*)@")
_QUERY = re.compile(
    r"(https?://[^?\s]*)\?[^\s'\"]*|\?(?=[^\s/]*(?i:sig|token|secret|password|key)\w*=)[^\s'\"]*"
)
_EXTRAS = {"s3": "s3fs", "http": "aiohttp"}
_PACKAGES = {"gs": "gcsfs", "gcs": "gcsfs", "abfs": "adlfs", "abfss": "adlfs", "az": "adlfs"}
_OBJECT_STORES = {"s3", "gs", "abfs"}
_PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
_PASSING_NUMBERS = {errno.EBUSY, errno.ETIMEDOUT, getattr(errno, "EREMOTEIO", errno.EBUSY)}
_PASSING_CLASSES = re.compile(
    "Connection|Connector|Disconnected|Timeout|Payload|Incomplete|HTTPClient"
)


def is_url(name: str) -> bool:
    return bool(_URL.match(name)) and not os.path.lexists(name)


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def without_secrets(text: str) -> str:
    """Remove passwords and signatures from the URLs in a text for messages or the catalog."""
    return _QUERY.sub(r"\1", _USER.sub("", text))


def file_system(url: str) -> tuple[Any, str]:
    """Return a URL's file system, with no cached listings, and the URL's path in it."""
    import fsspec

    _check_installed(url)
    if url.startswith(("s3://", "s3a://")) and "::" not in url:
        settings = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
        system = _s3(repr((settings, fsspec.config.conf.get("s3"), os.getpid())))
        path = system._strip_protocol(url)
    else:
        system, path = fsspec.core.url_to_fs(url, **_web_options(url))
    system.invalidate_cache()
    return system, path


def forget_credentials() -> None:
    """Drop the cached S3 clients, so that the next request reads its credentials again."""
    _s3.cache_clear()


@contextmanager
def reaching(url: str, doing: str, kind: type[CohabitError]) -> Iterator[None]:
    """Report any failure as an error of `kind`, without its cause, which may show the URL."""
    shown = without_secrets(url)
    try:
        yield
    except (CohabitError, MemoryError):
        raise
    except ImportError as error:
        raise UsageError(f"{shown} needs another package", _scrubbed(error, url)) from None
    except Exception as error:  # Each file system has errors of its own.
        if isinstance(error, FileNotFoundError) or status_of(error) in (404, 410):
            raise UsageError(f"cannot {doing} {shown}: no file matches it") from None
        is_refused = isinstance(error, PermissionError) or status_of(error) in (401, 403)
        hint = None
        if is_refused or "Credentials" in type(error).__name__:
            hint = "check the credentials, and that they have not expired"
        reason = ("access is refused: " if is_refused else "") + _scrubbed(error, url)
        raise kind(f"cannot {doing} {shown}: {reason}", hint) from None


def retried(step: Callable[[], Result]) -> Result:
    pauses = Pauses()
    while True:
        try:
            return step()
        except Exception as error:
            pauses.after(error)


class Pauses:
    """The pauses between the attempts at one step, each about twice as long as the last."""

    def __init__(self) -> None:
        self._failures = 0
        self._since = 0.0

    def after(self, error: Exception) -> None:
        """Wait before the next attempt, or raise an error that will not pass or has lasted."""
        self._since = self._since or time.monotonic()
        self._failures += 1
        is_spent = self._failures >= _ATTEMPTS or time.monotonic() - self._since > _PATIENCE_SECONDS
        if is_spent or not _may_pass(error):
            raise error
        asked = (getattr(error, "headers", None) or {}).get("Retry-After", "")
        pause = FIRST_PAUSE_SECONDS * 2 ** (self._failures - 1) * random.uniform(0.5, 1)
        time.sleep(min(max(pause, int(asked) if asked.isdigit() else 0), _LONGEST_PAUSE_SECONDS))


def info_of(system: Any, path: str) -> Info | None:
    """Describe a file or a folder, or return None if it does not exist."""
    return _unless_absent(system, lambda: system.info(path))


def entries_of(system: Any, folder: str) -> dict[str, Info] | None:
    """List the files and folders directly in a folder by path, or return None if it is absent."""
    listed = _unless_absent(system, lambda: system.ls(folder, detail=True))
    if listed is None:
        return None
    # A listing does not say whether a link leads to a folder.
    return {
        path: (info["type"] not in ("file", "directory") and info_of(system, path)) or info
        for path, info in _by_path(listed, folder).items()
    }


def files_below(
    system: Any,
    folder: str,
    skips: Callable[[str], bool] = lambda path: False,
    *,
    is_seen: bool = False,
) -> dict[str, Info] | None:
    """List the files at any depth below a folder by path, or return None if it is absent.

    A folder whose path `skips` accepts need not be entered. An object store has no empty folders.
    A folder that `is_seen` in a listing of its parent is absent only if it has left that too.
    """
    tree = _tree(system, folder, skips, is_seen)
    return tree and {path: info for path, info in tree.items() if not is_folder(info)}


def matches_of(
    system: Any, pattern: str, skips: Callable[[str], bool] = lambda path: False
) -> dict[str, Info]:
    """List the files and folders that match a glob, by path. `skips` is as in `files_below`."""
    folder, slash, _ = before_wildcard(pattern).rpartition("/")
    parts = pattern[len(folder + slash) :].split("/")
    return dict(sorted(_matches(system, folder or slash, parts, skips)))


def before_wildcard(pattern: str) -> str:
    return re.split(r"[*?\[]", pattern)[0]


def is_folder(info: Info) -> bool:
    return bool(info["type"] == "directory")


def status_of(error: BaseException | None) -> int | None:
    """Return the HTTP status in an error of aiohttp, botocore, or Azure's or Google's library."""
    if error is None:
        return None
    response = getattr(error, "response", None)
    of_boto = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    given = [getattr(error, name, None) for name in ("status", "status_code", "code")]
    found = (each for each in (*given, of_boto.get("HTTPStatusCode")) if isinstance(each, int))
    return next(found, None) or status_of(error.__cause__)


def _matches(
    system: Any, folder: str, parts: list[str], skips: Callable[[str], bool], is_seen: bool = False
) -> Iterator[tuple[str, Info]]:
    from fsspec.utils import glob_translate

    part, *rest = parts
    if part == "**":
        expression = re.compile(glob_translate("/".join(parts)))
        for path, info in (_tree(system, folder, skips, is_seen) or {}).items():
            if expression.match(path.removeprefix(folder).lstrip("/")):
                yield path, info
        return
    if _is_object_store(system) and folder and (prefix := before_wildcard(part)):
        entries = _found(system, folder, maxdepth=1, prefix=prefix)
    else:
        entries = _entries(system, folder, is_seen)
    for path, info in (entries or {}).items():
        if not fnmatchcase(path.rpartition("/")[2], part):
            continue
        if not rest:
            yield path, info
        elif is_folder(info) and not skips(path):
            yield from _matches(system, path, rest, skips, is_seen=True)


def _tree(
    system: Any, folder: str, skips: Callable[[str], bool], is_seen: bool = False
) -> dict[str, Info] | None:
    """List the files and folders at any depth below a folder."""
    if _is_object_store(system):
        return _found(system, folder) or None
    entries = _entries(system, folder, is_seen)
    if entries is None:
        return None
    tree = dict(entries)
    for path, info in entries.items():
        if is_folder(info) and not skips(path):
            tree |= _tree(system, path, skips, is_seen=True) or {}
    return tree


def _entries(system: Any, folder: str, is_seen: bool) -> dict[str, Info] | None:
    entries = entries_of(system, folder)
    # Some clients, such as FTP's, report any failure as a missing file.
    is_doubtful = entries is None and is_seen and not _is_object_store(system)
    if is_doubtful and folder in (entries_of(system, system._parent(folder)) or {}):
        raise OSError(f"the folder {folder} cannot be listed")
    return entries


def _found(system: Any, folder: str, **options: Any) -> dict[str, Info] | None:
    """List an object store by prefix, which needs no request for each folder and hides no error."""
    found = _unless_absent(
        system, lambda: system.find(folder, withdirs=True, detail=True, **options)
    )
    return None if found is None else _by_path(found.values(), folder)


def _by_path(listed: Iterable[Info], folder: str) -> dict[str, Info]:
    # A listing may hold the folder itself, and a key that ends in a slash only marks a folder.
    return {
        info["name"].rstrip("/"): info
        for info in listed
        if info["name"].strip("/") != folder.strip("/")
        and (is_folder(info) or not info["name"].endswith("/"))
    }


def _unless_absent(system: Any, ask: Callable[[], Result]) -> Result | None:
    def afresh() -> Result:
        system.invalidate_cache()
        try:
            return ask()
        finally:
            system.invalidate_cache()

    try:
        return retried(afresh)
    except (FileNotFoundError, NotADirectoryError):
        return None


def _is_object_store(system: Any) -> bool:
    protocols = [system.protocol] if isinstance(system.protocol, str) else system.protocol
    return not _OBJECT_STORES.isdisjoint(protocols)


def _may_pass(error: BaseException) -> bool:
    kinds = " ".join(kind.__name__ for kind in type(error).__mro__)
    # aiohttp gives an answer that was cut off the status 400.
    if "Payload" not in kinds and (status := status_of(error) or 0) >= 400:
        return status in _PASSING_STATUSES
    if "SSL" in kinds or "DNS" in kinds:
        return False
    is_passing = getattr(error, "errno", None) in _PASSING_NUMBERS or _PASSING_CLASSES.search(kinds)
    return bool(is_passing) or (error.__cause__ is not None and _may_pass(error.__cause__))


def _scrubbed(error: Exception, url: str) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    if getattr(error, "status", None):
        text = f"HTTP {status_of(error)} {getattr(error, 'message', '')}".strip()
    if type(error).__name__ == "TooManyRedirects":
        text = "the server redirects too many times"
    text = without_secrets(text)
    secrets = [*_USER.findall(url), *re.findall(r"[?&][^=&]+=([^&]{4,})", url)]
    for secret in (each.rstrip("@").rpartition(":")[2] for each in secrets):
        text = text.replace(secret, "...").replace(unquote(secret), "...") if secret else text
    return text


def _check_installed(url: str) -> None:
    for protocol in re.findall(r"(?:^|::)([a-z0-9]+)://", url):
        extra = {"s3a": "s3", "https": "http"}.get(protocol, protocol)
        if extra in _EXTRAS and not find_spec(_EXTRAS[extra]):
            raise missing_extra(without_secrets(url), extra)
        if protocol in _PACKAGES and not find_spec(package := _PACKAGES[protocol]):
            raise UsageError(
                f"{without_secrets(url)} needs the package {package}", f"run: pip install {package}"
            )


@lru_cache(4)
def _s3(settings: str) -> Any:
    """Return the S3 client for these settings."""
    import fsspec

    # fsspec's own cache would keep a client whose keys or endpoint have been changed since.
    return fsspec.filesystem("s3", skip_instance_cache=True)


def _web_options(url: str) -> dict[str, Any]:
    """Return the options that make aiohttp use proxies and allow requests of any length."""
    if not (match := re.search(r"(?:^|::)(https?)://", url)):
        return {}
    import aiohttp
    import fsspec

    timeout = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=60)
    given = fsspec.config.conf.get("http", {}).get("client_kwargs", {})
    options = {"client_kwargs": {"timeout": timeout, "trust_env": True, **given}}
    return options if is_web(url) else {match[1]: options}
