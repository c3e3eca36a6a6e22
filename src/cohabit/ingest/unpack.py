"""Opens compressed files and archives, and tells formats apart, all by their first bytes."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import IO, Any

import pyarrow as pa

from cohabit.errors import CohabitError, InputError
from cohabit.ingest.sources import InputFile, Spool, folder_values
from cohabit.ingest.urls import is_hidden

Opener = Callable[[], IO[bytes]]

_MOST_LAYERS = 3
_HEAD_BYTES = 512

_CODECS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "zstd"),
}
_ZIP = rb"PK(\x03\x04|\x05\x06)"
_BINARY_FORMATS = {
    "parquet": rb"PAR1[\x00-\x08\x15]|PAR1.{0,64}[\x00-\x08]",
    "arrow": rb"ARROW1\x00|\xff\xff\xff\xff",
    "orc": rb"ORC.{0,64}[\x00-\x08]",
    "avro": rb"Obj\x01",
    "xlsx": _ZIP + rb"|\xd0\xcf\x11\xe0",
}
_READ_ERRORS = (
    OSError,
    EOFError,
    UnicodeDecodeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
    pa.ArrowException,
)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report whatever a decoder raises as a fault of the input `name`."""
    try:
        yield
    except (CohabitError, MemoryError):
        raise
    except _READ_ERRORS as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        path = getattr(error, "filename", None)
        raise InputError(f"cannot read {path or name}: {cause}") from error


def head_of(source: InputFile) -> bytes:
    with source.open() as stream:
        return stream.read(_HEAD_BYTES)


def binary_format(source: InputFile) -> str | None:
    head = head_of(source)
    return next((f for f, magic in _BINARY_FORMATS.items() if re.match(magic, head, re.S)), None)


def unpack(source: InputFile, spool: Spool, layers: int = 0) -> Iterator[InputFile]:
    """Yield the plain files in a compressed file or an archive, or else the file itself."""
    if layers > _MOST_LAYERS:
        raise InputError(f"{source.name} is packed more than {_MOST_LAYERS} times over")
    head = head_of(source)
    if head[257:262] == b"ustar" and b"\0" in head:
        yield from _members(source, _in_tar(seekable(source, spool)), spool, layers)
        return
    for magic, codec in _CODECS.items():
        if re.match(magic, head):
            opener = partial(_open_through, source.open, codec)
            yield from unpack(replace(source, open=opener, path=None), spool, layers + 1)
            return
    if not re.match(_ZIP, head):
        yield source
        return
    source = seekable(source, spool)
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        members = sorted(archive.infolist(), key=lambda member: member.filename)
    if any(m.filename in ("[Content_Types].xml", "mimetype") for m in members):
        yield source
        return
    openers = ((m, partial(_open_member, source.name, m)) for m in members if not m.is_dir())
    inside = [
        (m.filename, replace(source, open=partial(_open_through, source.open, own)))
        for m, own in openers
    ]
    yield from _members(source, inside, spool, layers)


def _members(
    archive: InputFile, members: list[tuple[str, InputFile]], spool: Spool, layers: int
) -> Iterator[InputFile]:
    for path, _ in members:
        if re.search(r"(^|/)(_delta_log/|\.hoodie/|metadata/[^/]*\.metadata\.json$)", path):
            raise InputError(
                f"{archive.name} holds a Delta, Iceberg or Hudi table",
                "unpack it, and load its folder",
            )
    for path, member in sorted(members, key=itemgetter(0)):
        if not any(is_hidden(part) for part in path.split("/") if part.strip(".")):
            yield from unpack(
                replace(member, name=f"{archive.name}:{path}", path=None), spool, layers + 1
            )


def _in_tar(source: InputFile) -> list[tuple[str, InputFile]]:
    """List the ordinary files of a tar archive by name, without its links."""

    def extracted(member: tarfile.TarInfo, stream: IO[bytes]) -> IO[bytes] | None:
        return tarfile.TarFile(fileobj=stream).extractfile(member)

    def as_file(member: tarfile.TarInfo) -> InputFile:
        opener = partial(_open_through, source.open, partial(extracted, member))
        folders = source.folders | folder_values(member.name.split("/")[:-1])
        changed = member.mtime if 0 < member.mtime < source.modified else source.modified
        return InputFile(member.name, opener, folders, modified=changed)

    with source.open() as stream, tarfile.TarFile(fileobj=stream) as archive:
        members = [member for member in archive if member.isfile()]
        # tarfile takes a damaged or missing header for the end.
        stream.seek(archive.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise InputError(f"cannot read {source.name}: the archive is damaged or cut short")
    return [(member.name, as_file(member)) for member in members]


def seekable(source: InputFile, spool: Spool) -> InputFile:
    with source.open() as stream:
        return source if stream.seekable() else replace(source, open=spool.add(stream))


def _open_member(name: str, member: zipfile.ZipInfo, stream: IO[bytes]) -> IO[bytes]:
    try:
        return zipfile.ZipFile(stream).open(member)
    except RuntimeError as error:
        raise InputError(
            f"{name}:{member.filename} is encrypted, or compressed in a rare way", "unzip it first"
        ) from error


def _open_through(opener: Opener, codec: Callable[[IO[bytes]], Any]) -> IO[bytes]:
    with ExitStack() as stack:
        decoder = stack.enter_context(codec(stack.enter_context(opener())))
        return io.BufferedReader(_Unpacked(decoder, stack.pop_all()))


class _Unpacked(io.RawIOBase):
    """A decoder's output, which closes the file beneath it too."""

    def __init__(self, decoder: IO[bytes], resources: ExitStack) -> None:
        self._decoder, self._resources = decoder, resources

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._decoder.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._resources.close()
        super().close()
