"""Advice on copies under a second key: to make one, to refresh it, or to drop it."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.advice.groups import is_movable, members
from cohabit.advice.history import History, Noted, figures
from cohabit.advice.records import Advice, command
from cohabit.catalog import versions
from cohabit.common import arrays, names, parquet
from cohabit.common.column_types import conform, is_bytes
from cohabit.common.key_kinds import kind_of
from cohabit.common.units import KIB, MIB
from cohabit.files.runtime.runner import as_task
from cohabit.files.runtime.tasks import TaskMetrics
from cohabit.query.copies import copies_of, fresh_copies
from cohabit.query.duck.databases import quoted, run, sealed
from cohabit.tables.derived import is_made_from
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.read.scan import Scan, read_pieces
from cohabit.tables.read.snapshot import Snapshot, StoreSnapshot

_SAMPLED_RUNS, _SAMPLED_BYTES = 8, 2 * MIB
_FILE_BYTES = 3 * KIB
"""What a run takes beside its rows, for its footer and its key directory."""
_FEWEST_VALUES, _LARGEST_SHARE = 64, 0.25
"""To spread over buckets, a key needs so many values, none with a larger share of the rows."""
_FEWEST_UNREAD, _LONGER = 20, 3
"""A copy is unread after so many queries, if that is this many times its longest pause so far."""


def second_keys(tables: StoreSnapshot, history: History) -> Iterator[Advice]:
    by_table: dict[str, list[Noted]] = defaultdict(list)
    for noted in history.needs("second key"):
        by_table[noted.need.table].append(noted)
    for name, own in by_table.items():
        table = tables.find(name)
        if table and table.rows and not (table.is_everywhere or table.record.adopted_from):
            yield from _SecondKeys(table, tables, history).advice(own)


def unread_copies(
    tables: StoreSnapshot, history: History, others: Sequence[Advice]
) -> Iterator[Advice]:
    """Name the copies that no query reads, and that neither `others` nor a derived table needs."""
    spoken_of = {each["name"] for each in others}
    for table in map(tables.get, tables.names):
        for copy in copies_of(table, tables):
            name, original = copy.record.name, table.record.name
            if name in spoken_of or _is_input(copy, tables):
                continue
            made = _made_at(copy)
            reads = (r for r in history.reads if r.time > made and {name, original} & {*r.tables})
            is_read = [name in (*each.tables, *each.copies) for each in reads]
            marks = [-1, *np.flatnonzero(is_read).tolist(), len(is_read)]
            *pauses, unread = (after - before - 1 for before, after in pairwise(marks))
            if unread >= max(_FEWEST_UNREAD, _LONGER * max(pauses, default=0)):
                yield Advice(
                    kind="unread copy",
                    name=name,
                    reason=f"None of the last {unread:,} queries of {names.show(original)} has read"
                    f" its copy {names.show(name)}.",
                    commands=[command("drop", name)],
                    queries=0,
                    saved_bytes=0,
                    room_bytes=-_room(copy),
                )


class _SecondKeys:
    """Chooses second keys for one table."""

    def __init__(self, table: Snapshot, tables: StoreSnapshot, history: History) -> None:
        self._table, self._tables, self._history = table, tables, history
        self._copies = list(copies_of(table, tables))

    def advice(self, noted: list[Noted]) -> Iterator[Advice]:
        """Take the key that would have saved the most, then the best for the rest, and so on."""
        left = [each for each in noted if not self._is_met(each)]
        usable = set(filter(self._is_spread, {key for each in left for key in each.need.keys}))
        while True:
            saved: Counter[str] = Counter()
            for _, need in left:
                saved.update({key: need.bytes for key in need.keys if key in usable})
            if not saved:
                return
            key = max(saved, key=lambda name: (saved[name], len(self._sample[name].unique())))
            yield self._for_key(key, [each for each in left if key in each.need.keys])
            left = [each for each in left if key not in each.need.keys]

    def _is_met(self, noted: Noted) -> bool:
        """Return whether a need has a fresh copy now, or one that has served queries since."""
        need = noted.need
        keys, columns = set(need.keys), set(need.columns)
        if any(keys >= {*c.record.key} and columns <= {*c.schema.names} for c in self._fresh):
            return True
        is_narrow = any(
            keys >= {*c.record.key} and not columns <= {*c.schema.names} for c in self._copies
        )
        return not is_narrow and any(keys >= key and noted.time < at for key, at in self._served)

    @cached_property
    def _fresh(self) -> Sequence[Snapshot]:
        return fresh_copies(self._table, self._tables)

    @cached_property
    def _served(self) -> list[tuple[set[str], float]]:
        """The key of each copy that has been read, with the time of its last read."""
        reads = (read for read in self._history.reads if self._table.record.name in read.tables)
        last = {tuple(key): read.time for read in reads for key in read.copies.values()}
        return [(set(key), time) for key, time in last.items()]

    def _for_key(self, key: str, noted: list[Noted]) -> Advice:
        table, (queries, saved) = self._table, figures(noted)
        own, time = table.record.name, table.record.time
        wanted = {key, time, *(name for each in noted for name in each.need.columns)}
        alike = [each for each in self._copies if each.record.key == (key,)]
        old = min(alike, key=lambda each: len(wanted - {*each.schema.names}), default=None)
        has = {time, *old.schema.names} if old else set()
        columns = [name for name in table.schema.names if name in wanted | has]
        name = old.record.name if old else self._free_name(key)
        advice = Advice(
            kind="second key",
            name=name,
            reason=f"{names.show(own)} is queried by {names.show(key)}, which is not its key.",
            commands=[],
            queries=queries,
            saved_bytes=saved,
            room_bytes=max(0, self._room_for(columns, key) - (_room(old) if old else 0)),
        )
        is_stale = old and all(each.record.name != name for each in self._fresh)
        if is_stale and has.issuperset(columns):
            reason = f"Queries of {names.show(own)} cannot read {names.show(name)}, as it is stale."
            commands = [command("refresh", name)]
            return advice | {
                "kind": "stale copy",
                "reason": reason,
                "commands": commands,
                "room_bytes": 0,
            }
        select = f"select {', '.join(map(_spelled, columns))} from {_spelled(own)}"
        options = ["--key", key, *(["--time", time] if time else []), *["--replace"] * bool(old)]
        joins = (command("rebucket", each, "--with", name) for each in self._partners(key, noted))
        return advice | {"commands": [command("sql", select, "--into", name, *options), *joins]}

    def _partners(self, key: str, noted: list[Noted]) -> Iterator[str]:
        """Yield the tables that were joined by the key, and whose groups can go beside the copy."""
        kinds, seen = (kind_of(self._table.schema.field(key).type),), {self._table.record.group}
        for name in dict.fromkeys(each.need.partner for each in noted):
            if (partner := self._tables.find(name or "")) is None:
                continue
            group, others = partner.record.group, members(partner, self._tables)
            is_smaller = sum(each.memory_bytes for each in others) < self._table.memory_bytes
            if group.key_kinds == kinds and group not in seen and is_smaller:
                yield from [partner.record.name] * all(map(is_movable, others))
            seen.add(group)

    def _free_name(self, key: str) -> str:
        name = f"{self._table.record.name}_by_{key}"
        name = name if names.is_plain(name) and len(name) < 60 else "second_key"
        return names.distinct([*self._tables.names, *self._tables.views, name])[-1]

    def _is_spread(self, name: str) -> bool:
        """Return whether a column can be a key, and has enough values to fill many buckets."""
        if name not in self._table.schema.names or (name,) == self._table.record.key:
            return False
        kind = self._table.schema.field(name).type
        if not (pa.types.is_integer(kind) or is_bytes(kind) or pa.types.is_date(kind)):
            return False
        # An integer key is signed.
        if kind == pa.uint64() and (pc.max(self._sample[name]).as_py() or 0) >= 2**63:
            return False
        counts = arrays.integers(pc.value_counts(self._sample[name]).field("counts"))
        return len(counts) >= _FEWEST_VALUES and counts.max() <= _LARGEST_SHARE * counts.sum()

    def _room_for(self, columns: list[str], key: str) -> int:
        """Estimate a copy's bytes, from those of the sample when it is sorted as the copy is."""
        order = [(name, "ascending") for name in (key, self._table.record.time) if name]
        rows = self._sample.select(columns).sort_by(order)
        a_row = parquet.encode(rows, rows.schema).size / rows.num_rows
        config, count = self._tables.cluster.config, self._table.rows
        files = choose_buckets(rows.nbytes / rows.num_rows * count, len(config.nodes))
        return int((a_row * count + files * _FILE_BYTES) * config.rules.replicas)

    @cached_property
    def _sample(self) -> pa.Table:
        """The first rows of some of the table's largest runs."""
        table = self._table
        runs = sorted(table.runs(), key=lambda each: -each.rows)[:_SAMPLED_RUNS]
        with as_task(self._tables.cluster, [r.file for r in runs], TaskMetrics(), None) as context:
            scans = (Scan([each], table.schema, ()) for each in runs)
            pieces = [next(read_pieces(context.reader, scan, _SAMPLED_BYTES)) for scan in scans]
        return pa.concat_tables(conform(piece, table.schema).cast(table.schema) for piece in pieces)


def _room(table: Snapshot) -> int:
    return sum(each.file.size * len(each.file.nodes) for each in table.runs())


def _is_input(table: Snapshot, tables: StoreSnapshot) -> bool:
    name = table.record.name
    with table.view.read() as db:
        is_source = any(is_made_from(db, other, name) for other in tables.names if other != name)
    return is_source or any(
        names.fold(name) in names.fold(s.body) for s in tables.stored_sql.values()
    )


def _made_at(table: Snapshot) -> float:
    """Return when a table was last made with `--into`, rather than refreshed."""
    with table.view.read() as db:
        history = versions.between(db, table.record.name, 0, table.view.commit)
    made = [each.time for each in history if each.action in ("append", "replace")]
    return max(made).timestamp() if made else 0


def _spelled(name: str) -> str:
    """Quote a name for SQL if it needs that."""
    with sealed() as connection:
        query = "SELECT 1 FROM duckdb_keywords() WHERE keyword_name = ?"
        is_keyword = run(connection, query, [name.lower()])
    return name if name.isascii() and name.isidentifier() and not is_keyword else quoted(name)
