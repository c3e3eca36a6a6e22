"""Turns the chunks of one load into typed tables, and sets aside the rows that do not fit."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.arrays import Column
from cohabit.common.column_types import conform, stored_type
from cohabit.common.feedback import notice
from cohabit.common.intervals import with_durations
from cohabit.common.logical_types import Marks, declared_marks, with_marks
from cohabit.errors import InputError, UsageError
from cohabit.ingest import limits
from cohabit.ingest.chunk import BadRow, Chunk, RowOrigin
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.type_evidence import ColumnEvidence
from cohabit.ingest.values.candidates import FLOAT
from cohabit.ingest.values.columns import ColumnConverter
from cohabit.ingest.values.reading import TEXT
from cohabit.ingest.values.times import spelling_of

Misfits = dict[int, tuple[str, str]]
"""For each row that does not fit, the reason and a hint."""


class Converter:
    """Gives the chunks of one load their types. Several threads may call `convert`."""

    def __init__(self, options: ReadOptions, expected: TableConstraints) -> None:
        self._options = options
        self._expected = expected
        self._columns: dict[str, ColumnConverter] = {}
        self._lock = threading.Lock()
        self.made_text: dict[str, str | None] = {}
        """By folded name, each with the value that made it so, if that was found here."""
        self._has_retyped = False

    def convert(self, chunk: Chunk) -> Chunk:
        chunk = replace(chunk, table=with_durations(chunk.table))
        given_names = chunk.table.column_names
        columns = [self._column(name, chunk.source) for name in given_names]
        converted: dict[int, Column] = {}
        marks: list[Marks] = list(map(declared_marks, chunk.table.schema))
        misfits: Misfits = {}

        def convert_column(index: int) -> None:
            column, literal = columns[index], chunk.untyped.get(given_names[index])
            plain, own = column.logical.plain(chunk.table[index], marks[index])
            values, given, kind = column.convert(plain, literal, chunk)
            values, marks[index] = column.logical.fitted(values, own)
            converted[index], kind = values, column.logical.kind or kind
            row = None
            if chunk.may_retype:
                row = column.first_of_other_type(values, given, literal, chunk)
            if row is not None:
                where, value = chunk.where(chunk.origins([row])[0]), names.show(given[row].as_py())
                self._make_text(column.name, f"{value} ({where})")
            elif values.null_count > given.null_count:
                rows = np.flatnonzero(arrays.valid(given) & ~arrays.valid(values))
                unfit = given.take(arrays.arrow(rows))
                faults = zip(rows.tolist(), unfit, column.faults(unfit, kind), strict=True)
                for row, cell, (fault, hint) in faults:
                    where = f"{names.show(cell.as_py())} in column {names.show(column.name)}"
                    misfits.setdefault(row, (f"{where} {fault}", hint))

        # A row that is set aside must have no say in the types of the other columns.
        for index in (i for i, column in enumerate(columns) if not column.inference.is_open):
            convert_column(index)
        chunk, converted = without(misfits, chunk, converted)
        misfits = {}
        for index in sorted(set(range(len(columns))) - converted.keys()):
            convert_column(index)
        chunk, converted = without(misfits, chunk, converted)
        typed = pa.table({column.name: converted[i] for i, column in enumerate(columns)})
        if any(marks):
            schema = pa.schema(map(with_marks, typed.schema, marks))
            typed = pa.Table.from_arrays(typed.columns, schema=schema)
        return replace(chunk, table=typed, untyped={})

    @property
    def is_stale(self) -> bool:
        with self._lock:
            return self._has_retyped or any(c.inference.is_stale for c in self._columns.values())

    def must_read_again(self) -> bool:
        """Settle the types after a pass over the input, and tell whether it needs another."""
        inferences = [column.inference for column in self._columns.values()]
        proven = self._proven()
        for inference in inferences:
            inference.settle(proven, self._expected.spellings)
        return self.is_stale

    def restart(self) -> None:
        self._has_retyped = False
        for column in self._columns.values():
            column.inference.restart()

    def spellings(self) -> set[str]:
        """Return the spellings that the input has shown, or that the user has given for it."""
        given = self._options.decimal, spelling_of(self._options.time_format)
        return self._proven() | set(filter(None, given))

    def evidence(self) -> dict[str, ColumnEvidence]:
        return {column.name: column.inference.evidence() for column in self._columns.values()}

    def learn(self, columns: Mapping[str, ColumnEvidence], made_text: set[str]) -> None:
        for name in made_text:
            self._make_text(name, None)
        for name, evidence in columns.items():
            if names.fold(name) not in made_text:
                self._column(name, "the input").inference.learn(evidence)

    def finish(self) -> None:
        """Refuse what the whole input has left in doubt, and tell the user what may surprise."""
        seen = [column.name for column in self._columns.values()]
        for name in self._options.types or {} if seen else ():
            if names.find(name, [*seen, *self._expected.schema.names]) is None:
                hint = names.suggest(name, seen, "column")
                raise UsageError(f"--type names {names.show(name)}, which is no column", hint)
        proven = self._proven()
        for column in self._columns.values():
            column.inference.check_unambiguous(proven)
            if column.has_small_epochs:
                notice(
                    f"the small numbers of column {names.show(column.name)} are read as seconds"
                    " since 1970; --time-format epoch_ms, epoch_us, epoch_ns or excel"
                    " says otherwise"
                )
            example = column.inference.first_fraction
            if column.is_key and column.inference.reading.kind == FLOAT and example is not None:
                raise InputError(
                    f"{example.where()}: the key {names.show(column.name)} is"
                    f" {names.show(example.value)}, which is a float",
                    column.hint(FLOAT),
                )
        self._report()

    def _make_text(self, name: str, cause: str | None) -> None:
        with self._lock:
            if (folded := names.fold(name)) not in self.made_text:
                fields = (
                    pa.field(f.name, pa.string()) if names.fold(f.name) == folded else f
                    for f in self._expected.schema
                )
                self._expected = replace(self._expected, schema=pa.schema(fields))
                self._columns[folded] = ColumnConverter(name, self._options, self._expected)
                self.made_text[folded], self._has_retyped = cause, True

    def _proven(self) -> set[str]:
        return {own for each in self._columns.values() if (own := each.inference.proven_spelling)}

    def _report(self) -> None:
        for folded, cause in self.made_text.items():
            if cause is not None:
                name = names.show(self._columns[folded].name)
                notice(f"column {name} becomes text, in its earlier rows too, because of {cause}")
        inferences = [column.inference for column in self._columns.values()]
        nulled = {
            s for each in inferences if each.reading is not TEXT for s in each.usual_nulls_seen
        }
        for each in inferences:
            name = names.show(each.name)
            if each.settled is not None and each.settled[1] == each.reading.spelling:
                doubtful, spelling = each.settled
                how = (
                    f"with the decimal mark {spelling!r}" if spelling in ".," else f"as {spelling}"
                )
                notice(
                    f"{names.show(doubtful.value)} in column {name} is read {how},"
                    " like the table's earlier input"
                )
            if each.reading.remark is not None:
                notice(f"column {name} is read as numbers {each.reading.remark}")
            if each.reading is not TEXT:
                continue
            if (example := each.made_text_by) is not None:
                value = names.show(example.value)
                notice(f"{example.where()}: column {name} is loaded as text, because of {value}")
            for spelling in sorted(nulled & each.usual_nulls_seen):
                notice(
                    f"{spelling} is null among numbers and times, but is kept as text in column"
                    f" {name}; --null {spelling} makes it null everywhere, and"
                    f" --null COLUMN={spelling} only there"
                )

    def _column(self, name: str, source: str) -> ColumnConverter:
        with self._lock:
            folded = names.fold(name)
            if folded not in self._columns:
                limits.check_columns(len(self._columns) + 1, source)
                self._columns[folded] = ColumnConverter(name, self._options, self._expected)
            return self._columns[folded]


def without(
    misfits: Misfits, chunk: Chunk, converted: dict[int, Column]
) -> tuple[Chunk, dict[int, Column]]:
    if not misfits:
        return chunk, converted
    rows, origins = sorted(misfits), chunk.origins
    bad_rows = [
        BadRow(origin, *misfits[row]) for row, origin in zip(rows, origins(rows), strict=True)
    ]
    kept = np.delete(np.arange(chunk.table.num_rows), rows)
    indices = arrays.arrow(kept)

    def kept_origins(wanted: Sequence[int]) -> list[RowOrigin]:
        return origins([int(kept[row]) for row in wanted])

    remaining = replace(
        chunk,
        table=_plain(chunk.table).take(indices),
        origins=kept_origins,
        bad_rows=chunk.bad_rows + bad_rows,
    )
    return remaining, {index: pc.take(column, indices) for index, column in converted.items()}


def _plain(table: pa.Table) -> pa.Table:
    """Convert a table to its stored types, as Arrow cannot take rows from every layout."""
    return conform(
        table, pa.schema((field.name, stored_type(field.type)) for field in table.schema)
    )
