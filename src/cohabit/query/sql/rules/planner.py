"""Turns a query into steps, by the first of `RULES` that applies, again and again.

The tier sums up the plan:

1. Its filters pin the key, and tasks on those buckets give the whole result.
2. One task a bucket gives the whole result.
3. One task a bucket gives partial aggregates or its first rows, which are merged. The catalog
   may have the aggregates already.
4. Anything else: rows are broadcast or shuffled, or the caller computes the rest.
"""

from dataclasses import dataclass, replace

import pyarrow as pa

from cohabit.common import names
from cohabit.query.duck.text import fold
from cohabit.query.plan.alignment import common_buckets
from cohabit.query.plan.steps import Exchange, Fragment, Partitioning, Place, PlanStep, TableScan
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.locality import Locality, TooLargeError
from cohabit.query.sql.analyze.scope import Relation
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.catalog_totals import catalog_totals
from cohabit.query.sql.rules.fragments import fragment, in_caller, reads
from cohabit.query.sql.rules.gather import gather_inputs
from cohabit.query.sql.rules.join_sides import join_sides
from cohabit.query.sql.rules.key_join import key_join
from cohabit.query.sql.rules.look_up import look_up
from cohabit.query.sql.rules.partial_aggregates import partial_aggregates
from cohabit.query.sql.rules.planning import Machines, Planning, Rule
from cohabit.query.sql.rules.shuffles import shuffle_groups, shuffle_sets, windows_apart
from cohabit.query.sql.rules.subqueries import inputs_first, subqueries_first, tie_subqueries
from cohabit.query.sql.rules.top_rows import top_rows
from cohabit.query.sql.rules.unused_columns import drop_unused_columns
from cohabit.query.sql.rules.unused_order import unused_order
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import volatile_in
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import ALL, RunFilter

RULES: list[Rule] = [
    unused_order,
    inputs_first,
    subqueries_first,
    join_sides,
    tie_subqueries,
    top_rows,
    partial_aggregates,
    shuffle_groups,
    windows_apart,
    shuffle_sets,
    gather_inputs,
]
FROM_CATALOG = "the catalog has it"


@dataclass(frozen=True)
class Tiered:
    """The last step of a query, and the tier that sums up its steps."""

    root: PlanStep
    tier: int
    refusals: dict[int, str]
    """Why each cheaper tier was not taken."""
    relation: Relation | None = None
    """What is known of the result's columns, if each row stays in its stored bucket."""


def plan_query(statement: Statement, machines: Machines, schema: pa.Schema | None = None) -> Tiered:
    """Plan a statement. With the `schema` of its result, it may need no DuckDB."""
    if statement.is_about_catalog:
        return _whole(statement, "it reads no rows", RunFilter(frozenset()))
    if statement.query is None:
        return _whole(statement, statement.opaque)
    try:
        return _planned(statement, statement.query, machines, schema)
    except (TooLargeError, RecursionError):
        whole = replace(statement, bound=statement.binder.bind(statement.query) or statement.bound)
        return _whole(whole, "it is too deep, or mentions its tables too often, to be analysed")


def plan_in_one_place(statement: Statement) -> Fragment:
    """Plan the query to run whole in the caller.

    Tasks may evaluate an expression on rows that DuckDB would have left out. This plan does not.
    """
    assert statement.query is not None
    bound = statement.binder.bind(statement.query)
    assert bound is not None
    try:
        inputs = reads(statement, statement.query, [Locality(statement, statement.query)])
    except TooLargeError:
        inputs = reads(statement, statement.query, [])
    root = in_caller(statement, bound.sql, inputs, "a task met a value that does not count")
    # Only in its own tables does DuckDB find the rows of a LIMIT before their other columns.
    has_limit = any(node.get("type") == "LIMIT_MODIFIER" for node in syntax.walk(statement.query))
    return replace(root, copies_tables=has_limit)


def _planned(
    statement: Statement, query: Node, machines: Machines, schema: pa.Schema | None
) -> Tiered:
    whole, bound = Locality(statement, query), statement.binder.bind(query)
    assert bound is not None
    if not whole.uses:
        return _whole(replace(statement, bound=bound, sources={}), "it reads no table")
    if not whole.relation.is_local:
        statement, whole = _in_common_buckets(statement, query) or (statement, whole)
    relation, bucketed = whole.relation, [u for u in whole.uses if u.source.partitioning]
    loose = [use.source.name for use in bucketed if use.selection.buckets is None]
    buckets = {bucket for use in bucketed for bucket in use.selection.buckets or ()}
    is_pinned = bool(bucketed) and not loose
    unpinned = f"no filter pins the key of {names.show((loose or [whole.uses[0].source.name])[0])}"
    is_single = not loose and len(buckets) <= 1 and _is_for_task(statement, query)
    joined = schema and key_join(query, whole, schema, machines)
    if relation.is_local or is_single:
        root = joined or fragment(statement, whole, query, bound, relation, is_single=is_single)
        if schema and isinstance(root, Fragment):
            root = look_up(root, query, whole, schema) or root
        tier, refusals = (1, {}) if is_pinned else (2, {1: unpinned})
        layouts = {(u.source.partitioning, u.source.table.record.group.buckets) for u in bucketed}
        # Where the result is stored must not depend on where the tables' buckets happen to be.
        return Tiered(root, tier, refusals, relation if len(layouts) == 1 else None)
    not_local = relation.refusal or "it reads no bucketed table"
    refusals = {1: not_local if is_pinned else unpinned, 2: not_local}
    if joined:
        return Tiered(joined, 4, refusals | {3: not_local})
    found = _with_exchanges(statement, whole, machines, refusals)
    if not machines.is_distributed and _caller_scans(found.root) and _may_be_by_key(statement):
        # A small table or a subquery's result may be all that keeps work by key from the kernels.
        other = _with_exchanges(statement, whole, machines._replace(may_broadcast=True), refusals)
        if _has_kernels_by_key(other.root) and not _caller_scans(other.root):
            return other
    return found


def _caller_scans(root: PlanStep) -> bool:
    """Return whether the caller reads a plan's largest table by itself."""
    largest = max((scan.size for scan in root.scans()), default=0)
    return any(
        isinstance(each, TableScan) and 2 * each.size > largest
        for step in root.walk()
        if step.partitioning is Place.CALLER
        for each in step.inputs
    )


def _may_be_by_key(statement: Statement) -> bool:
    """Return whether a window, a group or a distinct aggregate names a table's key."""
    keys = {fold(source.key[0]) for source in statement.sources.values() if source.key}
    for node in syntax.walk(statement.query):
        is_grouped = node.get("type") == "SELECT_NODE" and outputs.is_aggregated(node)
        groups = [node["group_expressions"], node["select_list"]] if is_grouped else []
        used = syntax.mentioned([*groups, node.get("partitions", [])])
        if used is None or keys & used:
            return True
    return False


def _has_kernels_by_key(root: PlanStep) -> bool:
    return any(
        isinstance(step, Fragment) and step.pipeline and step.pipeline.is_by_key
        for step in root.walk()
    )


def _with_exchanges(
    statement: Statement, whole: Locality, machines: Machines, refusals: dict[int, str]
) -> Tiered:
    """Plan a query that is not local."""
    query = statement.query
    assert query is not None
    if (totals := catalog_totals(statement, query)) and (again := statement.binder.bind(totals[0])):
        ((name, scan),) = reads(statement, query, []).items()
        assert isinstance(scan, TableScan)
        inputs = {name: replace(scan, selection=totals[1])}
        return Tiered(in_caller(statement, again.sql, inputs, FROM_CATALOG), 3, refusals)
    planning = Planning(statement, whole, machines, RULES)
    if planning.can_exchange:
        drop_unused_columns(planning)
    rest = planning.planned(planning.query)
    last, relation = planning.statement.standalone(rest), planning.analysis(rest).relation
    again = statement.binder.bind(last)
    assert again is not None
    root = fragment(planning.statement, whole, last, again, relation, is_last=True)
    if reason := _why_no_merge(planning, root, refusals[2]):
        refusals[3] = reason
    return Tiered(root, 4 if reason else 3, refusals)


def _whole(statement: Statement, reason: str, selection: RunFilter = ALL) -> Tiered:
    inputs = {each.name: each.step(each.schema, selection) for each in statement.sources.values()}
    root = in_caller(statement, statement.bound.sql, inputs, reason)
    return Tiered(root, 4, dict.fromkeys((1, 2, 3), reason))


def _in_common_buckets(statement: Statement, query: Node) -> tuple[Statement, Locality] | None:
    """Read joined tables of 8 and 16 buckets in 8, if some node has each of those whole."""
    stored = {
        n: s for n, s in statement.sources.items() if s.partitioning and s.key and not s.operator
    }
    sources = dict(statement.sources)
    for kinds in {source.table.record.group.key_kinds for source in stored.values()}:
        alike = {n: s for n, s in stored.items() if s.table.record.group.key_kinds == kinds}
        if count := common_buckets([source.table for source in alike.values()]):
            sources |= {name: replace(source, buckets=count) for name, source in alike.items()}
    if sources == statement.sources:
        return None
    whole = Locality(coarse := replace(statement, sources=sources), query)
    counts = (
        {u.source.table.record.group.buckets for u in each.uses} for each in whole.copartitions
    )
    return (coarse, whole) if any(len(own) > 1 for own in counts) else None


def _why_no_merge(planning: Planning, root: PlanStep, not_local: str) -> str | None:
    """Return why a plan is not just the merge of one query's partial results, or None if it is."""
    if planning.applied[:1] not in ([top_rows], [partial_aggregates]):
        reasons = [planning.refusals.get(rule) for rule in (partial_aggregates, top_rows)]
        return next(filter(None, reasons), not_local)
    readers = [
        step
        for step in root.walk()
        if isinstance(step, Fragment)
        if any(
            isinstance(i.partitioning, Partitioning) and not isinstance(i, Exchange)
            for i in step.inputs
        )
    ]
    is_one = len(readers) == 1 and readers[0].partitioning is not Place.CALLER
    return None if is_one else "a subquery at its top needs other buckets"


def _is_for_task(statement: Statement, query: Node) -> bool:
    """Return whether a task can run a query, and gets the same rows if it is run again."""
    if any(source.is_in_caller for source in statement.sources.values()):
        return False
    return not volatile_in(query) and not any(node.get("sample") for node in syntax.walk(query))
