"""One pass over an input before it is parsed: how much of it is new, and is it UTF-8?"""

import io
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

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
_SIZE = attrgetter("size")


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


class Head(NamedTuple):
    """The first bytes of an input, by which the contents that it may continue are looked up."""

    seed: bytes
    data: bytes

    def digest(self, size: int = DIGESTED_HEAD_BYTES) -> bytes:
        return xxhash.xxh3_128_digest(self.seed + self.data[:size])


@dataclass
class Survey:
    """The fingerprints of one input, from a single pass over its bytes."""

    head: Head
    whole: Prefix
    lines: Prefix
    """The part up to the last line end."""
    tail: bytes
    """What follows the last line end."""
    loaded: Content | None
    """The longest prefix that the table already has."""
    foreign: ForeignText | None
    data: bytes | None
    """All of the bytes, if they came in one read."""


class Ledger:
    """The contents that a table has, and those that the present load is adding."""

    def __init__(self, contents: Iterable[Content]) -> None:
        self._by_head: dict[bytes, list[Content]] = defaultdict(list)
        self._by_digest: dict[bytes, Content] = {}
        self._by_packed: dict[bytes, Content] = {}
        self._by_source: dict[str, Content] = {}
        self._short_sizes: set[int] = set()
        self._by_size = list(contents)
        for content in self._by_size:
            self._index(content)
        self._by_size.sort(key=_SIZE)

    @classmethod
    def of(cls, contents: Iterable[Content]) -> "Ledger":
        """Return a new ledger of the contents, copied from the one that they have, if any."""
        if not isinstance(contents, IndexedContents):
            return cls(contents)
        ledger = cls(())
        vars(ledger).update((name, each.copy()) for name, each in vars(contents.ledger).items())
        return ledger

    def add(self, content: Content) -> None:
        # A copy of the ledger shares these lists.
        self._by_head[content.head_digest] = list(self.starting_like(content.head_digest))
        self._index(content)
        insort(self._by_size, content, key=_SIZE)

    def packed_as(self, digest: bytes) -> Content | None:
        return self._by_packed.get(digest)

    def last_from(self, source: str) -> Content | None:
        return self._by_source.get(source)

    def sources(self) -> Iterable[str]:
        return self._by_source.keys()

    def starting_like(self, head_digest: bytes) -> list[Content]:
        return self._by_head.get(head_digest, [])

    def diverging(self, head: Head, prefix: Content | None) -> list[Content]:
        """Return the contents with a file's head that came after its longest known prefix."""
        alike = self.starting_like(head.digest())
        later = alike[alike.index(prefix) + 1 :] if prefix in alike else alike
        return [each for each in later if prefix is None or each.size > prefix.size]

    def just_below(self, size: int, count: int) -> list[Content]:
        """Return the largest contents that are smaller than `size`."""
        end = bisect_left(self._by_size, size, key=_SIZE)
        return self._by_size[max(0, end - count) : end]

    def possible_prefixes(self, head: Head, most_bytes: int = 2**63) -> list[Content]:
        """Return the contents with the same head, and the longest shorter one that begins it."""
        found = [each for each in self.starting_like(head.digest()) if each.size <= most_bytes]
        if found and found[0].size == len(head.data):
            return found
        sizes = range(min(len(head.data), most_bytes), 0, -1)
        digests = map(head.digest, filter(self._short_sizes.__contains__, sizes))
        short = next(filter(None, map(self._by_digest.get, digests)), None)
        return [short, *found] if short else found

    def may_begin(self, content: Content) -> bool:
        """Tell whether one of the contents could be a prefix of another whose bytes are gone."""
        return bool(self._short_sizes or self.starting_like(content.head_digest))

    def _index(self, content: Content) -> None:
        self._by_head[content.head_digest].append(content)
        self._by_digest.setdefault(content.digest, content)
        self._by_source[content.source] = content
        if content.size < DIGESTED_HEAD_BYTES:
            self._short_sizes.add(content.size)
        if content.packed_digest is not None:
            self._by_packed[content.packed_digest] = content


class IndexedContents(list[Content]):
    """Contents that come with their ledger, for many loads to share. Neither may be changed."""

    def __init__(self, contents: Iterable[Content], ledger: Ledger | None = None) -> None:
        super().__init__(contents)
        self.ledger = ledger or Ledger(self)

    def __reduce__(self) -> tuple[type, tuple[list[Content]]]:
        return list, (list(self),)

    def followed_by(self, added: list[Content]) -> "IndexedContents":
        ledger = Ledger.of(self)
        for content in added:
            ledger.add(content)
        return IndexedContents(self + added, ledger)


def seed_of(source: InputFile) -> bytes:
    # The same bytes under another day=... folder are other rows.
    return repr(sorted(source.folders.items())).encode()


def new_hash(source: InputFile) -> xxhash.xxh3_128:
    return xxhash.xxh3_128(seed_of(source))


def digest_of(source: InputFile, most_bytes: int = 2**63) -> bytes:
    hasher = new_hash(source)
    with source.open() as stream:
        while data := stream.read(min(READ_BYTES, most_bytes)):
            hasher.update(data)
            most_bytes -= len(data)
    return hasher.digest()


def head_of(source: InputFile) -> Head:
    with source.open() as stream:
        return Head(seed_of(source), stream.read(DIGESTED_HEAD_BYTES))


def survey(source: InputFile, ledger: Ledger, line_end: bytes | None) -> Survey:
    """Fingerprint an input in one pass. `line_end` is None if it is not made of lines."""
    with source.open() as stream:
        data = stream.read(READ_BYTES)
        head = Head(seed_of(source), data[:DIGESTED_HEAD_BYTES])
        small = data if len(data) < READ_BYTES else None
        prefixes = _Prefixes(source, ledger.possible_prefixes(head))
        checker = _Utf8Checker()
        tail = b""
        while data:
            block, tail = split_at_last_line(data, line_end, tail)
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
    return Survey(head, prefixes.so_far(), lines, tail, prefixes.longest, checker.foreign, small)


def split_at_last_line(
    data: bytes, line_end: bytes | None, before: bytes = b""
) -> tuple[bytes, bytes]:
    """Return the whole lines of `before` and `data` together, and the rest."""
    if line_end is None:
        return before + data, b""
    # Unlike `+`, this lets go of the GIL while it copies.
    data = b"".join((before, data))
    position = data.rfind(line_end)
    # In UTF-16 the same bytes can straddle two characters.
    while position > 0 and position % len(line_end):
        position = data.rfind(line_end, 0, position + len(line_end) - 1)
    cut = position + len(line_end) if position >= 0 else 0
    if data.startswith(_LONG_HOLE, cut):
        zeros = len(data) - cut - len(data[cut:].lstrip(b"\0"))
        # It may be longer than any line. Some of it stays, to be known as a hole by itself.
        cut += zeros - zeros % len(HOLE) - len(HOLE)
    lines, rest = io.BytesIO(data), data[cut:]
    # As the only owner of the bytes, the stream shortens them with no copy.
    del data
    lines.truncate(cut)
    return lines.getvalue(), rest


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
        if self.foreign is None and not is_ascii(block):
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


def is_ascii(block: bytes) -> bool:
    """Do what `bytes.isascii` does, but let go of the GIL."""
    return bool(np.frombuffer(block, np.uint8).max(initial=0) < 128)


def count_lines(block: bytes, line_end: bytes = b"\n") -> int:
    if len(line_end) > 1:
        return block.count(line_end)
    # Several times faster than bytes.count, and it lets go of the GIL.
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == line_end[0]))
