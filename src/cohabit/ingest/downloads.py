"""Copies a remote file to this machine, resumes after a failure, and checks the full length."""

import re
import shutil
from collections.abc import Callable
from functools import partial
from typing import IO, Any, NamedTuple

from cohabit.common import remote
from cohabit.common.feedback import notice
from cohabit.common.units import KIB, MIB
from cohabit.errors import InputError
from cohabit.ingest.urls import RemoteFile, described, version_of

_STEP_BYTES = 16 * MIB
_LEAST_STEP_BYTES = 256 * KIB
_MOST_RESTARTS = 5
_SIGNATURES = (
    # The parameters that show a URL to be signed, and those that belong to its signature:
    # version 4 of S3's and Google's, their version 2 and CloudFront's, and Azure's.
    (
        ("x-(amz|goog)-signature",),
        "x-(amz|goog)-(algorithm|credential|date|expires|signedheaders|signature|security-token)",
    ),
    (
        ("signature", "awsaccesskeyid|googleaccessid|key-pair-id"),
        "signature|expires|policy|awsaccesskeyid|googleaccessid|key-pair-id|x-amz-security-token",
    ),
    (("sig", "sv"), "sig|s[eipstv]|spr|sip|srt|sk[estv]|sk[ot]id"),
)


class _ChangedError(Exception):
    """The file is no longer the one whose start has been read."""


class _IncompleteError(ConnectionError):
    """A transfer has ended early without an error of its own. Another attempt may go further."""

    def __init__(self, done: int, size: int | None) -> None:
        of_all = "" if size is None else f" of {size:,}"
        super().__init__(f"the download breaks off after {done:,}{of_all} bytes")


def download(file: RemoteFile, sink: IO[bytes], is_known: Callable[[str], bool]) -> str | None:
    """Append a file to `sink`, and return its version.

    A web server tells the version only with the file, which is left unread if that `is_known`.
    """
    start = sink.tell()
    with remote.reaching(file.url if remote.is_web(file.url) else file.name, "read", InputError):
        system, _ = remote.file_system(file.url)
        for left in reversed(range(_MOST_RESTARTS)):
            try:
                if remote.is_web(file.url):
                    return _WebDownload(system, file, sink, is_last=not left).run(is_known)
                if file.is_encoded:
                    # The server ignores ranges, and only the transport knows the unpacked length.
                    sink.write(remote.retried(partial(system.cat_file, file.path)))
                elif file.version is None:
                    remote.retried(partial(_copy, system, file, sink, start))
                else:
                    _copy_in_steps(system, file, sink)
                return file.version
            except _ChangedError:
                sink.truncate(sink.seek(start))
                file = file if remote.is_web(file.url) else _as_it_is_now(system, file)
    raise InputError(
        f"{file.name} keeps changing or breaking off while it is read", "try again later"
    )


def _copy(system: Any, file: RemoteFile, sink: IO[bytes], start: int) -> None:
    sink.truncate(sink.seek(start))
    with system.open(file.path, "rb") as stream:
        shutil.copyfileobj(stream, sink, MIB)
    # A log may have grown since it was listed.
    if (done := sink.tell() - start) < file.size:
        _check_unchanged(system, file)
        raise _IncompleteError(done, file.size)


def _copy_in_steps(system: Any, file: RemoteFile, sink: IO[bytes]) -> None:
    done, step, requests, pauses = 0, _STEP_BYTES, 0, remote.Pauses()
    while done < file.size:
        # One byte beyond the end shows a file that has grown.
        stop = done + step if done + step < file.size else file.size + 1
        try:
            data = system.cat_file(file.path, start=done, end=stop)
            if len(data) != min(stop, file.size) - done:
                _check_unchanged(system, file)
                if done + len(data) < min(stop, file.size):
                    raise _IncompleteError(done + len(data), file.size)
                raise OSError(f"the server sends other than the {file.size:,} bytes that it lists")
        except Exception as error:
            if remote.status_of(error) == 416:
                raise _ChangedError from error
            pauses.after(error)
            step = max(_LEAST_STEP_BYTES, min(step, file.size) // 4)
            continue
        sink.write(data)
        done, requests, pauses = done + len(data), requests + 1, remote.Pauses()
    if requests > 1:
        _check_unchanged(system, file)


def _check_unchanged(system: Any, file: RemoteFile) -> None:
    if _as_it_is_now(system, file) != file:
        raise _ChangedError


def _as_it_is_now(system: Any, file: RemoteFile) -> RemoteFile:
    if (info := remote.info_of(system, file.path)) is None:
        raise FileNotFoundError(file.path)
    return described(file, info)


class _Resource(NamedTuple):
    """What the replies of a web server must agree on, for their bytes to be of one file."""

    url: str
    """The URL that answered, after redirects, without its signature."""
    validator: str | None
    encoding: str | None


class _WebDownload:
    """A download by GET alone, as a presigned URL allows no other request."""

    def __init__(self, system: Any, file: RemoteFile, sink: IO[bytes], *, is_last: bool) -> None:
        from fsspec.asyn import sync

        self._system = system
        self._wait = partial(sync, system.loop)
        self._file = file
        self._sink = sink
        self._is_last = is_last
        self._done = 0
        self._size: int | None = None
        self._resource = _Resource("", None, None)
        self._version: str | None = None

    def run(self, is_known: Callable[[str], bool]) -> str | None:
        pauses = remote.Pauses()
        while True:
            before = self._done
            try:
                if self._attempt(is_known):
                    return self._version
                if self._done == before:
                    raise _IncompleteError(self._done, self._size)
                pauses = remote.Pauses()
            except _ChangedError:
                raise
            except Exception as error:
                pauses = remote.Pauses() if self._done > before else pauses
                pauses.after(error)

    def _attempt(self, is_known: Callable[[str], bool]) -> bool:
        """Ask for the rest of the file, and tell whether nothing more is needed."""
        if self._done and self._resource.validator is None:
            raise _ChangedError
        before, response = self._done, self._wait(self._request)
        try:
            if response.status == 416 and self._done:
                return self._ends_here(response)
            at = self._accept(response)
            if self._version and not self._done and is_known(self._version):
                return True
            # A server that knows no ranges sends the start again.
            while data := self._wait(response.content.read, MIB):
                self._done += self._sink.write(data[max(0, self._done - at) :])
                at += len(data)
        finally:
            self._system.loop.call_soon_threadsafe(response.close)
        if self._size is not None:
            if self._done > self._size:
                raise _ChangedError
            return self._done == self._size
        if response.status == 206:
            return False
        if "chunked" in response.headers.get("Transfer-Encoding", "").lower():
            if at < self._done:
                raise _ChangedError
            return True
        # The end of such a reply looks like a broken connection, so a second has to confirm it.
        # That never happens if the server gives each reply a new date.
        if self._resource.validator is None or self._is_last:
            notice(f"the server gives no length for {self._file.name}, so it may be cut short")
            self._version = None
            return True
        return at == before

    def _accept(self, response: Any) -> int:
        """Check that a reply goes on with the same file, and return where its bytes begin."""
        response.raise_for_status()
        headers, at, size = response.headers, 0, response.content_length
        if response.status not in (200, 206):
            raise OSError(f"the server answers HTTP {response.status}, which is not the file")
        if response.status == 206:
            span = re.fullmatch(
                r"(?i)bytes[ =](\d+)-\d+/(\d+|\*)", headers.get("Content-Range", "")
            )
            if span is None:
                raise OSError("the server sends a part of the file, and does not say which")
            at, size = int(span[1]), None if span[2] == "*" else int(span[2])
        etag = headers.get("ETag", "W/")
        strong = None if etag.startswith("W/") else etag
        resource = _Resource(
            _unsigned(str(response.url)),
            strong or headers.get("Last-Modified"),
            headers.get("Content-Encoding"),
        )
        is_same = resource == self._resource and (None in (size, self._size) or size == self._size)
        if (self._done and not is_same) or at > self._done:
            raise _ChangedError
        # An ETag belongs to the URL that answered, with its query.
        url = _unsigned(self._file.url) + (f" {resource.url}" if response.history else "")
        self._version = strong and version_of(url, {"ETag": strong})
        self._resource = resource
        self._size = self._size if self._done and size is None else size
        return at

    def _ends_here(self, response: Any) -> bool:
        """Take the refusal of a range for the end of a file whose length was not known."""
        size = response.headers.get("Content-Range", f"/{self._done}").rpartition("/")[2]
        if self._size is not None or size != str(self._done):
            raise _ChangedError
        return True

    async def _request(self) -> Any:
        options = dict(self._system.kwargs)
        headers = {**options.pop("headers", {}), "Accept-Encoding": "identity"}
        if self._done:
            headers |= {"Range": f"bytes={self._done}-", "If-Range": self._resource.validator}
        session, url = await self._system.set_session(), self._system.encode_url(self._file.url)
        options |= {"auto_decompress": False, "raise_for_status": False}
        return await session.get(url, headers=headers, **options)


def _unsigned(url: str) -> str:
    """Return a URL without its password and its signature, which change while the file does not."""
    parts = url.partition("?")[2].split("&")
    names = {part.partition("=")[0].lower() for part in parts}
    for marks, own in _SIGNATURES:
        if all(any(re.fullmatch(mark, name) for name in names) for mark in marks):
            parts = [part for part in parts if not re.match(f"(?i)({own})=", part)]
    return f"{remote.without_secrets(url)}?{'&'.join(parts)}"
