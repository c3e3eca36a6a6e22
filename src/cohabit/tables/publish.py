"""Writes a batch that has been read, and publishes it in its table.

Loads take no lock on their table. Each checks, as it publishes, that the table still is what it
was written for, and starts over if another load has changed that.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa

from cohabit.catalog import objects, versions
from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Alterations, Content, Group, Run, TableRecord
from cohabit.catalog.versions import Action, Change
from cohabit.common import names
from cohabit.common.column_types import is_text
from cohabit.common.feedback import Progress, notice
from cohabit.common.geometry import GEOMETRY
from cohabit.common.key_kinds import KEY_TYPES, kind_of
from cohabit.common.parquet import DEFAULT_COMPRESSION
from cohabit.common.units import counted
from cohabit.errors import ConflictError, InputError, StoreError
from cohabit.files.commit import journal
from cohabit.files.commit.creation import open_or_create
from cohabit.files.runtime.cluster import StoreState, open_cluster, store_exists
from cohabit.ingest.alterations import followed_options
from cohabit.ingest.options import REMEMBERED, ReadOptions
from cohabit.ingest.rejects import Rejects
from cohabit.ingest.seen_objects import SeenObjects
from cohabit.ingest.sources import is_stream
from cohabit.ingest.survey import Head, Ledger
from cohabit.ingest.values.reading import learned
from cohabit.tables.admission import admitting, coming_record, unique_columns
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.read.snapshot import marked, schema_of
from cohabit.tables.rewrite import own_rows
from cohabit.tables.upsert import Displaced, displace
from cohabit.tables.write.loaded_input import loaded_input
from cohabit.tables.write.notices import report_changes, report_forgotten_files, report_unique
from cohabit.tables.write.request import LoadRequest
from cohabit.tables.write.run_writer import RunLayout
from cohabit.tables.write.sieve import DUPLICATES, FILTERED, report_undecided
from cohabit.tables.write.staging import Bucketing, StagedRows
from cohabit.tables.write.target import new_group, resolve
from cohabit.tables.write.writes import GroupWrite, writing

_Input = tuple[Content, Head]


@dataclass(frozen=True)
class LoadReport:
    """What a load has added."""

    table: str
    rows: int = 0
    files: int = 0
    bytes: int = 0
    """The size of one replica of the files."""
    rejected_rows: int = 0
    skipped_inputs: int = 0
    """Input files that the table already had."""
    seconds: float = 0.0
    replaced_rows: int = 0
    """The rows that an upsert or `replace_where` has taken the place of."""
    restored_rows: int = 0
    """The rows of lost files that came back, as their input was loaded again."""
    formats: tuple[str, ...] = ()
    """After a dry run, what the files were read as."""
    first_rows: pa.Table | None = None
    """After a dry run, some rows with the types that they would have."""
    duplicate_rows: int = 0
    """The rows that were left out, as an earlier row has their key and unique values."""
    filtered_rows: int = 0
    """The rows that were left out, as `where` does not hold for them."""


class Publisher:
    """Makes one attempt to add a batch to a table, as that was when the attempt began."""

    def __init__(
        self,
        store: StoreState,
        request: LoadRequest,
        options: ReadOptions,
        progress: Progress,
        displace: Callable[[GroupWrite], Displaced] | None = None,
    ) -> None:
        """Look up the table. `displace` writes what stays of runs that lose rows to the batch."""
        self._displace = displace
        self._store = store
        self.request = request
        self._options = options
        self._progress = progress
        self.loaded: list[Content] = []
        self.spellings: set[str] = set()
        """How the batch spells dates and numbers, which its reader finds out."""
        self.is_replacing = request.replace or request.upsert or bool(request.replace_where)
        self._replaced: TableRecord | None = None
        self._replaced_inputs: set[str] = set()
        if not store_exists(store.directory):
            self.target = resolve(None, request)
            return
        cluster = open_cluster(store)
        with cluster.catalog.read() as db:
            self.target = resolve(db, request)
            # A replacement passes over nothing that the table has had.
            if self.target.appends_to is not None and not request.replace_where:
                self.loaded = loaded_input(store.caches, db, request.table)
            elif request.replace:
                self._replaced = catalog.find_table(db, request.table)
                self._replaced_inputs = {
                    each.source for each in catalog.contents(db, request.table)
                }

    def seen_objects(self) -> SeenObjects:
        """Return the remote objects that the table has, which need no download."""
        # A layer knows none, as a shapefile is several objects that are read together.
        if self.target.appends_to is None or self.target.is_layer:
            return SeenObjects({}, (), self._options)
        with self._store.catalog.read() as db:
            return SeenObjects(objects.seen(db), self.loaded, self._options)

    def remember(self, read: Mapping[str, Sequence[str]]) -> None:
        """Record the objects that a load has read, if possible, to spare later downloads."""
        if read:
            with suppress(StoreError), journal.changing(open_cluster(self._store)) as db:
                objects.remember(db, read)

    def new_evolution(self) -> SchemaEvolution:
        return self._evolution_from(self.target.appends_to)

    def nothing_new(self, skipped: int) -> LoadReport:
        """Finish a load with no new input. Empty files replace a table, but keep its columns."""
        old, target = self._replaced, self.target
        if (table := target.appends_to) and (
            self.request.replace_where or target.unique != table.unique
        ):
            old = table
        if old is not None and target.is_layer == (old.group.space is not None):
            group, evolution = target.group or old.group, self._evolution_from(old)
            buckets = group.buckets if target.is_layer else target.buckets or group.buckets
            report = self._publish(
                None, Bucketing(buckets, group.space), evolution, (), lambda: None
            )
            return replace(report, skipped_inputs=skipped)
        if self.target.appends_to is None:
            raise InputError(f"there is nothing to load into {names.show(self.target.name)}")
        journal.settle(open_cluster(self._store))
        return LoadReport(self.target.name, skipped_inputs=skipped)

    def check_rows(self, has_rows: bool, rejects: Rejects) -> None:
        """Refuse to create or empty a table from an input whose rows are all bad."""
        if has_rows or not rejects.count:
            return
        fault = f"every row of the input is bad ({rejects.count:,})"
        if self.target.appends_to is not None and not self.request.replace_where:
            notice(f"{fault}, so it may be in another format; --again reads it once more")
            return
        rejects.save()
        emptied = f", so --replace would leave table {names.show(self.target.name)} empty"
        raise InputError(
            fault + (emptied if self._replaced else ", so it is probably in another format"),
            f"nothing was changed; {rejects.path} has the rows and the reasons",
        )

    def publish(
        self,
        rows: StagedRows,
        evolution: SchemaEvolution,
        contents: Sequence[Content] = (),
        heads: Sequence[Head] = (),
        before_commit: Callable[[], None] = lambda: None,
    ) -> LoadReport:
        bucketing = rows.bucketing(self.target, self.request)
        inputs = list(zip(contents, heads, strict=True))
        return self._publish(rows, bucketing, evolution, inputs, before_commit)

    def _publish(
        self,
        rows: StagedRows | None,
        bucketing: Bucketing,
        evolution: SchemaEvolution,
        inputs: Sequence[_Input],
        before_commit: Callable[[], None],
    ) -> LoadReport:
        contents = [content for content, _ in inputs]
        buckets, space = bucketing
        target, expected = self.target, self.target.expected
        key_kinds = expected.key_kinds or tuple(self._key_kind(evolution, n) for n in expected.key)
        for name, kind in zip(expected.key, key_kinds, strict=True):
            field = evolution.fields.get(names.fold(name))
            if field is None or field.type != KEY_TYPES[kind]:
                evolution.add(pa.schema([(name, KEY_TYPES[kind])]), {}, "the group")
        if expected.time is not None:
            evolution.add(pa.schema([(expected.time, pa.null())]), {}, "the table")
        if space is not None:
            # An input with no rows may have no columns either.
            evolution.add(pa.schema([(GEOMETRY, pa.null())]), {}, "the layer")
        compression = self._compression(target.appends_to) or DEFAULT_COMPRESSION
        schema = marked(evolution.schema, space)
        unique = unique_columns(target, schema)
        layout = RunLayout(schema, expected.key, expected.time, compression, unique)
        wanted = Group(target.name, key_kinds, buckets, target.everywhere, space)
        where = self.request.where and self.request.where(coming_record(target, wanted, layout))
        # Only now, so that a first load that fails leaves no store behind.
        cluster = open_or_create(self._store)
        with cluster.catalog.read() as db:
            group = self._group(db, wanted, inputs)
        with (
            writing(cluster, group) as writes,
            admitting(writes, target, self.request, layout, where) as admission,
        ):
            runs = admission.write(rows, self._progress)
            displaced = self._displace(writes) if self._displace else None
            if self.request.upsert:
                displaced = displace(writes, target, runs, layout, self._progress)
            written = [*runs, *admission.rewritten, *(displaced.new if displaced else ())]
            with writes.publishing(written) as (db, commit):
                if (now := self._group(db, wanted, inputs)) != group:
                    raise self._conflict()
                admission.record(db, commit)
                if displaced is not None:
                    displaced.record(db, commit)
                retypes = self._record(db, commit, now, runs, evolution, unique)
                catalog.add_contents(db, target.name, contents)
                change = replace(self._change(runs, contents), retypes=retypes)
                versions.record(db, target.name, commit, change)
                before_commit()
        before = target.appends_to or self._replaced
        if before and before.derivation and not self.request.must_be_new:
            notice(f"{names.show(target.name)} has loaded rows now, and so has forgotten its query")
        if self._replaced_inputs and runs and not (contents or self.request.made_from):
            report_forgotten_files(target.name, len(self._replaced_inputs))
        report_changes(target, group, evolution)
        # Only a file's types are inferred.
        typed = self._options.column_types if contents else set(map(names.fold, unique))
        report_unique(before, target.name, layout, typed)
        report_undecided(admission.left_out)
        if (duplicates := admission.left_out[DUPLICATES]) and self.request.must_be_new:
            left_out = counted(duplicates, "duplicate row")
            notice(f"left out {left_out}, as {names.show(target.name)} has unique columns")
        return LoadReport(
            target.name,
            own_rows(runs),
            len(runs),
            sum(run.file.size for run in runs),
            replaced_rows=displaced.rows if displaced else admission.replaced,
            duplicate_rows=duplicates,
            filtered_rows=admission.left_out[FILTERED],
        )

    def _change(self, runs: Sequence[Run], contents: Sequence[Content]) -> Change:
        request, options = self.request, self._options.stored() if contents else None
        expected = self.target.expected
        if options is not None and (expected.is_layer or expected.spellings):
            # Later loads may change these, and a refill has to read the files as this one did.
            options[REMEMBERED] = {**expected.shape_options, "spellings": expected.spellings}
        action: Action = "replace" if request.replace else "upsert" if request.upsert else "append"
        action = "replace where" if request.replace_where else action
        action = action if request.refreshes is None else "refresh"
        change = Change(action, own_rows(runs), contents, options, starts_over=request.replace)
        return replace(change, made_from=request.made_from)

    def _compression(self, appends_to: TableRecord | None) -> str | None:
        table = appends_to or self._replaced
        return self.request.compression or (table.compression if table else None)

    def _evolution_from(self, table: TableRecord | None) -> SchemaEvolution:
        given = followed_options(self._options, self.target.expected).column_types
        evolution = SchemaEvolution({name for name, kind in given.items() if is_text(kind)})
        if table is not None:
            evolution.add(schema_of(table), table.extents, "the table")
        return evolution

    def _key_kind(self, evolution: SchemaEvolution, name: str) -> str:
        field = evolution.fields.get(names.fold(name))
        kind = self.request.key_kinds.get(names.fold(name)) or (field and kind_of(field.type))
        if not kind and (old := self._replaced) is not None:
            kinds = zip(map(names.fold, old.key), old.group.key_kinds, strict=True)
            kind = dict(kinds).get(names.fold(name))
        if not kind:
            raise InputError(
                f"the key {names.show(name)} has no values, so its type is unknown",
                f"give it, as in --type {name}=integer or --type {name}=text",
            )
        return kind

    def _group(self, db: Transaction, wanted: Group, inputs: Sequence[_Input]) -> Group:
        """Return the batch's group, and raise if the table has changed in a way that matters."""
        ours, now = self.target, resolve(db, self.request)
        last = versions.latest(db, now.name) if self.request.must_be_new else None
        if self.request.refreshes not in (None, last and last.number):
            raise self._conflict()
        if self.request.follows not in (None, last and last.number):
            raise StoreError(
                f"table {names.show(now.name)} has changed since the query read it,"
                " and replacing it would lose that change",
                "nothing was committed; run the query again",
            )
        wanted = replace(wanted, name=now.name)
        group = now.group or new_group(db, wanted, now.name)
        present = loaded_input(self._store.caches, db, now.name)
        # The very same list shows that nothing has come or gone, without a look at each item.
        present, loaded = ([], set()) if present is self.loaded else (present, set(self.loaded))
        since = Ledger([each for each in present if each not in loaded] if now.appends_to else ())
        may_overlap = any(
            since.possible_prefixes(head)
            or (since.last_from(content.source) and not is_stream(content.source))
            for content, head in inputs
        )
        if (
            replace(group, name=now.name) != wanted
            or (now.everywhere, now.is_layer) != (ours.everywhere, ours.is_layer)
            or (now.expected.required, now.colocate) != (ours.expected.required, ours.colocate)
            or (now.unique, now.expected.alterations) != (ours.unique, ours.expected.alterations)
            or not loaded.issubset(present)
            or (may_overlap and not self._options.again)
        ):
            raise self._conflict()
        return replace(group, region=now.region)

    def _record(
        self,
        db: Transaction,
        commit: int,
        group: Group,
        runs: list[Run],
        of_batch: SchemaEvolution,
        unique: tuple[str, ...],
    ) -> bool:
        """Save the table with its new runs, and tell whether a column has become text."""
        now = resolve(db, self.request)
        evolution = self._evolution_from(now.appends_to).allowing(of_batch.may_become_text)
        try:
            evolution.add(of_batch.schema, of_batch.extents, "the batch")
        except InputError as error:
            raise self._conflict() from error
        expected, schema = now.expected, evolution.schema.serialize().to_pybytes()
        batches = (now.appends_to.batches if now.appends_to else 0) + bool(runs)
        record = TableRecord(
            name=now.name,
            group=group,
            key=expected.key,
            time=expected.time,
            colocate=now.colocate,
            arrow_schema=schema,
            extents=evolution.extents,
            batches=batches,
            shape_options=self._options.remembered(expected.shape_options) if group.space else {},
            compression=self._compression(now.appends_to),
            derivation=self.request.derivation,
            unique=unique,
            alterations=self._alterations(db, evolution.schema),
            spellings=learned(expected.spellings, self.spellings, replaces=self.request.replace),
        )
        catalog.save_table(db, record)
        if self.request.replace:
            catalog.empty_table(db, now.name, commit)
        if self.request.made_from is not None:
            catalog.set_contents(db, now.name, versions.known_input(db, self.request.made_from))
        catalog.add_runs(db, now.name, runs)
        return any(
            not (is_text(old.type) or pa.types.is_null(old.type))
            and is_text(evolution.fields[names.fold(old.name)].type)
            for old in (schema_of(now.appends_to) if now.appends_to else ())
        )

    def _alterations(self, db: Transaction, schema: pa.Schema) -> Alterations:
        """Return what later loads are still to follow. A replacement finds its own types."""
        table = catalog.find_table(db, self.target.name)
        before = table.alterations if table else Alterations()
        after = before.fitted(schema.names)
        # Only a stream of shapes, which cannot be read again, gets here with such a column.
        back = [
            name for name in before.names.keys() - after.names if names.find(name, schema.names)
        ]
        if back and not (self.request.must_be_new or self.request.replace):
            raise StoreError(
                f"column {names.show(back[0])} was dropped or renamed while the input was read",
                "nothing was committed; try again",
            )
        return after._replace(types={}) if self.request.replace else after

    def _conflict(self) -> ConflictError:
        return ConflictError(
            f"other loads keep changing table {names.show(self.target.name)}",
            "nothing was committed; try again",
        )
