"""Works out which other layout would have spared a query bytes, and leaves a note of that.

A note has only the names of tables and columns, and numbers of bytes.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from cohabit.common.names import fold
from cohabit.files.runtime import query_notes
from cohabit.files.runtime.tasks import TaskMetrics
from cohabit.query.execute.figures import moved
from cohabit.query.plan.steps import (
    Broadcast,
    Fragment,
    Gather,
    KeyUses,
    Partitioning,
    Place,
    PlanStep,
    Shuffle,
    Sort,
    TableScan,
)
from cohabit.tables.read.snapshot import Copy, GivenTable, as_named

_FEWEST_BYTES = 1024
"""A smaller saving is not worth a note."""


class Need(NamedTuple):
    """Bytes of one table that a query has moved or scanned, and a layout that would spare them."""

    kind: Literal["second key", "everywhere", "one group"]
    table: str
    bytes: int
    columns: list[str]
    """The columns that were read."""
    keys: list[str]
    """For a second key, the columns of which any one would do."""
    partner: str | None = None
    """The table whose rows they had to meet."""


def note_query(store: Path, root: PlanStep, metrics: TaskMetrics, rows: int) -> None:
    """Note the tables that a plan has read, and what it needed. `rows` is its result's size."""
    # The query has its answer, and no fault of the notes may take that away.
    with suppress(Exception):
        tables = [scan.table for scan in root.scans() if not isinstance(scan.table, GivenTable)]
        if not tables or not query_notes.are_kept(store):
            return
        named = sorted({as_named(table).record.name for table in tables})
        copies = {each.record.name: each.record.key for each in tables if isinstance(each, Copy)}
        query_notes.add(store, "reads", {"tables": named, "copies": copies})
        found = [need for need in needs(root, metrics, rows) if need.bytes >= _FEWEST_BYTES]
        if found:
            query_notes.add(store, "needs", {"needs": [need._asdict() for need in found]})


def needs(root: PlanStep, metrics: TaskMetrics, rows: int) -> Iterator[Need]:
    run = _Run(root, metrics, rows)
    for step in root.walk():
        yield from run.of_scans(step)
        for each in () if isinstance(step, Sort) else step.inputs:
            yield from run.of_exchange(each.inputs[0] if isinstance(each, Sort) else each, step)


class _Run:
    """A plan that has run, with its figures."""

    def __init__(self, root: PlanStep, metrics: TaskMetrics, rows: int) -> None:
        self._root, self._metrics, self._rows = root, metrics, rows

    def of_scans(self, step: PlanStep) -> Iterator[Need]:
        """Yield the needs of the scans that a step reads by itself."""
        scans = [each for each in step.inputs if isinstance(each, TableScan) and _is_bucketed(each)]
        grouped = _uses(step).grouped if step.partitioning is Place.CALLER else ()
        for scan in (scan for scan in scans if scan.selection.buckets is None):
            if keys := [*_other_keys(scan, _uses(step).pinned), *_other_keys(scan, grouped)]:
                yield _need("second key", scan, self._read(scan), dict.fromkeys(keys))
        groups = {scan.table.record.group: scan for scan in scans}
        if len(groups) > 1 and isinstance(step.partitioning, Partitioning):
            small, *_, large = sorted(groups.values(), key=lambda scan: scan.size)
            yield _need("one group", small, self._metrics.bytes_remote, partner=large)

    def of_exchange(self, step: PlanStep, reader: PlanStep) -> Iterator[Need]:
        if not isinstance(step, Shuffle | Broadcast | Gather) or not (scan := _largest(step)):
            return
        (source,), sent = step.inputs, moved(step, self._metrics.counts)
        partner = _partner(reader, step)
        if isinstance(step, Gather):
            # The rows of the result would have come to the caller anyway.
            share = max(0, 1 - self._rows / max(1, sent.rows))
            if keys := _other_keys(scan, _uses(source).grouped):
                yield _need("second key", scan, sent.bytes * share, keys)
        elif isinstance(step, Broadcast):
            size = self._metrics.bytes_remote if isinstance(source, TableScan) else sent.bytes
            keys = [*scan.table.record.key, *(partner.table.record.key if partner else ())]
            is_by_key = partner and _uses(reader).joined.issuperset(map(fold, keys))
            yield _need("one group" if is_by_key else "everywhere", scan, size, partner=partner)
        elif keys := _other_keys(scan, _shuffled_by(step)):
            yield _need("second key", scan, sent.bytes, keys, partner)
        elif partner and _is_by_own_key(step):
            yield _need("one group", scan, sent.bytes, partner=partner)

    def _read(self, scan: TableScan) -> float:
        """Estimate the bytes that were read for one scan, from those of all."""
        read = self._metrics.bytes_local + self._metrics.bytes_remote
        return read * scan.size / max(1, self._size)

    @cached_property
    def _size(self) -> float:
        return sum(scan.size for scan in self._root.scans())


def _need(
    kind: Literal["second key", "everywhere", "one group"],
    scan: TableScan,
    size: float,
    keys: Collection[str] = (),
    partner: TableScan | None = None,
) -> Need:
    # A group is of the very tables that were read, but a new copy is made from the original.
    table = as_named(scan.table) if kind == "second key" else scan.table
    other = partner.table.record.name if partner else None
    return Need(kind, table.record.name, int(size), scan.schema.names, list(keys), other)


def _uses(step: PlanStep) -> KeyUses:
    return step.key_uses if isinstance(step, Fragment) else KeyUses()


def _is_bucketed(scan: TableScan) -> bool:
    return bool(scan.table.record.key) and not scan.table.is_everywhere


def _largest(exchange: PlanStep) -> TableScan | None:
    """Return the largest scan whose rows an exchange moves."""
    (source,) = exchange.inputs
    scans = [each for each in (source, *source.inputs) if isinstance(each, TableScan)]
    return max(filter(_is_bucketed, scans), key=lambda scan: scan.size, default=None)


def _partner(reader: PlanStep, exchange: PlanStep) -> TableScan | None:
    """Return the scan of a table that an exchange's rows meet by that table's own key."""
    for each in (each for each in reader.inputs if each is not exchange):
        if isinstance(each, TableScan) and _is_bucketed(each):
            return each
        if isinstance(each, Shuffle) and _is_by_own_key(each):
            return _largest(each)
    return None


def _shuffled_by(step: Shuffle) -> set[str]:
    return {fold(name.rpartition(".")[2].strip('"')) for name in step.key} | set(
        map(fold, step.key)
    )


def _is_by_own_key(step: Shuffle) -> bool:
    scan = _largest(step)
    return scan is not None and _shuffled_by(step).issuperset(map(fold, scan.table.record.key))


def _other_keys(scan: TableScan, wanted: Collection[str]) -> list[str]:
    """Return the scanned columns among some folded names, unless those have the table's key."""
    if all(fold(name) in wanted for name in scan.table.record.key):
        return []
    return [name for name in scan.schema.names if fold(name) in wanted]
