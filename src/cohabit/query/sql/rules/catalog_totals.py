"""Answers the count of a table's rows from the catalog, and finds the runs with its time bounds.

    SELECT count(*), max(ts) FROM t
    SELECT count(*) * 0 + 1234, max(ts) FROM t    -- over just the runs with the last second

It is safe if the query reads one whole table, has no groups, and has no other aggregates.
"""

from cohabit.catalog.records import Run
from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_aggregate
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import RunFilter

_MOST_RUNS = 16
"""The most runs that the coordinator may read itself to find the time bounds."""


def catalog_totals(statement: Statement, query: Node) -> tuple[Node, RunFilter] | None:
    """Return the query with the catalog's count in it, and the runs that it needs, or None."""
    if query["type"] != "SELECT_NODE" or query["from_table"]["type"] != "BASE_TABLE":
        return None
    table, parts = query["from_table"], list(syntax.own(outputs.after_filter(query)))
    source, calls = (
        statement.sources.get(fold(table["table_name"])),
        list(filter(is_aggregate, parts)),
    )
    others = (query[part] for part in ("where_clause", "group_expressions", "group_sets", "sample"))
    if source is None or source.operator or not calls or any(map(syntax.is_query, parts)):
        return None
    if (
        any(others)
        or table["sample"]
        or table["column_name_alias"]
        or outputs.is_grouped_by_all(query)
    ):
        return None
    kinds = {_kind(call, source.time) for call in calls}
    # Only reading its files shows that Spark has changed an adopted table.
    if None in kinds or source.table.record.adopted_from is not None or source.given is not None:
        return None
    bounding = _bounding(source.table.runs(), kinds) if kinds != {"count"} else []
    if len(bounding) > _MOST_RUNS:
        return None
    rows = syntax.cast(syntax.constant(source.table.rows), "BIGINT")

    def counted(node: Node) -> Node | None:
        if not is_aggregate(node) or _kind(node, source.time) != "count":
            return None
        nothing = syntax.call("*", node, syntax.constant(0))
        return syntax.aliased(syntax.call("+", nothing, rows), node["alias"])

    changed = query | syntax.rewritten({n: v for n, v in query.items() if n != "cte_map"}, counted)
    buckets, files = {run.bucket for run in bounding}, {run.file.id for run in bounding}
    return changed, RunFilter(frozenset(buckets), file_ids=frozenset(files))


def _kind(call: Node, time: str | None) -> str | None:
    name, given = fold(call["function_name"]), syntax.arguments(call)
    if call["filter"] or call["order_bys"]["orders"] or call["export_state"]:
        return None
    if name == "count_star":
        return "count"
    is_of_time = time is not None and list(map(syntax.bare_name, given)) == [fold(time)]
    return name if is_of_time and name in ("min", "max") else None


def _bounding(runs: list[Run], kinds: set[str | None]) -> list[Run]:
    """Return all the runs with the first or last second, as the catalog has only whole seconds."""
    timed = [run for run in runs if run.first_second is not None]
    first = min((run.first_second or 0 for run in timed), default=None) if "min" in kinds else None
    last = max((run.last_second or 0 for run in timed), default=None) if "max" in kinds else None
    return [run for run in timed if run.first_second == first or run.last_second == last]
