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
from cohabit.ingest.input import Batch, Input
from cohabit.ingest.options import Expected, ReadOptions
from cohabit.ingest.rejects import Rejects
from cohabit.ingest.type_evidence import Knowledge
from cohabit.ingest.urls import RemoteFile
from cohabit.tables.layout.schema_evolution import Drift
from cohabit.tables.shuffle.exchange import Stash, Stashed

Output = TypeVar("Output")


class Planned(NamedTuple):
    contents: list[Content]
    skipped: int
    memory_bytes: int
    known: list[Content]


class Rejected(NamedTuple):
    source: str
    rows: list[BadRow]


class Share:
    def __init__(self, source: Input, expected: Expected) -> None:
        self._source = source
        self._expected = expected

    def plan(self, loaded: Sequence[Content]) -> Planned:
        self._batch = Batch(self._source, self._expected, loaded, is_replacing=False)
        batch = self._batch
        return Planned(batch.contents, batch.skipped, batch.memory_bytes, batch.known)

    def read(
        self, context: TaskContext, stash: Stash, drift: Drift
    ) -> Iterator[Stashed | Rejected | Drift]:
        def tables() -> Iterator[pa.Table]:
            for piece in self._batch.pieces():
                drift.add_rows(piece.table, piece.source)
                yield piece.table

        for block in stash(tables(), context):
            yield block
            yield from self._take_rejected()
        yield from self._take_rejected()
        yield drift

    def tell(self) -> Knowledge:
        return self._batch.knowledge()

    def learn(self, knowledge: Knowledge) -> bool:
        """Whether what it has read must be read again."""
        self._batch.learn(knowledge)
        return self._batch.must_read_again()

    def finish(self) -> None:
        self._batch.finish()

    def close(self) -> None:
        self._source.close()

    def _take_rejected(self) -> list[Rejected]:
        rejects = self._source.rejects
        return rejects.take() if isinstance(rejects, _Forwarded) else []


_held: dict[str, Share] = {}
"""The shares of the loads that are under way in this process."""


def download(
    name: str,
    options: ReadOptions,
    expected: Expected,
    files: list[RemoteFile],
    context: TaskContext,
) -> Iterator[None]:
    try:
        scratch = context.storage.local_path(context.node, "")
    except NodeError:
        scratch = Path(gettempdir())
    rejects = _Forwarded(None, scratch) if options.rejects else Rejects(None, scratch)
    source = Input(None, options, scratch, [], rejects)
    _held[name] = Share(source, expected)
    for file in files:
        source.add_remote(file)
        yield None


def in_share(
    name: str, step: Callable[[Share, TaskContext], Iterable[Output]], context: TaskContext
) -> Iterator[Output]:
    if name not in _held:
        raise LostWorkError(f"the worker on {context.node} was restarted")
    yield from step(_held[name], context)


def drop(name: str, context: TaskContext) -> Iterator[None]:
    if name in _held:
        _held.pop(name).close()
    yield None


class _Forwarded(Rejects):
    """The file of bad rows is on the driver."""

    def __init__(self, path: Path | None, scratch: Path) -> None:
        super().__init__(path, scratch)
        self._waiting: list[Rejected] = []

    def keep(self, source: str, rows: list[BadRow]) -> None:
        self._waiting.append(Rejected(source, rows))

    @property
    def is_keeping(self) -> bool:
        return True

    def take(self) -> list[Rejected]:
        taken, self._waiting = self._waiting, []
        return taken
