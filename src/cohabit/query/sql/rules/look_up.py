"""Lets a task give the rows of the keys that a filter pins, with no DuckDB.

    SELECT ts, page FROM events WHERE k IN (1, 2)    ->  those columns of the keys' rows

It is safe if the filter says nothing else, and the query only picks columns whose types DuckDB
would keep.
"""

from dataclasses import replace

import pyarrow as pa

from cohabit.common.column_types import is_bytes, is_number
from cohabit.query.plan.steps import Fragment, TableScan
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node


def look_up(step: Fragment, query: Node, whole: Locality, schema: pa.Schema) -> Fragment | None:
    """Return a query's fragment as a look-up that gives `schema`, or None if it is none."""
    scope, table, condition = (
        whole.scope_of(query),
        query.get("from_table"),
        query.get("where_clause"),
    )
    if scope is None or not table or not condition or len(step.inputs) != 1:
        return None
    plain = syntax.select(query["select_list"], table, where_clause=condition)
    if query != plain or table != syntax.table(table.get("table_name", ""), table["alias"]):
        return None
    (scan,) = step.inputs
    if not isinstance(scan, TableScan) or scan.selection.keys is None or len(scan.key) != 1:
        return None
    # The keys come from this one comparison, so they are just those that pass.
    if condition["type"] not in ("COMPARE_EQUAL", "COMPARE_IN"):
        return None
    if not all(item["class"] in ("STAR", "COLUMN_REF") for item in query["select_list"]):
        return None
    picked = outputs.selected(query, scope)
    stored = [column.stored[1] for column in picked.columns if column.stored]
    if picked.is_open or [field.type for field in stored] != schema.types:
        return None
    if not all(map(_is_kept, [*stored, scan.schema.field(scan.key[0])])):
        return None
    return replace(step, looks_up=tuple(field.name for field in stored))


def _is_kept(field: pa.Field) -> bool:
    """Return whether a column's values come out of DuckDB just as they are stored."""
    kind, tests = field.type, (pa.types.is_timestamp, pa.types.is_date32, pa.types.is_boolean)
    return not field.metadata and any(test(kind) for test in (is_number, is_bytes, *tests))
