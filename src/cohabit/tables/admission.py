"""Writes a batch that depends on its table's rows: through unique columns, or a condition.

Such loads take turns, so that they seldom spoil each other's work. Their safety comes from
`Admission.record`, which refuses to commit if the table has rows that were not looked at.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import pyarrow as pa

from cohabit.catalog import changes, versions
from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Group, Run, TableRecord
from cohabit.common import names
from cohabit.common.column_types import describe, is_text
from cohabit.common.feedback import Progress
from cohabit.common.units import counted
from cohabit.errors import InputError, UsageError
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.read_view import viewing
from cohabit.tables.matching import matches, matching_rows, removals
from cohabit.tables.read.duplicates import Uniqueness
from cohabit.tables.read.snapshot import Snapshot, by_bucket, schema_of
from cohabit.tables.rewrite import Rewrite, changed_meanwhile, own_rows, swap, write_rewrites
from cohabit.tables.write.request import Condition, LoadRequest
from cohabit.tables.write.run_writer import RunLayout, Sieves
from cohabit.tables.write.sieve import RunSieve, outside
from cohabit.tables.write.staging import StagedRows
from cohabit.tables.write.target import LoadTarget
from cohabit.tables.write.writes import GroupWrite


def unique_columns(target: LoadTarget, schema: pa.Schema) -> tuple[str, ...]:
    """Find a load's unique columns in the schema that its table is about to have."""
    owner = f"table {names.show(target.name)}"
    for name in target.unique:
        if (found := names.find(name, schema.names)) is None:
            raise UsageError(
                f"{owner} would have no column {names.show(name)} for --unique",
                names.suggest(name, schema.names, "column") + "; --unique '' names none",
            )
        if pa.types.is_nested(kind := schema.field(found).type):
            raise UsageError(
                f"--unique cannot compare {names.show(found)}, which is {describe(kind)}",
                "name columns with single values, such as numbers or text",
            )
    return tuple(names.resolve_columns(target.unique, schema.names, owner))


def coming_record(target: LoadTarget, group: Group, layout: RunLayout) -> TableRecord:
    """Describe a table with the columns that a load gives it, for the load's conditions."""
    schema = layout.schema.serialize().to_pybytes()
    return TableRecord(target.name, group, layout.key, layout.time, True, schema, {}, 0)


class Admission:
    """One attempt to add a batch to a table, as that is when the attempt has its turn."""

    def __init__(
        self,
        writes: GroupWrite,
        target: LoadTarget,
        request: LoadRequest,
        layout: RunLayout,
        where: Condition | None,
    ) -> None:
        self.left_out = Counter[str]()
        """The rows of the batch that were left out, by reason."""
        self.replaced = 0
        """The rows of the table that the condition has taken out."""
        self.rewritten: list[Run] = []
        self._retired: list[Run] = []
        self._seen: list[Run] = []
        """The runs that could have rows for which the condition holds."""
        self._writes, self._target, self._request, self._layout = writes, target, request, layout
        self._condition: Condition | None = None
        self._table: Snapshot | None = None
        self._version: int | None = None
        self._where = where
        if layout.unique or request.replace_where:
            self._look_up()

    def write(self, rows: StagedRows | None, progress: Progress) -> list[Run]:
        """Write the batch's runs and return them. Rewrite the table's own where that is needed."""
        stored = self._make_way(progress)
        if rows is None:
            return []
        target, sieves = self._target, None
        if self._layout.unique or self._where:
            # An upsert removes all rows that the batch could repeat.
            others = {} if self._request.upsert else by_bucket(stored)
            sieves = Sieves(partial(self._sieve, others), self.left_out)
        runs = rows.write(
            self._writes, target.name, self._layout, target.colocate, progress, sieves
        )
        if self._condition is not None and not self._layout.unique:
            own, checking = [run for run in runs if not run.is_copy], partial(progress, "checking")
            found = matches(self._writes.cluster, self._condition, own, checking)
            if count := own_rows(own) - matching_rows(found):
                raise outside(counted(count, "row"))
        return runs

    def record(self, db: Transaction, commit: int) -> None:
        """Swap the rewritten runs in the catalog, or raise if the table has changed meanwhile."""
        # Otherwise a person who was erased while this load ran would come back with it.
        for other, version in self._where.read.items() if self._where else ():
            if _last_version(db, other) != version:
                raise changed_meanwhile(other)
        if self._table is None or self._request.replace:
            return
        name, now = self._target.name, self._unchanged(db)
        if self._layout.unique and _last_version(db, name) != self._version:
            raise changed_meanwhile(name)
        if self._condition is not None:
            changes.require_newest_format(db)
            # Loads of other times or keys may go on meanwhile.
            present = catalog.runs(db, now, commit, with_copies=True) if now else []
            if _paths(list(filter(self._condition.selection.has, present))) != _paths(self._seen):
                raise changed_meanwhile(name)
        swap(db, commit, name, self._retired, self.rewritten)

    def _look_up(self) -> None:
        """Take the table's rows as they are now, with the columns that the batch gives it."""
        name, layout = self._target.name, self._layout
        with viewing(self._writes.cluster) as (db, view):
            stored = None if self._request.replace else self._unchanged(db)
            self._version = _last_version(db, name)
        coming = coming_record(self._target, self._writes.group, layout)
        record = replace(stored or coming, arrow_schema=coming.arrow_schema, unique=layout.unique)
        self._table = Snapshot(record, view)
        if self._request.replace_where is not None:
            self._condition = self._request.replace_where(record)

    def _unchanged(self, db: Transaction) -> TableRecord | None:
        """Return the table's record, and raise unless the batch was read for just that table."""
        now, then = catalog.find_table(db, self._target.name), self._target.appends_to
        if (now and (now.group, now.sorted_by, now.arrow_schema, now.unique)) != (
            then and (then.group, then.sorted_by, then.arrow_schema, then.unique)
        ):
            raise changed_meanwhile(self._target.name)
        return now

    def _make_way(self, progress: Progress) -> list[Run]:
        """Rewrite the runs that lose rows or lack an index, and return all that stay."""
        table, before = self._table, self._target.appends_to
        if table is None or before is None:
            return []
        runs, writing = table.runs(with_copies=True), partial(progress, "writing")
        if (condition := self._condition) is not None:
            self._seen = list(filter(condition.selection.has, runs))
            matching = partial(progress, "matching")
            found = matches(self._writes.cluster, condition, self._seen, matching)
            self.replaced, self._retired = matching_rows(found), [run for run, _ in found]
            self.rewritten = write_rewrites(
                self._writes, table, removals(condition, found), writing
            )
            gone = _paths(self._retired)
            runs = [run for run in runs if run.file.path not in gone]
        if self._needs_proof(before):
            self._check_unique([*runs, *self.rewritten], progress)
            # An upsert rewrites some of these runs itself.
            if not self._request.upsert:
                rewrites = [Rewrite([run]) for run in runs]
                self.rewritten += write_rewrites(self._writes, table, rewrites, writing)
                self._retired, runs = [*self._retired, *runs], []
        return [*runs, *self.rewritten]

    def _needs_proof(self, before: TableRecord) -> bool:
        """Tell whether the stored rows may repeat, as the columns are newly unique or text."""
        if not self._layout.unique or before.unique != self._layout.unique:
            return bool(self._layout.unique)
        old, new = schema_of(before), self._layout.schema
        kinds = [(old.field(name).type, new.field(name).type) for name in before.unique]
        return any(is_text(now) and not (is_text(was) or was == pa.null()) for was, now in kinds)

    def _check_unique(self, runs: Sequence[Run], progress: Progress) -> None:
        checking, columns = partial(progress, "checking"), self._uniqueness.schema.names
        if count := self._uniqueness.count_repeats(self._writes.cluster, runs, checking):
            raise InputError(
                f"table {names.show(self._target.name)} has {counted(count, 'duplicate row')}"
                f" already, with the same {names.listing(columns)} as another",
                "nothing was loaded or removed; first take them out, with a query of the table"
                " that has QUALIFY, --into and --replace",
            )

    @property
    def _uniqueness(self) -> Uniqueness:
        return Uniqueness.of(self._layout.schema, self._layout.key, self._layout.unique)

    def _sieve(
        self, stored: Mapping[int, list[Run]], bucket: int, written: Sequence[Run]
    ) -> RunSieve:
        runs = [*stored.get(bucket, ()), *written]
        uniqueness = self._uniqueness if self._layout.unique else None
        return RunSieve(self._where, self._condition, uniqueness, runs)


@contextmanager
def admitting(
    writes: GroupWrite,
    target: LoadTarget,
    request: LoadRequest,
    layout: RunLayout,
    where: Condition | None,
) -> Iterator[Admission]:
    """Begin to write a batch, after other writers of the table if it depends on its rows."""
    with ExitStack() as stack:
        if (layout.unique or request.replace_where) and not request.replace:
            stack.enter_context(rewriting_lock(writes.cluster.directory, [target.name]))
        yield Admission(writes, target, request, layout, where)


def _last_version(db: Transaction, table: str) -> int | None:
    last = versions.latest(db, table)
    return last.number if last else None


def _paths(runs: Sequence[Run]) -> set[str]:
    return {run.file.path for run in runs}
