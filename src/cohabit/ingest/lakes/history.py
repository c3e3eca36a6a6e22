"""What Delta and Iceberg have in common: versions, and commits that add and remove files."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

EMPTY = "None"
"""The version of an Iceberg table that has no snapshot yet."""

Columns = set[tuple[Hashable, tuple[str, ...]]]
"""Pairs of a column's id, which a rename keeps, and its path."""


class NotAppendedError(Exception):
    """A lake's rows are not those of an earlier version and some more. The text says why."""


class LakeRows(NamedTuple):
    """Some rows of a lake, which can be read any number of times."""

    bytes: int
    rows: int
    batches: Callable[[], pa.RecordBatchReader]


class DataFile(NamedTuple):
    """A file of rows, as a commit describes it."""

    path: str
    partition: Hashable
    bytes: int
    rows: int | None
    entry: Any
    """The format's own description, by which its library reads the file."""


class Commit(NamedTuple):
    """The files of a commit that has deleted no rows."""

    appended: Sequence[DataFile]
    compacted: Collection[str]
    """The paths of the files whose rows have moved to the `rewritten` ones."""
    rewritten: Sequence[DataFile]


class Lake(Protocol):
    """A Delta or Iceberg table, as it was when it was opened."""

    table_id: str
    version: str
    folder: str

    def versions(self) -> Iterable[str]:
        """Yield the versions that the table is known to have had, the likeliest first."""

    def ancestry(self, version: str) -> Iterable[str]:
        """Yield a version and those that it builds on, the latest first, as far as is known."""

    def lost_version(self) -> str:
        """Say what it means that a version of this table is not among `versions`."""

    def seal(self, version: str) -> bytes | None:
        """Return a digest of a version's commit, if another commit could bear its name."""

    def commits(self, start: str, end: str) -> Iterator[Commit]:
        """Yield the commits after `start` up to `end`, or raise `NotAppendedError`."""

    def columns(self, version: str | None) -> Columns:
        """Return the columns now, or all that a load of a version may have met."""

    def has(self, file: DataFile) -> bool: ...

    def whole(self, version: str) -> LakeRows: ...

    def read(self, files: Sequence[DataFile]) -> pa.RecordBatchReader:
        """Read some files with the table's present columns."""


def appended_rows(lake: Lake, start: str, end: str) -> LakeRows:
    """Return the rows that a lake has gained between two versions."""
    new: dict[str, DataFile] = {}
    compacted: set[str] = set()
    for commit in lake.commits(start, end):
        _follow_compaction(commit, new)
        compacted.update(commit.compacted)
        new |= {file.path: file for file in commit.appended}
    if not all(lake.has(file) for path, file in new.items() if path in compacted):
        raise NotAppendedError(
            "a compaction has mixed new rows with loaded ones,"
            " and the files that had only the new rows have expired"
        )
    files = list(new.values())
    size, count = sum(file.bytes for file in files), sum(file.rows or 0 for file in files)
    return LakeRows(size, count, partial(lake.read, files))


def _follow_compaction(commit: Commit, new: dict[str, DataFile]) -> None:
    """Swap new files for their compacted ones, which outlast a vacuum, unless old rows joined."""
    before, after = defaultdict(list), defaultdict(list)
    for file in (new[path] for path in commit.compacted if path in new):
        before[file.partition].append(file)
    for file in commit.rewritten:
        after[file.partition].append(file)
    # Rows stay in their partition, so if it has as many as its new files had, it has no others.
    for partition, files in before.items():
        if (count := _count(files)) is not None and count == _count(after[partition]):
            for file in files:
                del new[file.path]
            new |= {file.path: file for file in after[partition]}


def _count(files: Sequence[DataFile]) -> int | None:
    counts = [file.rows for file in files if file.rows is not None]
    return sum(counts) if len(counts) == len(files) else None
