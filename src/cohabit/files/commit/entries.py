"""The journal as it lies on the nodes: entries that name their parents, and each node's head."""

import gzip
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from cohabit.catalog import changes
from cohabit.catalog.changes import START, Position
from cohabit.catalog.database import Transaction
from cohabit.errors import NodeError
from cohabit.storage.interface import JOURNAL, NodeState, Storage

_PATH = re.compile(rf"{JOURNAL}/(\d+)-(\d+)(?:-(\w+))?\.(checkpoint|changes)\.jsonl\.gz")
_HEAD_LINE = re.compile(rb"((\d+) (\d+) (\w*)) ([0-9a-f]{8})")
_FORMAT_1_HEAD = re.compile(rb"(\d+) (\d+)\n")


class JournalEntry(NamedTuple):
    """One file of the journal. Changes lead to their position; a checkpoint is all of it."""

    position: Position
    is_checkpoint: bool

    @property
    def path(self) -> str:
        kind = "checkpoint" if self.is_checkpoint else "changes"
        return f"{JOURNAL}/{self.position}.{kind}.jsonl.gz"


@lru_cache(4096)
def entry_at(path: str) -> JournalEntry | None:
    if (match := _PATH.fullmatch(path)) is None:
        return None
    return JournalEntry(
        Position(int(match[1]), int(match[2]), match[3] or ""), match[4] == "checkpoint"
    )


def head_of(state: NodeState) -> list[Position]:
    """Return the last position that a node was given, then those of other branches that it saw."""
    if old := _FORMAT_1_HEAD.fullmatch(state.journal_head):
        return [Position(int(old[1]), int(old[2]))]
    lines = filter(None, map(_HEAD_LINE.fullmatch, state.journal_head.split(b"\n")))
    return [
        Position(int(line[2]), int(line[3]), line[4].decode())
        for line in lines
        if zlib.crc32(line[1]) == int(line[5], 16)
    ]


def encode_head(positions: Iterable[Position]) -> bytes:
    lines = (f"{epoch} {sequence} {digest}".encode() for epoch, sequence, digest in positions)
    return b"".join(b"%s %08x\n" % (line, zlib.crc32(line)) for line in lines)


class JournalListing:
    """What the journal directories of some nodes held when they were listed."""

    def __init__(self, storage: Storage, nodes: Iterable[str]) -> None:
        self._storage = storage
        self._read: dict[JournalEntry, bytes | None] = {}
        found = defaultdict(list)
        for node in storage.volumes(nodes):
            with suppress(NodeError):
                for entry in filter(None, map(entry_at, storage.paths(node, JOURNAL))):
                    found[entry].append(node)
        self.holders: dict[JournalEntry, list[str]] = dict(found)

    def positions(self, states: Mapping[str, NodeState]) -> set[Position]:
        """Return every position that these entries or the nodes' heads name."""
        heads = {position for state in states.values() for position in head_of(state)}
        return heads | {entry.position for entry in self.holders}

    def read(self, entry: JournalEntry) -> bytes | None:
        if entry not in self._read:
            copies = (self._copy(node, entry) for node in self.holders.get(entry, ()))
            self._read[entry] = next(filter(None, copies), None)
        return self._read[entry]

    def whole_copies(self, entry: JournalEntry) -> int:
        return sum(self._copy(node, entry) is not None for node in self.holders.get(entry, ()))

    def ancestors(self, entry: JournalEntry) -> list[Position]:
        """Return the positions before an entry, or none if it cannot be read."""
        data = self.read(entry)
        return [] if data is None else changes.ancestors(data, *entry)

    def chain(self, end: Position) -> list[JournalEntry]:
        """List the entries that rebuild the catalog at `end`, oldest first. A gap gives none."""
        found = []
        while end != START:
            if self.read(JournalEntry(end, True)) is not None:
                found.append(JournalEntry(end, True))
                break
            if not (parents := self.ancestors(JournalEntry(end, False))):
                return []
            found.append(JournalEntry(end, False))
            end = parents[0]
        return found[::-1]

    def needed_for(self, db: Transaction) -> list[JournalEntry]:
        """List the entries from the last checkpoint to the last shipped change, found or not."""
        end, unshipped = changes.position(db), changes.outbox(db)
        checkpoints = [
            entry
            for entry in self.holders
            if entry.is_checkpoint
            and entry.position.epoch == end.epoch
            and changes.has_passed(db, entry.position)
        ]
        base = [max(checkpoints)] if checkpoints else []
        first = base[0].position.sequence + 1 if base else 1
        known = {position.sequence: position for position in changes.lineage(db, first)}
        later = (known.get(n, Position(end.epoch, n)) for n in range(first, end.sequence + 1))
        return base + [
            JournalEntry(position, False) for position in later if position not in unshipped
        ]

    def replay(self, db: Transaction, chain: Sequence[JournalEntry]) -> None:
        for entry in chain:
            data = self.read(entry)
            assert data is not None
            changes.replay(db, data, *entry)

    def _copy(self, node: str, entry: JournalEntry) -> bytes | None:
        """Read one node's copy of an entry, or return None if gzip's checksum is wrong."""
        with suppress(OSError, EOFError, zlib.error):
            data = self._storage.read(node, entry.path)
            if gzip.decompress(data):
                return data
        return None
