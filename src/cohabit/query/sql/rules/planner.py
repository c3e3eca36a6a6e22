"""Chooses the cheapest tier that a query provably fits.

1. Its filters pin the key, and tasks on those buckets give the whole result.
2. One task a bucket gives the whole result.
3. One task a bucket gives partial aggregates or its first rows, which are merged. The catalog
   may have the aggregates already.
4. Tasks do the parts that are local, and one DuckDB does the rest.
"""

from dataclasses import dataclass, field, replace

from cohabit.common import names
from cohabit.query.duck import syntax
from cohabit.query.duck.binder import Sql
from cohabit.query.duck.functions import volatile_in
from cohabit.query.duck.syntax import Node
from cohabit.query.sql.analyze.locality import Locality, TooLargeError
from cohabit.query.sql.analyze.scope import Relation
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.catalog_totals import catalog_totals
from cohabit.query.sql.rules.fragments import Fragment, TableScan, fragment, reads
from cohabit.query.sql.rules.pushdown import Pushdown
from cohabit.tables.read.run_filter import ALL, RunFilter


@dataclass(frozen=True)
class QueryPlan:
    """The fragments that tasks run, and the query that the coordinator runs over their rows."""

    tier: int
    refusals: dict[int, str]
    """Why each cheaper tier was not taken."""
    fragments: list[Fragment]
    coordinator_query: Sql | None = None
    """What the coordinator runs over the rows of the fragments. None if they are the result."""
    coordinator_scans: list[TableScan] = field(default_factory=list)
    relation: Relation | None = None
    copies_tables: bool = False
    """Whether the coordinator puts what it scans into tables of DuckDB's own first."""


def plan_query(statement: Statement, *, is_distributed: bool) -> QueryPlan:
    if statement.is_about_catalog:
        return _whole(statement, "it reads no rows", RunFilter(frozenset()))
    if statement.query is None:
        return _whole(statement, statement.opaque)
    for source in statement.sources.values():
        if source.operator and source.operator.totals:
            return _whole(statement, f"the rows of {source.name} are about all keys together")
    try:
        return _planned(statement, statement.query, is_distributed)
    except TooLargeError:
        return _whole(statement, "it mentions its tables too many times to be analysed")


def plan_in_one_place(statement: Statement) -> QueryPlan:
    """Plan the query to run whole on the coordinator.

    Tasks may evaluate an expression on rows that DuckDB would have left out. This plan does not.
    """
    assert statement.query is not None
    bound = statement.binder.bind(statement.query)
    assert bound is not None
    try:
        scans = reads(statement, statement.query, [Locality(statement, statement.query)])
    except TooLargeError:
        scans = reads(statement, statement.query, [])
    plan = _finishing(4, {}, [], bound.sql, scans, statement)
    # Only in its own tables does DuckDB find the rows of a LIMIT before their other columns.
    has_limit = any(node.get("type") == "LIMIT_MODIFIER" for node in syntax.walk(statement.query))
    return replace(plan, copies_tables=has_limit)


def _planned(statement: Statement, query: Node, is_distributed: bool) -> QueryPlan:
    whole, bound = Locality(statement, query), statement.binder.bind(query)
    relation, bucketed = whole.relation, [u for u in whole.uses if u.source.partitioning]
    assert bound is not None
    if not whole.uses:
        return QueryPlan(4, dict.fromkeys((1, 2, 3), "it reads no table"), [], bound.sql)
    loose = [use.source.name for use in bucketed if use.selection.buckets is None]
    buckets = {bucket for use in bucketed for bucket in use.selection.buckets or ()}
    is_pinned = bool(bucketed) and not loose
    unpinned = f"no filter pins the key of {names.show((loose or [whole.uses[0].source.name])[0])}"
    is_single = not loose and len(buckets) <= 1 and _is_repeatable(query)
    if relation.is_local or is_single:
        only = fragment(statement, whole, "result", query, bound, is_single=is_single)
        tier, refusals = (1, {}) if is_pinned else (2, {1: unpinned})
        return QueryPlan(tier, refusals, [only], relation=relation)
    not_local = relation.refusal or "it reads no bucketed table"
    refusals = {1: not_local if is_pinned else unpinned, 2: not_local}
    if (totals := catalog_totals(statement, query)) and (again := statement.binder.bind(totals[0])):
        scans = [replace(read, selection=totals[1]) for read in reads(statement, query, [])]
        return QueryPlan(3, refusals, [], again.sql, scans)
    pushdown = Pushdown(statement, whole, is_distributed=is_distributed)
    merge = pushdown.split_top(query)
    rest = pushdown.pushed_inside(query if isinstance(merge, str) else merge)
    coordinator_scans = reads(statement, rest, [whole])
    if isinstance(merge, str):
        refusals[3] = merge
    elif len(pushdown.fragments) > 1 or any(read.source.partitioning for read in coordinator_scans):
        refusals[3] = "a subquery at its top needs other buckets"
    again, fragments = statement.binder.bind(rest), pushdown.fragments
    if again is None or not again.has_types_of(bound):
        refusals[3] = "taking it apart would change its columns"
        again, fragments, coordinator_scans = bound, [], reads(statement, query, [whole])
    return _finishing(
        4 if 3 in refusals else 3, refusals, fragments, again.sql, coordinator_scans, statement
    )


def _whole(statement: Statement, reason: str, selection: RunFilter = ALL) -> QueryPlan:
    everything = [
        TableScan(source, selection, source.schema) for source in statement.sources.values()
    ]
    return _finishing(
        4, dict.fromkeys((1, 2, 3), reason), [], statement.bound.sql, everything, statement
    )


def _finishing(
    tier: int,
    refusals: dict[int, str],
    fragments: list[Fragment],
    coordinator_query: Sql,
    coordinator_scans: list[TableScan],
    statement: Statement,
) -> QueryPlan:
    """Build a plan in which each operator that the coordinator reads becomes a fragment.

    Only tasks can run operators.
    """
    for read in (read for read in coordinator_scans if read.source.operator):
        columns = list(map(syntax.column, read.schema.names))
        bound = statement.binder.bind(syntax.select(columns, syntax.table(read.source.name)))
        assert bound is not None
        fragments.append(Fragment(read.source.name, bound, [read], keeps_names=True))
    stored = [read for read in coordinator_scans if not read.source.operator]
    return QueryPlan(tier, refusals, fragments, coordinator_query, stored)


def _is_repeatable(query: Node) -> bool:
    """Return whether a query gives the same rows each time, as a task that is retried must."""
    return not volatile_in(query) and not any(node.get("sample") for node in syntax.walk(query))
