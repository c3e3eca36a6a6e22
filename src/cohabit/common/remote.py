"""Reaches URLs through fsspec: it retries what may pass, and keeps credentials out of messages."""

import errno
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib.util import find_spec
from typing import Any, TypeVar
from urllib.parse import unquote

from cohabit.errors import CohabitError, UsageError, missing_extra

Result = TypeVar("Result")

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
    """Names go into messages and the catalog; passwords and signatures must not."""
    return _QUERY.sub(r"\1", _USER.sub("", text))


def file_system(url: str) -> tuple[Any, str]:
    """With the URL's path there. It has no listing left from earlier calls."""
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
    """The next use reads them afresh."""
    _s3.cache_clear()


@contextmanager
def reaching(url: str, doing: str, kind: type[CohabitError]) -> Iterator[None]:
    """Reports any failure as one of `kind`. Its cause is dropped, as that may show the URL."""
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
    """Those between the attempts at one step. Each is about twice as long as the last."""

    def __init__(self) -> None:
        self._failures = 0
        self._since = 0.0

    def after(self, error: Exception) -> None:
        """Raises the error, if it will not pass or has lasted too long."""
        self._since = self._since or time.monotonic()
        self._failures += 1
        is_spent = self._failures >= _ATTEMPTS or time.monotonic() - self._since > _PATIENCE_SECONDS
        if is_spent or not _may_pass(error):
            raise error
        asked = (getattr(error, "headers", None) or {}).get("Retry-After", "")
        pause = FIRST_PAUSE_SECONDS * 2 ** (self._failures - 1) * random.uniform(0.5, 1)
        time.sleep(min(max(pause, int(asked) if asked.isdigit() else 0), _LONGEST_PAUSE_SECONDS))


def status_of(error: BaseException | None) -> int | None:
    """HTTP's, as aiohttp, botocore and Azure's and Google's libraries give it."""
    if error is None:
        return None
    response = getattr(error, "response", None)
    of_boto = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    given = [getattr(error, name, None) for name in ("status", "status_code", "code")]
    found = (each for each in (*given, of_boto.get("HTTPStatusCode")) if isinstance(each, int))
    return next(found, None) or status_of(error.__cause__)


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
    """fsspec's own cache would keep a client whose keys or endpoint have been changed since."""
    import fsspec

    return fsspec.filesystem("s3", skip_instance_cache=True)


def _web_options(url: str) -> dict[str, Any]:
    """By itself, aiohttp ends any request after five minutes, and uses no proxy."""
    if not (match := re.search(r"(?:^|::)(https?)://", url)):
        return {}
    import aiohttp
    import fsspec

    timeout = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=60)
    given = fsspec.config.conf.get("http", {}).get("client_kwargs", {})
    options = {"client_kwargs": {"timeout": timeout, "trust_env": True, **given}}
    return options if is_web(url) else {match[1]: options}
