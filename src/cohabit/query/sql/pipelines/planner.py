"""Moves as much of a local query into kernels as they can do, and leaves the rest to DuckDB.

    SELECT page, stddev(gap) FROM (SELECT page, x - lag(x) OVER (PARTITION BY k ...) AS gap FROM t)
    SELECT page, stddev(gap) FROM (SELECT "#c1" AS page, "#c2" - "#c5" AS gap FROM "rows #1")

It is safe for a query that is local by key, as a task then runs it on one slice of whole keys
after another. A rewrite is dropped if DuckDB gives it other types.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import duckdb

from cohabit.query.duck.text import fold
from cohabit.query.plan.pipeline import (
    Filtered,
    Leading,
    Output,
    Pipeline,
    Rows,
    Stored,
    StoredColumn,
    Unioned,
)
from cohabit.query.plan.steps import Partitioning, PlanStep, TableScan
from cohabit.query.sql.analyze.ctes import definitions_by_name, table_names, without_unused_ctes
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.pipelines.columns import UnsupportedError, schema_for
from cohabit.query.sql.pipelines.selects import Selects
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Bound
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.layout.key_directory import stored_width
from cohabit.tables.read.arrow_files import COLUMNS_AT_ONCE
from cohabit.tables.read.scan import MOST_LOOK_UPS

_MOST_STEPS = 80
"""The most row sets. Evaluating and pickling a pipeline recurse through them."""


def plan_pipeline(
    statement: Statement, query: Node, bound: Bound, inputs: Mapping[str, PlanStep]
) -> Pipeline | None:
    """Plan the pipeline of a local query, or return None if kernels would not help."""
    spread = {n: step for n, step in inputs.items() if isinstance(step.partitioning, Partitioning)}
    scans = {n: step for n, step in spread.items() if isinstance(step, TableScan) and step.key}
    if len(scans) < len(spread) or len({scan.partitioning for scan in scans.values()}) != 1:
        return None
    keys = [scan.selection.keys for scan in scans.values()]
    if all(own is not None and len(own) <= MOST_LOOK_UPS for own in keys):
        return None
    rewriter = _Rewriter(statement, query, inputs)
    rest = without_unused_ctes(rewriter.query(query, bound))
    read = table_names(rest)
    outputs = {name: output for name, output in rewriter.outputs.items() if name in read}
    again = statement.binder.bind(rest) if outputs else None
    if again is None or not again.has_types_of(bound):
        return None
    found = Pipeline(outputs, again.sql, frozenset(name for name in inputs if fold(name) in read))
    return found if _is_worth_it(found) else None


def _is_worth_it(pipeline: Pipeline) -> bool:
    """Return whether a pipeline's gain outweighs reading its columns outside DuckDB."""
    parts = pipeline.parts()
    stored = [part for part in parts if isinstance(part, StoredColumn)]
    if len(stored) > COLUMNS_AT_ONCE or sum(isinstance(p, Rows) for p in parts) > _MOST_STEPS:
        return False
    # Columns such as decimals and lists are left to Arrow's reader, which is slower than DuckDB's.
    is_fast = all(stored_width(column.field.type) is not None for column in stored)
    return is_fast or pipeline.is_by_key or len(pipeline.stored_columns) > 1


class _Rewriter:
    """Replaces the largest SELECTs that kernels can compute."""

    def __init__(self, statement: Statement, top: Node, inputs: Mapping[str, PlanStep]) -> None:
        self._statement, self._top = replace(statement, ctes=definitions_by_name(top)), top
        self._selects = Selects(self._statement, inputs)
        self.outputs: dict[str, Output] = {}

    def query(self, query: Node, bound: Bound | None = None) -> Node:
        try:
            return self._replaced(query, bound)
        except (UnsupportedError, duckdb.Error, RecursionError):
            return {name: syntax.rewritten(part, self._inner) for name, part in query.items()}

    def _inner(self, node: Node) -> Node | None:
        return self.query(node) if syntax.is_query(node) else None

    def _replaced(self, query: Node, bound: Bound | None) -> Node:
        (rows, items), orders = self._selects.select(query)
        columns, binder = self._selects.columns, self._statement.binder
        limit = syntax.modifier(query, "LIMIT")
        bound = bound or binder.bind(self._statement.standalone(query))
        if bound is None or len(bound.names) != len(items) or (limit and query is not self._top):
            raise UnsupportedError
        # The order of a local query's rows counts only for its LIMIT.
        orders = [term for term in orders if limit and columns.inputs(term)]
        count = syntax.integer(limit["limit"]) if limit and not limit["offset"] else None
        if orders and count and limit and limit["limit_type"] == "ROW_COUNT":
            with suppress(UnsupportedError):
                rows = Leading(rows, columns.term(orders[0], rows), count)
        # Where another query reads plain rows, only DuckDB knows which columns it needs.
        is_plain = all(isinstance(each, Stored | Filtered | Unioned) for each in rows.lineage())
        if isinstance(rows, Stored | Unioned) or (is_plain and query is not self._top):
            raise UnsupportedError
        modifiers = [{"type": "ORDER_MODIFIER", "orders": orders}] if orders else []
        modifiers += [limit] if limit else []
        values = [syntax.aliased(i.value, n) for i, n in zip(items, bound.names, strict=True)]
        name, used = f"rows #{len(self.outputs) + 1}", columns.inputs([values, orders])
        binder.declare(name, schema_for(used))
        found = syntax.select(values, syntax.table(name), modifiers=modifiers)
        if (again := binder.bind(found)) is None or not again.has_types_of(bound):
            raise UnsupportedError
        self.outputs[name] = Output(rows, used)
        return found
