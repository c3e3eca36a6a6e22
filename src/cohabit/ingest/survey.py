"""One pass over an input before it is parsed: how much of it is new, and is it UTF-8?"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xxhash

from cohabit.catalog.records import Content
from cohabit.common.units import KIB, MIB
from cohabit.ingest import limits
from cohabit.ingest.sources import InputFile

READ_BYTES = 4 * MIB
HOLE = bytes(4)
"""A log that is truncated while it is open goes on after as many zeros as it had bytes."""
_LONG_HOLE = bytes(MIB)
DIGESTED_HEAD_BYTES = 4 * KIB
_SAMPLE_BYTES = 256 * KIB


@dataclass(frozen=True)
class Prefix:
    """The first `size` bytes of an input."""

    size: int
    digest: bytes


@dataclass(frozen=True)
class ForeignText:
    """The first stretch of an input that is not UTF-8."""

    line: int
    sample: bytes
    follows_utf8: bool


@dataclass
class Survey:
    """The fingerprints of one input, from a single pass over its bytes."""

    head_digest: bytes
    whole: Prefix
    lines: Prefix
    """Up to the last line end."""
    tail: bytes
    """What follows the last line end."""
    loaded: Content | None
    """The longest prefix that the table already has."""
    foreign: ForeignText | None


class Ledger:
    """The contents that a table has, and those that the present load is adding."""

    def __init__(self, contents: Iterable[Content]) -> None:
        self._by_head: dict[bytes, list[Content]] = defaultdict(list)
        self._by_packed: dict[bytes, Content] = {}
        self._shorter_than_head: list[Content] = []
        for content in contents:
            self.add(content)

    def add(self, content: Content) -> None:
        self._by_head[content.head_digest].append(content)
        if content.size < DIGESTED_HEAD_BYTES:
            self._shorter_than_head.append(content)
        if content.packed_digest is not None:
            self._by_packed[content.packed_digest] = content

    def packed_as(self, digest: bytes) -> Content | None:
        return self._by_packed.get(digest)

    def starting_like(self, head_digest: bytes) -> list[Content]:
        return self._by_head.get(head_digest, [])

    def possible_prefixes(self, head_digest: bytes) -> list[Content]:
        return [*self._shorter_than_head, *self.starting_like(head_digest)]


def new_hash(source: InputFile) -> xxhash.xxh3_128:
    # The same bytes under another day=... folder are other rows.
    return xxhash.xxh3_128(repr(sorted(source.folders.items())).encode())


def digest_of(source: InputFile, most_bytes: int = 2**63) -> bytes:
    hasher = new_hash(source)
    with source.open() as stream:
        while data := stream.read(min(READ_BYTES, most_bytes)):
            hasher.update(data)
            most_bytes -= len(data)
    return hasher.digest()


def head_digest(source: InputFile) -> bytes:
    with source.open() as stream:
        return _head_digest(source, stream.read(DIGESTED_HEAD_BYTES))


def _head_digest(source: InputFile, data: bytes) -> bytes:
    hasher = new_hash(source)
    hasher.update(data[:DIGESTED_HEAD_BYTES])
    return hasher.digest()


def survey(source: InputFile, ledger: Ledger, line_end: bytes | None) -> Survey:
    """`line_end` is None for input that is not made of lines."""
    with source.open() as stream:
        data = stream.read(READ_BYTES)
        head = _head_digest(source, data)
        prefixes = _Prefixes(source, ledger.possible_prefixes(head))
        checker = _Utf8Checker()
        tail = b""
        while data:
            block, tail = split_at_last_line(tail + data, line_end)
            prefixes.update(block)
            if line_end is not None:
                checker.update(block, line_end)
                if len(tail) > limits.LINE_BYTES:
                    raise limits.line_too_long(source.name, checker.lines + 1)
            data = stream.read(READ_BYTES)
    lines = prefixes.so_far()
    prefixes.update(tail)
    # A writer may have stopped inside a character.
    checker.update(tail.rstrip(bytes(range(128, 256))) if lines.size else tail, b"\n")
    return Survey(head, prefixes.so_far(), lines, tail, prefixes.longest, checker.foreign)


def split_at_last_line(data: bytes, line_end: bytes | None) -> tuple[bytes, bytes]:
    if line_end is None:
        return data, b""
    position = data.rfind(line_end)
    # In UTF-16 the same bytes can straddle two characters.
    while position > 0 and position % len(line_end):
        position = data.rfind(line_end, 0, position + len(line_end) - 1)
    cut = position + len(line_end) if position >= 0 else 0
    if data.startswith(_LONG_HOLE, cut):
        zeros = len(data) - cut - len(data[cut:].lstrip(b"\0"))
        # It may be longer than any line. Some of it stays, to be known as a hole by itself.
        cut += zeros - zeros % len(HOLE) - len(HOLE)
    return data[:cut], data[cut:]


class _Prefixes:
    """Hashes a stream, pausing at the size of each known content to see if that is a prefix."""

    def __init__(self, source: InputFile, candidates: list[Content]) -> None:
        self.longest: Content | None = None
        self._hash = new_hash(source)
        self._size = 0
        self._ahead = sorted(candidates, key=lambda content: -content.size)

    def update(self, data: bytes) -> None:
        rest = memoryview(data)
        while self._ahead and self._ahead[-1].size <= self._size + len(rest):
            content = self._ahead.pop()
            count = content.size - self._size
            self._hash.update(rest[:count])
            self._size, rest = content.size, rest[count:]
            if self._hash.digest() == content.digest:
                self.longest = content
        self._hash.update(rest)
        self._size += len(rest)

    def so_far(self) -> Prefix:
        return Prefix(self._size, self._hash.digest())


class _Utf8Checker:
    """Finds the first line of a stream that is not UTF-8."""

    def __init__(self) -> None:
        self.lines = 0
        self.foreign: ForeignText | None = None
        self._seen_multibyte = False

    def update(self, block: bytes, line_end: bytes) -> None:
        if self.foreign is None and not block.isascii():
            try:
                block.decode()
                self._seen_multibyte = True
            except UnicodeDecodeError as error:
                start = block.rfind(line_end, 0, error.start) + 1
                self.foreign = ForeignText(
                    self.lines + block.count(line_end, 0, start) + 1,
                    block[start : error.start + _SAMPLE_BYTES],
                    self._seen_multibyte or not block[:start].isascii(),
                )
        self.lines += count_lines(block, line_end)


def count_lines(block: bytes, line_end: bytes = b"\n") -> int:
    if len(line_end) > 1:
        return block.count(line_end)
    # Several times faster than bytes.count, and it lets go of the GIL.
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == line_end[0]))
