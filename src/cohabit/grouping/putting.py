"""Stores files by a plan, with their attributes."""

import json
import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa

from cohabit.catalog.database import Transaction
from cohabit.catalog.records import StoredFile
from cohabit.common import names
from cohabit.common.column_types import conform, is_text
from cohabit.common.feedback import Progress, notice
from cohabit.common.units import counted
from cohabit.common.user_input import user_path
from cohabit.errors import InputError, UsageError
from cohabit.files.commit.creation import open_or_create
from cohabit.files.local_files import LocalFile
from cohabit.files.namespace import tidy
from cohabit.files.put import FileReport, check_locator, put
from cohabit.files.runtime.cluster import StoreState, open_cluster, store_exists
from cohabit.grouping import stored
from cohabit.grouping.partition.newcomers import closest
from cohabit.grouping.plan import GROUP, LOCATOR, PLAN, RESERVED, FilePlan, Spec
from cohabit.grouping.reading import check_ids, read_table
from cohabit.grouping.subspaces import parse_all
from cohabit.ingest.options import ReadOptions


@dataclass(frozen=True)
class _PlanRows:
    """Rows of attributes, each with its group and locator."""

    table: pa.Table
    groups: list[int]
    locators: list[str | None]

    def __add__(self, other: "_PlanRows") -> "_PlanRows":
        table = _stacked(self.table, other.table)
        return _PlanRows(table, self.groups + other.groups, self.locators + other.locators)


@dataclass(frozen=True)
class PutRequest:
    """The arguments of `Store.put` that say how to store files by a plan."""

    plan: Any
    attributes: Any
    replace: bool
    must_be_whole: bool
    """Whether each file of the plan has to be given, or stored already."""


def put_planned(
    store: StoreState, files: Sequence[LocalFile], request: PutRequest, progress: Progress
) -> FileReport:
    """Store files under the locators that a plan gives them, and record their attributes."""
    attributes, replacing = request.attributes, request.replace
    spec, planned, present = _opened(store, request.plan)
    known = planned + _placed(present) if present else planned
    if attributes is not None:
        known = (
            _newcomers(store.directory, attributes, known, present.spec if present else spec)
            + known
        )
    ids = _ids(known.table, spec.id)
    exact = {name: row for row, name in reversed(list(enumerate(ids)))}
    row_of = {_composed(name): row for name, row in exact.items()} | exact
    rows = {file.name: _row(file, row_of, spec) for file in files}
    absent = set(_ids(planned.table, spec.id)) - {ids[row] for row in rows.values()}
    absent -= set(_ids(present.table, spec.id) if present else ())
    _check_absent(absent, request.must_be_whole)
    if present and not replacing:
        _tell_of_changes(known.table, ids, len(ids) - len(present.files), set(rows.values()))
    # A file that `replan` has moved is still the same file.
    moved = {file.name: file.locator for file in present.files} if present and not replacing else {}
    located = [replace(f, locator=moved.get(f.name, known.locators[rows[f.name]])) for f in files]

    def record(db: Transaction, written: Sequence[StoredFile]) -> None:
        own = [rows[file.name] for file in written]
        stored.record(db, spec, written, [known.groups[row] for row in own], known.table.take(own))

    return put(open_or_create(store), located, replacing, progress, record)


def _opened(store: StoreState, plan: Any) -> tuple[Spec, _PlanRows, stored.StoredPlan | None]:
    """Return a plan's spec, its rows, and what the store has of it already.

    `plan` is one in memory, a file, or else the name of one that has files in the store.
    """
    is_name = plan is None or (isinstance(plan, str) and not user_path(plan).exists())
    if is_name and not store_exists(store.directory):
        raise UsageError("there is no such plan", "give --plan a file that `cohabit plan -o` wrote")
    if is_name:
        with open_cluster(store).catalog.read() as db:
            present = stored.get_plan(db, plan)
        return present.spec, _PlanRows(present.table[:0], [], []), present
    spec, planned = _read_plan(store.directory, plan)
    if not store_exists(store.directory):
        return spec, planned, None
    with open_cluster(store).catalog.read() as db:
        found = stored.find_plan(db, spec.name)
    if found is not None and not _is_related(spec, planned, found):
        raise UsageError(
            f"the store has another plan called {names.show(spec.name)}", "plan with another --name"
        )
    return spec, planned, found


def _is_related(spec: Spec, planned: _PlanRows, found: stored.StoredPlan) -> bool:
    """Return whether a stored plan is this one: it has its id, and its subspaces or some files."""
    # `replan` may have changed the subspaces since the plan's first files were stored.
    if names.fold(found.spec.id) != names.fold(spec.id):
        return False
    return spec.subspaces in ([], found.spec.subspaces) or not set(
        _ids(planned.table, spec.id)
    ).isdisjoint(_ids(found.table, spec.id))


def _read_plan(store: Path, plan: Any) -> tuple[Spec, _PlanRows]:
    table = (
        plan.to_arrow()
        if isinstance(plan, FilePlan)
        else read_table(plan, None, ReadOptions(), store)
    )
    source = os.fspath(plan) if isinstance(plan, str | os.PathLike) else "the plan"
    try:
        spec = Spec("files", table.column_names[0], [])
        if settings := names.find(PLAN, table.column_names):
            spec = Spec(**json.loads(table[settings][0].as_py()))
        table = _with_texts(table, plan, spec.text_columns, store)
        table = table.rename_columns([names.find(n, RESERVED) or n for n in table.column_names])
        groups = np.array(table[GROUP].to_pylist(), np.int64).tolist()
        locators = table[LOCATOR].cast(pa.string()).to_pylist()
        ids = table[names.find(spec.id, table.column_names) or spec.id]
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} is not a plan",
            "`cohabit plan -o` writes one: an id, group and locator a file",
        ) from error
    check_ids(ids, spec.id)
    for locator in set(locators):
        check_locator(locator)
    return spec, _PlanRows(
        table.drop_columns([n for n in RESERVED if n in table.schema.names]), groups, locators
    )


def _placed(plan: stored.StoredPlan) -> _PlanRows:
    return _PlanRows(plan.table, plan.groups, [file.locator for file in plan.files])


def _newcomers(store: Path, given: Any, known: _PlanRows, spec: Spec) -> _PlanRows:
    texts = [field.name for field in known.table.schema if is_text(field.type)]
    new = _with_texts(read_table(given, spec.id, ReadOptions(), store), given, texts, store)
    new = new.rename_columns(names.distinct([*RESERVED, *new.column_names])[len(RESERVED) :])
    check_ids(new[str(names.find(spec.id, new.column_names))], spec.id)
    subspaces = parse_all(spec.subspaces, known.table.schema, "the plan")
    for name, _ in (column for subspace in subspaces for column in subspace.columns):
        names.resolve(name, new.column_names, "column", "--attributes")
    both = _stacked(known.table, new)
    for old, field in zip(known.table.schema, both.schema, strict=False):
        if is_text(field.type) and not (is_text(old.type) or pa.types.is_null(old.type)):
            raise InputError(
                f"--attributes has values in {names.show(old.name)} that are not {old.type}",
                "nothing was stored; they would make the column text for all files",
            )
    rows = closest(both, known.table.num_rows, subspaces).tolist()
    groups, locators = [known.groups[row] for row in rows], [known.locators[row] for row in rows]
    return _PlanRows(both[known.table.num_rows :], groups, locators)


def _with_texts(table: pa.Table, given: Any, texts: Sequence[str], store: Path) -> pa.Table:
    """Read a table again if text, such as 1.10 or 007, was taken for something else."""
    wanted = {f.name: "text" for f in table.schema if names.find(f.name, texts)}
    is_file = isinstance(given, str | os.PathLike) and given != "-"
    if is_file and not all(is_text(table[name].type) for name in wanted):
        return read_table(given, None, ReadOptions(types=wanted), store)
    return table


def _tell_of_changes(table: pa.Table, ids: list[str], first_stored: int, rows: set[int]) -> None:
    old = {name: row for row, name in enumerate(ids[first_stored:], first_stored)}
    given = [row for row in rows if old.get(ids[row], row) != row]
    sides = (given, [old[ids[row]] for row in given])
    texts = (map(repr, table.take(pa.array(side, pa.int64())).to_pylist()) for side in sides)
    if changed := sum(new != kept for new, kept in zip(*texts, strict=True)):
        notice(f"kept the stored attributes of {counted(changed, 'file')}; --replace changes them")


def _stacked(first: pa.Table, second: pa.Table) -> pa.Table:
    schema = stored.united(first.schema, second.schema)
    return pa.concat_tables([conform(first, schema), conform(second, schema)])


def _ids(table: pa.Table, column: str) -> list[str]:
    found = str(names.find(column, table.column_names))
    return list(map(tidy, table[found].cast(pa.string()).to_pylist()))


def _composed(name: str) -> str:
    """Compose a name's accents, which macOS writes as characters of their own."""
    return unicodedata.normalize("NFC", name)


def _row(file: LocalFile, row_of: dict[str, int], spec: Spec) -> int:
    """Find a file's row by the longest end of its path that is an id, with or without suffix."""
    paths = PurePosixPath(file.name).parts, file.path.absolute().parts
    ends = [parts[start:] for parts in paths for start in range(len(parts))]
    for end in map("/".join, sorted(ends, key=len, reverse=True)):
        for name in map(tidy, (end, end.rpartition(".")[0])):
            for spelling in (name, _composed(name)):
                if spelling in row_of:
                    return row_of[spelling]
    raise InputError(
        f"the plan has no file with the {names.show(spec.id)} {names.show(file.name)}",
        "nothing was stored; give the attributes of new files with --attributes TABLE",
    )


def _check_absent(ids: set[str], must_be_whole: bool) -> None:
    which = f"{counted(len(ids), 'file')} of the plan, such as {names.listing(sorted(ids)[:3])}"
    if ids and must_be_whole:
        raise InputError(f"missing: {which}", "nothing was stored; --partial stores the others")
    if ids:
        notice(f"not stored yet: {which}")
