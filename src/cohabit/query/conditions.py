"""The conditions of `delete` and `load`, which may have subqueries."""

import os
import re
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import duckdb
import pyarrow as pa

from cohabit.catalog.records import TableRecord
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.common.logical_types import UUID_TEXT, without_marks
from cohabit.errors import UsageError
from cohabit.files.runtime.cluster import StoreState, open_cluster, store_exists
from cohabit.query.duck import results
from cohabit.query.duck.databases import first_line
from cohabit.query.duck.queries import Sql
from cohabit.query.plan.alignment import selection_of
from cohabit.query.sql.given import add_given, read_given
from cohabit.query.sql.trees.filters import Filter
from cohabit.query.sql.trees.fragments import check_syntax, with_tables
from cohabit.query.sql.trees.subqueries import Subqueries
from cohabit.tables.derived import input_version
from cohabit.tables.read.snapshot import GivenTable, StoreSnapshot, as_named, schema_of
from cohabit.tables.write.request import Condition, MakeCondition


class Conditions:
    """Makes the conditions of one command. The `given` files are read once, when first needed."""

    def __init__(
        self, store: StoreState, given: Mapping[str, Any] | None, progress: Progress
    ) -> None:
        self._store, self._given, self._progress = store, given, progress

    def of(self, option: str, sql: str) -> MakeCondition:
        check_syntax(option, sql)
        return partial(self._made, option, sql)

    @cached_property
    def _given_rows(self) -> dict[str, pa.Table]:
        return read_given(self._given or {}, self._store.directory)

    def _made(self, option: str, sql: str, table: TableRecord) -> Condition:
        schema = without_marks(schema_of(table), UUID_TEXT)
        reading = _Reading(self._store, self._given_rows, option, self._progress)
        checked = Filter.deliberate(option, sql, schema, Subqueries(table.name, reading.rows))
        if volatile := checked.volatile:
            raise UsageError(
                f"{option} cannot use {volatile}(), which gives another value each time"
            )
        self._name_doubtful_headers(sql, schema)
        selection = selection_of(table, checked.pins([schema.field(name) for name in table.key]))
        if table.time is not None:
            selection &= checked.times(schema.field(table.time))
        return Condition(checked.schema, checked.rows, selection, checked.undecided, reading.read)

    def _name_doubtful_headers(self, sql: str, schema: pa.Schema) -> None:
        """Warn of a file that may be a bare list, whose first value would then be missed."""
        words = [*re.findall(r"\w+", sql), *re.findall(r'"([^"]+)"', sql), *schema.names]
        for name, source in (self._given or {}).items():
            header, *others = self._given_rows[name].column_names
            if isinstance(source, str | os.PathLike) and not (others or names.find(header, words)):
                notice(
                    f"the first line of {names.show(name)}, {names.show(header)}, is read as the"
                    " name of the column; if it is a value, add a header above it"
                )


class _Reading:
    """Runs the subqueries of one condition, all on one snapshot."""

    def __init__(
        self, store: StoreState, given: Mapping[str, pa.Table], option: str, progress: Progress
    ) -> None:
        self.read: dict[str, int] = {}
        """The version of each stored table that has been read."""
        self._store, self._given, self._option, self._progress = store, given, option, progress

    def rows(self, query: str) -> pa.Table:
        try:
            if store_exists(self._store.directory):
                return self._from_store(query)
            return self._from_given(query)
        except UsageError as error:
            raise type(error)(f"{self._option}: {error.message}", error.hint) from error

    @cached_property
    def _tables(self) -> StoreSnapshot:
        tables = StoreSnapshot(open_cluster(self._store), lends=True)
        add_given(tables, self._given)
        return tables

    def _from_store(self, query: str) -> pa.Table:
        from cohabit.query.result import Result
        from cohabit.query.sql.execution import SqlExecution
        from cohabit.query.sql.plan_cache import SqlRequest

        tables = self._tables
        execution = SqlExecution(tables.cluster, SqlRequest(query), tables, self._progress, None)
        for table in map(as_named, execution.layout.inputs):
            if not isinstance(table, GivenTable):
                self.read[table.record.name] = input_version(table).number
        return Result(execution).to_arrow()

    def _from_given(self, query: str) -> pa.Table:
        """Run a subquery of the load that makes the store."""
        with with_tables(self._given) as connection:
            try:
                return results.plain(Sql(query, {}).on(connection)).to_arrow_table()
            except duckdb.Error as error:
                raise UsageError(first_line(error), "there is no store yet") from error
