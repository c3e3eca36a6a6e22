"""The attributes of stored files, as tables."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
from pyarrow import types

from cohabit.catalog import attributes as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import StoredFile
from cohabit.common import names
from cohabit.common.column_types import conform, is_number, widen
from cohabit.errors import UsageError
from cohabit.files.runtime import query_notes
from cohabit.grouping.plan import Spec
from cohabit.query.output.text import as_text, json_lines
from cohabit.query.sql.trees.filters import Filter
from cohabit.query.sql.trees.fragments import UnknownColumnError
from cohabit.query.sql.trees.logged import filters_of


@dataclass(frozen=True)
class StoredPlan:
    """A plan's live files, with their groups and attributes in the same order."""

    spec: Spec
    files: list[StoredFile]
    groups: list[int]
    table: pa.Table


def find_plan(db: Transaction, name: str) -> StoredPlan | None:
    if (found := catalog.plans(db).get(name)) is None:
        return None
    files, groups, cells = map(list, zip(*catalog.of_plan(db, name), strict=True))
    return StoredPlan(
        Spec(**json.loads(found[0])), files, groups, _decoded(cells, _schema(found[1]))
    )


def get_plan(db: Transaction, name: str | None) -> StoredPlan:
    """Return the stored plan of this name, or with no name the store's only plan."""
    known = list(catalog.plans(db))
    if name is None and len(known) != 1:
        raise (
            _no_plans()
            if not known
            else UsageError(f"the store has the plans {names.listing(known)}", "name one of them")
        )
    plan = find_plan(
        db, known[0] if name is None else names.resolve(name, known, "plan", "the store")
    )
    assert plan is not None
    return plan


def record(
    db: Transaction, spec: Spec, files: Sequence[StoredFile], groups: Sequence[int], table: pa.Table
) -> None:
    """Record a plan, and the groups and attributes of its new files, in the catalog.

    A plan that the store has keeps its subspaces, which `replan` may have changed.
    """
    plain = [c if _is_plain(c.type) else as_text(c) for c in table.columns]
    table, text = pa.table(plain, table.column_names), spec.text
    schema = table.schema
    if found := catalog.plans(db).get(spec.name):
        text, schema = found[0], united(_schema(found[1]), schema)
    catalog.save_plan(db, spec.name, text, schema.serialize().to_pybytes())
    named = pa.schema(f.with_name(names.find(f.name, schema.names)) for f in table.schema)
    cells = json_lines(named, conform(table, named)).data.to_pybytes().decode().split("\n")[:-1]
    catalog.add(db, spec.name, zip(files, groups, cells, strict=True))


def united(first: pa.Schema, second: pa.Schema) -> pa.Schema:
    """Return the union of two schemas. A column is text if no other type fits both."""
    fields = {names.fold(field.name): field for field in first}
    for field in second:
        known = fields.get(names.fold(field.name), field)
        fields[names.fold(field.name)] = known.with_type(
            widen(known.type, field.type) or pa.string()
        )
    return pa.schema(fields.values())


def matching(where: str, db: Transaction, noted_in: Path | None = None) -> set[int | None]:
    """Return the ids of the files that meet a condition, in the plans that have its columns.

    If they are to be read, the store's directory gets a note of the columns for `advise`.
    """
    ids: set[int | None] = set()
    plans, refusals = catalog.plans(db), []
    for name, (_, stored) in plans.items():
        try:
            condition = Filter.checked("--where", where, schema := _schema(stored))
        except UnknownColumnError as refusal:
            refusals.append(refusal)
            continue
        rows = catalog.of_plan(db, name)
        table = _decoded([row[2] for row in rows], pa.schema(map(schema.field, condition.columns)))
        files = [rows[row][0] for row in condition.rows(table, len(rows)).tolist()]
        ids.update(file.id for file in files)
        if noted_in is not None and files and query_notes.are_kept(noted_in):
            filters = filters_of(condition.condition)
            own = sorted(each for each in filters if names.find(each[0], condition.columns))
            size = sum(file.size for file in files)
            query_notes.add(noted_in, "files", {"plan": name, "filters": own, "bytes": size})
    if len(refusals) == len(plans):
        raise refusals[0] if refusals else _no_plans()
    return ids


def _no_plans() -> UsageError:
    return UsageError(
        "no stored file has attributes", "`cohabit put --plan` stores files with them"
    )


def _is_plain(kind: pa.DataType) -> bool:
    """Return whether a type's values can be read back from their text."""
    tests = types.is_boolean, types.is_date, types.is_timestamp, types.is_null, is_number
    return any(test(kind) for test in tests)


def _schema(stored: bytes) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(stored))


def _decoded(cells: Sequence[str], schema: pa.Schema) -> pa.Table:
    rows = json.loads(f"[{','.join(cells)}]", parse_int=str, parse_float=str)
    columns = []
    for field in schema:
        values = (row.get(field.name) for row in rows)
        texts = pa.array([json.dumps(v) if isinstance(v, bool) else v for v in values], pa.string())
        columns.append(pa.nulls(len(rows)) if types.is_null(field.type) else texts.cast(field.type))
    return pa.Table.from_arrays(columns, names=schema.names)
