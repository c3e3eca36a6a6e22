"""What `alter` is asked to do to a table's columns, checked, and applied to its record and rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from cohabit.catalog.records import TableRecord
from cohabit.common import arrays, names
from cohabit.common.geometry import GEOMETRY, shape_columns
from cohabit.common.logical_types import described
from cohabit.common.names import Names
from cohabit.errors import InputError, UsageError
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.values.retyping import retyped, spelled, without
from cohabit.tables.read.snapshot import check_writable, schema_of


@dataclass(frozen=True)
class AlterRequest:
    """The arguments of `Store.alter`, as given."""

    drop: Names
    rename: Mapping[str, str]
    types: Mapping[str, str | pa.DataType]
    null: Names


@dataclass(frozen=True)
class ColumnChanges:
    """The changes to one table's columns, each under the name that the column has before them."""

    table: str
    key: tuple[str, ...]
    new_names: Mapping[str, str | None]
    """The new name of each column that is renamed, and None for each that is dropped."""
    new_types: Mapping[str, pa.Field]
    nulls: Mapping[str, Sequence[str]]
    released: Sequence[str]
    """The former names that later loads are no longer to follow."""

    @classmethod
    def checked(cls, table: TableRecord, request: AlterRequest) -> "ColumnChanges":
        check_writable(table)
        new_names, released = _new_names(table, request)
        options = ReadOptions(types=_as_dict("types", request.types))
        new_types = _new_types(table, new_names, options)
        if not (new_names or new_types or released):
            raise UsageError("there is nothing to alter", "give --drop, --rename or --type")
        if request.null and not new_types:
            raise UsageError("--null goes with --type")
        nulls = _nulls(request.null, new_names, new_types)
        return cls(table.name, table.key, new_names, new_types, nulls, released)

    @property
    def changes_files(self) -> bool:
        return bool(self.new_names or self.new_types)

    def record(self, table: TableRecord) -> TableRecord:
        """Return a table's definition after the changes. Retyped columns get no extents here."""
        stored = pa.ipc.read_schema(pa.py_buffer(table.arrow_schema))
        schema = pa.schema(
            self.new_types.get(field.name, field).with_name(name)
            for field in stored
            if (name := self._name_of(field.name))
        )
        if len(set(map(names.fold, schema.names))) < len(schema) or not len(schema):
            raise _no_fit(table, schema)
        folded = {names.fold(field.name): self._name_of(field.name) for field in stored}
        retyped_names = set(map(names.fold, self.new_types))
        extents = {}
        for path, extent in table.extents.items():
            column, inside, rest = path.partition("\0")
            if column not in retyped_names and (name := folded.get(column)):
                extents[names.fold(name) + inside + rest] = extent
        types = {
            names.fold(name): kind
            for column, kind in table.alterations.types.items()
            if (name := folded.get(column))
        }
        for column, field in self.new_types.items():
            types[names.fold(self._name_of(column) or "")] = described(field)
        altered = table.alterations._replace(names=self._former_names(table), types=types)
        return replace(
            table,
            key=self._renamed(table.key),
            time=table.time and self._renamed([table.time])[0],
            unique=self._renamed(table.unique),
            arrow_schema=schema.serialize().to_pybytes(),
            extents=extents,
            alterations=altered.fitted(schema.names),
            derivation=None if self.changes_files else table.derivation,
        )

    def rows(self, table: pa.Table) -> pa.Table:
        """Apply the changes to the columns that these rows have, or name a value that stops it."""
        columns = {
            new: self._converted(table, old) if old in self.new_types else table[old]
            for old in table.column_names
            if (new := self._name_of(old))
        }
        return pa.table(columns)

    def _converted(self, table: pa.Table, name: str) -> pa.Array:
        field = self.new_types[name]
        given = without(arrays.contiguous(arrays.decoded(table[name])), self.nulls[name], field)
        values = retyped(given, field)
        if values.null_count == given.null_count:
            return values
        row = int(np.flatnonzero(arrays.valid(given) & ~arrays.valid(values))[0])
        # As text, so that `--null` takes it as it is shown.
        text = spelled(given[row : row + 1])[0].as_py()
        value = _shown(given[row]) if text is None else names.show(text)
        keys = (f"{each} {_shown(table[each][row])}" for each in self.key)
        where = f", for {' and '.join(keys)}," if self.key else ""
        hint = "--null VALUE makes a null of such a value, and `cohabit delete` removes its rows"
        if pa.types.is_timestamp(field.type):
            hint = f"times with a zone need the type timestamptz, and others timestamp; {hint}"
        raise InputError(
            f"column {names.show(name)} of table {names.show(self.table)} has {value}{where}"
            f" which the type {described(field)} does not hold as it is",
            f"nothing was changed; {hint}",
        )

    def _name_of(self, column: str) -> str | None:
        return self.new_names.get(column, column)

    def _renamed(self, columns: Sequence[str]) -> tuple[str, ...]:
        found = (names.find(name, self.new_names) or name for name in columns)
        return tuple(self._name_of(name) or name for name in found)

    def _former_names(self, table: TableRecord) -> dict[str, str | None]:
        earlier = {
            former: name and self._name_of(names.find(name, self.new_names) or name)
            for former, name in table.alterations.names.items()
            if not names.find(former, [*self.released, *self.new_names])
        }
        return earlier | dict(self.new_names)


def _new_names(
    table: TableRecord, request: AlterRequest
) -> tuple[dict[str, str | None], list[str]]:
    """Return the new name of each column that changes it, and the released former names."""
    known, owner = schema_of(table).names, f"table {names.show(table.name)}"
    dropped = names.resolve_columns(request.drop, known, owner)
    new_names: dict[str, str | None] = dict.fromkeys(dropped)
    released = []
    for given, new in _as_dict("rename", request.rename).items():
        if not names.is_plain(new):
            raise UsageError(f"{names.show(new)} cannot name a column")
        if names.find(given, [new]) and (former := names.find(given, table.alterations.names)):
            released.append(former)
            continue
        old = names.resolve(given, known, "column", owner)
        if old in new_names:
            raise UsageError(f"column {names.show(old)} can be dropped or renamed only once")
        if new.strip() != old:
            new_names[old] = new.strip()
    for name in new_names:
        _check_is_no_shape(table, name)
        former = names.find(name, table.alterations.names)
        if (
            former
            and former not in released
            and (new_names[name] or table.alterations.names[former])
        ):
            raise UsageError(
                f"loads still take {names.show(name)} for an earlier column of that name",
                f"once inputs have the present names, say so with --rename {name}={name}",
            )
    roles = {"key": table.key, "time": [table.time or ""], "unique column": table.unique}
    for name in dropped:
        if role := next((role for role, own in roles.items() if names.find(name, own)), None):
            hint = "a query with --into and --replace makes the table anew, without it"
            raise UsageError(
                f"{names.show(name)} is a {role} of {owner}, and cannot be dropped",
                "a load with --unique '' ends that" if role == "unique column" else hint,
            )
    return new_names, released


def _new_types(
    table: TableRecord, new_names: Mapping[str, str | None], options: ReadOptions
) -> dict[str, pa.Field]:
    schema, owner = schema_of(table), f"table {names.show(table.name)}"
    old_names = {new: old for old, new in new_names.items() if new}
    found = {}
    for given in options.types or {}:
        # A column that is renamed in the same command may go by either name.
        name = names.find(given, [each for each in schema.names if new_names.get(each, each)])
        name = name or names.resolve(given, [*old_names, *schema.names], "column", owner)
        name = name if new_names.get(name, name) and name in schema.names else old_names.get(name)
        if name is None or name in found:
            raise UsageError(f"column {names.show(given)} can be dropped or retyped only once")
        old, new = schema.field(name), options.column_fields[names.fold(given)]
        _check_is_no_shape(table, name)
        if name in shape_columns(schema):
            raise UsageError(f"{names.show(name)} has shapes, which have no other type")
        if names.find(name, table.key):
            raise UsageError(
                f"{names.show(name)} is a key of {owner}, and its type decides the buckets",
                f"`cohabit rebucket {table.name} --key-type TYPE` changes it for the whole group",
            )
        is_timestamp = pa.types.is_timestamp(new.type)
        if names.find(name, [table.time or ""]) and not is_timestamp:
            raise UsageError(f"{names.show(name)} is the time of {owner}, and stays a timestamp")
        if is_timestamp and pa.types.is_timestamp(old.type) and old.type.tz and not new.type.tz:
            new = new.with_type(pa.timestamp(new.type.unit, old.type.tz))
        found[name] = new
    return found


def _nulls(
    given: Names, new_names: Mapping[str, str | None], retyped_names: Collection[str]
) -> dict[str, list[str]]:
    """Return each retyped column's spellings of null. A renamed one may go by either name."""
    nulls: dict[str, list[str]] = {name: [] for name in retyped_names}
    owners = {new_names.get(name) or name: name for name in nulls} | {name: name for name in nulls}
    for entry in [given] if isinstance(given, str) else given:
        if not isinstance(entry, str):
            raise UsageError(f"--null takes text, not {names.show(entry)}")
        owner, has_owner, spelling = entry.partition("=")
        if not has_owner:
            for own in nulls.values():
                own.append(entry)
        elif found := names.find(owner, owners):
            nulls[owners[found]].append(spelling)
        else:
            raise UsageError(
                f"--null names {names.show(owner)}, which is not a column with a --type",
                "a value with = in it needs its column too, as COLUMN=TEXT",
            )
    return nulls


def _check_is_no_shape(table: TableRecord, name: str) -> None:
    """Refuse to change a layer's shapes, or the columns from which its loads make them."""
    sources = (names.split(table.shape_options.get(each, "")) for each in ("xy", "geometry"))
    if table.group.space and any(names.find(name, own) for own in (*sources, [GEOMETRY])):
        raise UsageError(
            f"layer {names.show(table.name)} has its shapes from {names.show(name)}",
            "a query with --into and --replace makes the layer anew",
        )


def _shown(value: pa.Scalar) -> str:
    try:
        return names.show(value.as_py())
    except (OverflowError, ValueError):
        return "a time beyond the calendar"


def _as_dict(argument: str, given: object) -> dict[str, str]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise UsageError(f"{argument} takes a dict whose keys are the names of columns")
    return dict(given)


def _no_fit(table: TableRecord, schema: pa.Schema) -> UsageError:
    owner = f"table {names.show(table.name)}"
    if not len(schema):
        return UsageError(f"{owner} would have no column", "`cohabit drop` removes a table")
    twice = next(n for at, n in enumerate(schema.names) if names.find(n, schema.names[:at]))
    return UsageError(
        f"{owner} would have two columns {names.show(twice)}", "drop or rename the other one too"
    )
