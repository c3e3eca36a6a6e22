"""Finds an earlier export in a text file that has gained rows elsewhere than at its end.

The table has only a digest of the earlier file. So the new file is hashed without as many bytes as
it has gained, at each place where an export gains rows: before the first, and in a JSON document
also after the last.
"""

import codecs
import io
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any, NamedTuple

from cohabit.catalog.records import Content
from cohabit.common.units import KIB
from cohabit.ingest.formats.interface import TextReader
from cohabit.ingest.sources import InputFile
from cohabit.ingest.survey import (
    DIGESTED_HEAD_BYTES,
    READ_BYTES,
    Head,
    Ledger,
    Prefix,
    digest_of,
    seed_of,
)
from cohabit.ingest.text import Text

_CANDIDATES = 16
"""How many of the contents nearest in size are tried, beside the last one of the same name."""
_CLOSING_BYTES = 4 * KIB
_MARKS = (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE, codecs.BOM_UTF8, b"\xff\xfe", b"\xfe\xff")


class EarlierExport(NamedTuple):
    """A content that a file holds, and the bytes that the file has gained since."""

    content: Content
    gained: range


def opening_of(reader: TextReader, head: bytes, encoding: str, line_end: bytes | None) -> int:
    """Return how many bytes come before a file's first row."""
    if reader.is_list:
        bracket = "[".encode(encoding)
        return head.find(bracket) + len(bracket) if bracket in head else 0
    if reader.header_lines:
        return len(head) - len(head.split(line_end, reader.header_lines)[-1])
    return next((len(mark) for mark in _MARKS if head.startswith(mark)), 0)


@dataclass(frozen=True)
class Export:
    """A text file that may be a later export of one that the table has."""

    text: Text
    opening: int
    """How many bytes come before its first row."""
    is_list: bool
    """Whether its rows are the items of a JSON list, which may also grow at its end."""

    def earlier_in(self, ledger: Ledger, data: bytes | None = None) -> EarlierExport | None:
        """Find the largest content that the file holds. `data` spares unpacking a small file."""
        source, size = self.text.source, self.text.end.size
        last = ledger.last_from(source.name)
        candidates = {*ledger.just_below(size, _CANDIDATES), last}
        smaller = [each for each in candidates if each and self.opening < each.size < size]
        if not smaller or self.text.start > self.opening:
            return None
        with source.open() if data is None else io.BytesIO(data) as opened:
            if not opened.seekable() and size >= READ_BYTES:
                # Unpacking a large file once more would slow down each load of one.
                return None
            stream = opened if opened.seekable() else io.BytesIO(opened.read(size))
            closing = self._closing(stream)
            # Every list holds an empty one.
            smaller = [c for c in smaller if c.size > self.opening + closing or c == last]
            for content in sorted(smaller, key=lambda each: (-each.size, each.source)):
                for start in (self.opening, *([content.size - closing] if closing else [])):
                    found = EarlierExport(content, range(start, start + size - content.size))
                    if start >= self.opening and self._holds(found, stream):
                        return found
        return None

    def without(self, earlier: EarlierExport) -> Text:
        """Return the text that gives only the rows which the earlier export lacks."""
        text, (content, gained) = self.text, earlier
        if text.line_end is not None:
            return replace(text, end=Prefix(gained.stop, digest_of(text.source, gained.stop)))
        before = replace(text, source=self.before(gained), end=Prefix(content.size, content.digest))
        return replace(text, earlier=before)

    def before(self, gained: range) -> InputFile:
        """Return the file as it was before it gained these bytes."""
        source = self.text.source
        return replace(source, open=partial(_open_without, source, gained), path=None)

    def _closing(self, stream: IO[bytes]) -> int:
        """Return how many bytes follow the last record of a JSON list, or else 0."""
        if not self.is_list:
            return 0
        start = stream.seek(max(0, self.text.end.size - _CLOSING_BYTES))
        tail = stream.read(self.text.end.size - start)
        bracket = tail.rfind("]".encode(self.text.encoding))
        if bracket < 0:
            return 0
        space = re.escape("\0".encode(self.text.encoding)[1:])
        spaces = re.match(rb"(?:%b\s|\s%b)*" % (space, space), tail[:bracket][::-1])
        return len(tail) - bracket + (spaces.end() if spaces else 0)

    def _holds(self, earlier: EarlierExport, stream: IO[bytes]) -> bool:
        (content, gained), line_end = earlier, self.text.line_end or b""
        stream.seek(gained.stop - len(line_end))
        if stream.read(len(line_end)) != line_end:
            return False
        wanted = min(content.size, DIGESTED_HEAD_BYTES)
        after = stream.read(max(0, wanted - gained.start))
        stream.seek(0)
        head = Head(seed_of(self.text.source), stream.read(min(wanted, gained.start)) + after)
        # A small content that ended before a half-written line has the head of the whole file.
        if head.digest() not in (content.head_digest, content.digest):
            return False
        return digest_of(self.before(gained), content.size) == content.digest


def _open_without(source: InputFile, gap: range) -> IO[bytes]:
    return io.BufferedReader(_Without(source.open(), gap))


class _Without(io.RawIOBase):
    """A stream with one range of its bytes left out."""

    def __init__(self, stream: IO[bytes], gap: range) -> None:
        self._stream, self._gap, self._position = stream, gap, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._stream.seekable()

    def tell(self) -> int:
        return self._position - len(range(self._gap.start, min(self._position, self._gap.stop)))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence != io.SEEK_SET:
            raise io.UnsupportedOperation("only a seek from the start is possible")
        self._position = self._stream.seek(offset + len(self._gap) * (offset >= self._gap.start))
        return offset

    def readinto(self, buffer: Any) -> int:
        while True:
            at, gap = self._position, self._gap
            edge = next((edge for edge in (gap.start, gap.stop) if edge > at), at + len(buffer))
            data = self._stream.read(min(len(buffer), edge - at))
            self._position += len(data)
            if at not in gap or not data:
                buffer[: len(data)] = data
                return len(data)

    def close(self) -> None:
        self._stream.close()
        super().close()
