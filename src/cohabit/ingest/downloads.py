"""Copies a remote file to this machine. After a failure it goes on where it was."""

import re
import shutil
from collections.abc import Callable
from functools import partial
from typing import IO, Any

from cohabit.common import remote
from cohabit.common.units import KIB, MIB
from cohabit.errors import InputError
from cohabit.ingest.urls import RemoteFile, version_of

_STEP_BYTES = 16 * MIB
_LEAST_STEP_BYTES = 256 * KIB
_MOST_RESTARTS = 5
_SIGNATURE = re.compile(
    r"(?i)(x-amz-|x-goog-|(signature|expires|policy|key-pair-id|\w*access\w*id|sig|s[eptv]|sk\w+)=)"
)


class _ChangedError(Exception):
    """The file is no longer the one whose start has been read."""


def download(file: RemoteFile, sink: IO[bytes], is_known: Callable[[str], bool]) -> str | None:
    """Appends it to `sink`, and returns its version. A web server tells that only with the
    file itself, which is left unread if it `is_known`."""
    start = sink.tell()
    with remote.reaching(file.url if remote.is_web(file.url) else file.name, "read", InputError):
        system, _ = remote.file_system(file.url)
        for _ in range(_MOST_RESTARTS):
            try:
                if remote.is_web(file.url):
                    return _WebDownload(system, file, sink).run(is_known)
                if file.version is None:
                    return remote.retried(partial(_copy, system, file, sink, start))
                return _copy_in_steps(system, file, sink)
            except _ChangedError:
                sink.truncate(sink.seek(start))
                file = file if remote.is_web(file.url) else _as_it_is_now(system, file)
    raise InputError(f"{file.name} keeps changing while it is read", "try again later")


def _copy(system: Any, file: RemoteFile, sink: IO[bytes], start: int) -> None:
    sink.truncate(sink.seek(start))
    with system.open(file.path, "rb") as stream:
        shutil.copyfileobj(stream, sink, MIB)


def _copy_in_steps(system: Any, file: RemoteFile, sink: IO[bytes]) -> str | None:
    done, step, requests, pauses = 0, _STEP_BYTES, 0, remote.Pauses()
    while done < file.size:
        # One byte beyond the end shows a file that has grown.
        stop = done + step if done + step < file.size else file.size + 1
        try:
            data = system.cat_file(file.path, start=done, end=stop)
        except Exception as error:
            if remote.status_of(error) == 416:
                raise _ChangedError from error
            pauses.after(error)
            step = max(_LEAST_STEP_BYTES, min(step, file.size) // 4)
            continue
        if len(data) != min(stop, file.size) - done:
            raise _ChangedError
        sink.write(data)
        done, requests, pauses = done + len(data), requests + 1, remote.Pauses()
    if requests > 1 and _as_it_is_now(system, file) != file:
        raise _ChangedError
    return file.version


def _as_it_is_now(system: Any, file: RemoteFile) -> RemoteFile:
    system.invalidate_cache()
    info = remote.retried(lambda: system.info(file.path))
    return file._replace(size=info["size"], version=version_of(file.name, info))


class _WebDownload:
    """It sends nothing but GET, as a presigned URL allows no other request."""

    def __init__(self, system: Any, file: RemoteFile, sink: IO[bytes]) -> None:
        from fsspec.asyn import sync

        self._system = system
        self._wait = partial(sync, system.loop)
        self._file = file
        self._sink = sink
        self._done = 0
        self._validator: str | None = None

    def run(self, is_known: Callable[[str], bool]) -> str | None:
        pauses = remote.Pauses()
        while True:
            before = self._done
            try:
                return self._attempt(is_known)
            except _ChangedError:
                raise
            except Exception as error:
                pauses = remote.Pauses() if self._done > before else pauses
                pauses.after(error)

    def _attempt(self, is_known: Callable[[str], bool]) -> str | None:
        if self._done and self._validator is None:
            raise _ChangedError
        response = self._wait(self._request)
        try:
            etag = response.headers.get("ETag", "W/")
            strong = None if etag.startswith("W/") else etag
            validator = strong or response.headers.get("Last-Modified")
            span = re.match(r"bytes (\d+)-", response.headers.get("Content-Range", ""))
            at = int(span[1]) if span and response.status == 206 else 0
            if (self._done and validator != self._validator) or at > self._done:
                raise _ChangedError
            self._validator, version = validator, strong and self._version(strong)
            if version and not self._done and is_known(version):
                return str(version)
            # A server that knows no ranges sends the start again.
            while data := self._wait(response.content.read, MIB):
                self._done += self._sink.write(data[max(0, self._done - at) :])
                at += len(data)
            return version
        finally:
            self._system.loop.call_soon_threadsafe(response.close)

    async def _request(self) -> Any:
        options = dict(self._system.kwargs)
        headers = {**options.pop("headers", {}), "Accept-Encoding": "identity"}
        if self._done:
            headers |= {"Range": f"bytes={self._done}-", "If-Range": self._validator}
        session, url = await self._system.set_session(), self._system.encode_url(self._file.url)
        options |= {"auto_decompress": False, "raise_for_status": True}
        return await session.get(url, headers=headers, **options)

    def _version(self, etag: str) -> str | None:
        """An ETag is that of one URL, with its query. Only a signature may differ."""
        query = self._file.url.partition("?")[2].split("&")
        kept = [part for part in query if not _SIGNATURE.match(part)]
        return version_of(f"{self._file.name}?{'&'.join(kept)}", {"ETag": etag})
