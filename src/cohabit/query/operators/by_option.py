"""Resolves the names in `--by` to columns of the events, or of tables that they have the key of."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from cohabit.common import names
from cohabit.common.column_types import stored_type, with_distinct_names
from cohabit.common.key_kinds import KEY_TYPES, kind_of
from cohabit.errors import UsageError
from cohabit.query.operators.breakdown import Breakdown, Lookup, Origin
from cohabit.query.operators.options import plain_column
from cohabit.query.operators.sources import EventSource
from cohabit.tables.read.snapshot import GivenTable, Snapshot, StoreSnapshot

if TYPE_CHECKING:
    from cohabit.query.sql.trees.expressions import Projection


class ByOption:
    """The `--by` of one call, with the columns that it has been found to use."""

    def __init__(self, source: EventSource, unit: Sequence[str], store: StoreSnapshot) -> None:
        self.spelled: list[str] = []
        """The texts, with the table's name before a column that is not of the events."""
        self._source, self._unit, self._store = source, unit, store
        self._origins: dict[str, Origin] = {}

    def breakdown(self, texts: Sequence[str]) -> Breakdown:
        items: list[str | Projection] = []
        fields: list[pa.Field] = []
        for text in texts:
            if (origin := self._plain(text)) is None:
                items.append(projection := self._projection(text))
                fields += [field.with_type(stored_type(field.type)) for field in projection.schema]
            else:
                items.append(text)
                self._origins[text] = origin
                fields.append(self._field(origin))
            is_other = origin and origin.table and "." not in origin.table
            self.spelled.append(f"{origin.table}.{origin.column}" if origin and is_other else text)
        for field in fields:
            plain_column("--by", field.name, pa.schema([field]))
        tables = dict.fromkeys(origin.table for origin in self._origins.values())
        lookups = [self._lookup(self._store.get(table)) for table in tables if table]
        return Breakdown(with_distinct_names(pa.schema(fields)), items, self._origins, lookups)

    def _plain(self, text: str) -> Origin | None:
        """Resolve text that is just a column's name, with or without its table's."""
        owner, _, column = text.partition(".")
        is_qualified = not names.find(text, self._source.available.names) and self._is_table(owner)
        if not is_qualified or not column:
            return self._bare(text)
        is_known = names.find(column, self._store.get(owner).schema.names)
        return self._qualified(owner, column) if is_known or column.isidentifier() else None

    def _projection(self, text: str) -> "Projection":
        from cohabit.query.sql.trees.expressions import Projection, references
        from cohabit.query.sql.trees.fragments import UnknownColumnError

        available, own = self._source.available, dict[str, Origin]()
        for first, *rest in references("--by", text, available):
            if rest and not names.find(first, available.names) and self._is_table(first):
                name, origin = f"{first}.{rest[0]}", self._qualified(first, rest[0])
                own[names.find(name, own) or name] = origin
            elif found := self._bare(first):
                own[names.find(first, [*own, found.column]) or first] = found
        scope = pa.schema(self._field(origin).with_name(name) for name, origin in own.items())
        try:
            projection = Projection.checked(text, scope)
        except UnknownColumnError as error:
            known = [name for each in self._partners() for name in each.schema.names]
            missing = error.message.rpartition("column ")[2].strip("'")
            hint = names.suggest(missing, list(dict.fromkeys([*available.names, *known])), "column")
            raise UsageError(error.message, hint) from None
        self._origins |= {name: own[name] for name in projection.inputs.names}
        return projection

    def _is_table(self, name: str) -> bool:
        return not isinstance(self._store.find(name), GivenTable | None)

    def _bare(self, name: str) -> Origin | None:
        """Find a column among the events, or else in the one table beside them that has it."""
        if found := names.find(name, self._source.available.names):
            return Origin(None, found)
        having = [table for table in self._partners() if names.find(name, table.schema.names)]
        having = [table for table in having if self._is_in_group(table)] or having
        # A stored result may have the column because it was broken down by it.
        originals = [table for table in having if not _is_derived_from(table, having)]
        having = [table for table in having if table.record.derivation is None] or originals
        if len(having) > 1:
            raise UsageError(
                f"--by: the tables {names.listing(table.record.name for table in having)} all have"
                f" a column {names.show(name)}",
                f"name one, as in --by {having[0].record.name}.{name}",
            )
        return self._qualified(having[0].record.name, name) if having else self._own_key(name)

    def _own_key(self, name: str) -> Origin | None:
        """Find a column of the events' key by the name that any of their tables has for it."""
        for key in (self._store.get(table).record.key for table in self._source.own_tables):
            if found := names.find(name, key):
                return Origin(None, self._source.key[key.index(found)])
        return None

    def _qualified(self, owner: str, name: str) -> Origin:
        table = self._store.get(owner)
        column = plain_column("--by", name, table.schema)
        if table.record.name in self._source.own_tables:
            return Origin(None, plain_column("--by", name, self._source.available))
        if column in table.record.key:
            return Origin(None, self._lookup(table).on[table.record.key.index(column)])
        return Origin(table.record.name, column)

    def _partners(self) -> list[Snapshot]:
        """Return the tables whose columns need no table's name before them."""
        tables = (self._store.get(name) for name in self._store.names if self._is_table(name))
        return [
            table
            for table in tables
            if table.record.name not in self._source.own_tables
            if self._is_in_group(table) or (table.is_everywhere and self._on(table))
        ]

    def _is_in_group(self, table: Snapshot) -> bool:
        keyed = self._source.keyed_like
        return keyed is not None and table.record.group == keyed.record.group

    def _on(self, table: Snapshot) -> tuple[str, ...] | None:
        """Return the columns of the events that hold a table's key, if any do."""
        available, key = self._source.available, table.record.key
        if self._is_in_group(table):
            return self._source.key
        named = tuple(filter(None, (names.find(name, available.names) for name in key)))
        # The `id` of an event is its own, and not that of a row of another table.
        choices = (
            [tuple(self._unit)] if list(map(names.fold, key)) == ["id"] else [named, self._unit]
        )
        for columns in choices if key else ():
            kinds = tuple(kind_of(available.field(name).type) for name in columns)
            if kinds == table.record.group.key_kinds:
                return tuple(columns)
        return None

    def _lookup(self, table: Snapshot) -> Lookup:
        record = table.record
        if (on := self._on(table)) is None:
            raise UsageError(
                f"--by: no column of the events can match the key of {table.owner}",
                "they need columns with the names and the types of that key; a view can join it",
            )
        key = zip(record.key, map(KEY_TYPES.__getitem__, record.group.key_kinds), strict=True)
        own = dict.fromkeys(o.column for o in self._origins.values() if o.table == record.name)
        return Lookup(record.name, on, pa.schema([*key, *map(table.schema.field, own)]))

    def _field(self, origin: Origin) -> pa.Field:
        if origin.table is None:
            return self._source.field(origin.column)
        return self._store.get(origin.table).schema.field(origin.column)


def _is_derived_from(table: Snapshot, others: Sequence[Snapshot]) -> bool:
    derivation = table.record.derivation
    return bool(derivation and any(other.record.name in derivation.inputs for other in others))
