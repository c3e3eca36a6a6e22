"""One node's share of a load from URLs. It lasts from one of the load's tasks to the next."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import gettempdir
from typing import NamedTuple, TypeVar

import pyarrow as pa

from cohabit.catalog.records import Content
from cohabit.errors import LostWorkError, NodeError
from cohabit.files.runtime.tasks import TaskContext
from cohabit.ingest.chunk import BadRow
from cohabit.ingest.geo.metadata import GeometryMetadata
from cohabit.ingest.input import Batch, Input, JobSlice
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.rejects import Rejects
from cohabit.ingest.repeats import Skipped
from cohabit.ingest.seen_objects import SeenObjects
from cohabit.ingest.survey import Head
from cohabit.ingest.type_evidence import TypeEvidence
from cohabit.ingest.urls import RemoteFile
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.shuffle.exchange import ShuffleBlock, ShuffleWriter

Output = TypeVar("Output")


class SharePlan(NamedTuple):
    """What one node has found to be new in its files."""

    contents: list[Content]
    heads: list[Head]
    skipped: list[Skipped]
    memory_bytes: int
    known: list[Content]
    objects: dict[str, list[str]]
    declarations: list[GeometryMetadata | None]


class RejectedRows(NamedTuple):
    """Bad rows on their way to the driver, which has the file for them."""

    source: str
    rows: list[BadRow]


class NodeShare:
    """The files of one load that one node has downloaded, and what it has read of them."""

    def __init__(self, source: Input, expected: TableConstraints, seen: SeenObjects) -> None:
        self._seen = seen
        self._source = source
        self._expected = expected

    def plan(self, loaded: Sequence[Content]) -> SharePlan:
        self._batch = Batch(
            self._source, self._expected, loaded, is_replacing=False, seen=self._seen
        )
        batch = self._batch
        return SharePlan(
            batch.contents,
            batch.heads,
            batch.skipped,
            batch.memory_bytes,
            batch.known,
            batch.objects,
            batch.declarations,
        )

    def smaller_copies(self, others: Sequence[Content]) -> list[Content]:
        return self._batch.smaller_copies(others)

    def count_jobs(self) -> int:
        return self._batch.count_jobs()

    def keep_to(self, jobs: JobSlice) -> None:
        self._batch.slice = jobs

    def declare(self, declarations: list[GeometryMetadata | None]) -> None:
        """Take the declarations of all shares, so that each gives new shapes the same CRS."""
        self._batch.declarations = declarations

    def read(
        self, context: TaskContext, shuffle_writer: ShuffleWriter, evolution: SchemaEvolution
    ) -> Iterator[ShuffleBlock | RejectedRows | SchemaEvolution]:
        evolution = evolution.allowing(self._batch.made_text)

        def tables() -> Iterator[pa.Table]:
            for piece in self._batch.pieces():
                evolution.add_rows(piece.table, piece.source)
                yield piece.table

        for block in shuffle_writer(tables(), context):
            yield block
            yield from self._take_rejected()
        yield from self._take_rejected()
        yield evolution

    def tell(self) -> TypeEvidence:
        return self._batch.evidence()

    def learn(self, evidence: TypeEvidence) -> bool:
        """Take what all shares know of the types, and tell whether to read the files again."""
        self._batch.learn(evidence)
        return self._batch.must_read_again()

    def finish(self) -> set[str]:
        """Refuse what is still in doubt, and return the input's spellings."""
        self._batch.finish()
        return self._batch.spellings()

    def close(self) -> None:
        self._source.close()

    def _take_rejected(self) -> list[RejectedRows]:
        rejects = self._source.rejects
        return rejects.take() if isinstance(rejects, _ForwardedRejects) else []


_shares: dict[str, NodeShare] = {}
"""The shares of the loads that are under way in this process."""


def download(
    options: ReadOptions,
    expected: TableConstraints,
    seen: SeenObjects,
    name: str,
    files: list[RemoteFile],
    context: TaskContext,
) -> Iterator[None]:
    try:
        scratch = context.storage.local_path(context.node, "")
    except NodeError:
        scratch = Path(gettempdir())
    rejects = _ForwardedRejects(None, scratch) if options.rejects else Rejects(None, scratch)
    source = Input(None, options, scratch, [], rejects)
    _shares[name] = NodeShare(source, expected, seen)
    source.files += files
    for _ in source.fetch(seen):
        yield None


def in_share(
    name: str, step: Callable[[NodeShare, TaskContext], Iterable[Output]], context: TaskContext
) -> Iterator[Output]:
    if name not in _shares:
        raise LostWorkError(f"the worker on {context.node} was restarted")
    yield from step(_shares[name], context)


def drop(name: str, context: TaskContext) -> Iterator[None]:
    if name in _shares:
        _shares.pop(name).close()
    yield None


class _ForwardedRejects(Rejects):
    """Collects bad rows to send them to the driver, which has the file for them."""

    def __init__(self, path: Path | None, scratch: Path) -> None:
        super().__init__(path, scratch)
        self._waiting: list[RejectedRows] = []

    def keep(self, source: str, rows: list[BadRow]) -> None:
        self._waiting.append(RejectedRows(source, rows))

    @property
    def is_keeping(self) -> bool:
        return True

    def take(self) -> list[RejectedRows]:
        taken, self._waiting = self._waiting, []
        return taken
