"""Makes the step that runs a query in DuckDB, with a step for each table that it reads."""

from collections.abc import Mapping, Sequence

import pyarrow as pa

from cohabit.query.duck.queries import Prototype, Sql
from cohabit.query.duck.text import fold
from cohabit.query.operators.summaries.interface import PARTNER, SUMMARY, Partner, SummaryQuery
from cohabit.query.plan.steps import AddUp, BucketStep, Exchange, Fragment, Gather, Place, PlanStep
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.analyze.scope import Relation
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.summaries import with_summary
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder, Bound
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.run_filter import ALL


def fragment(
    statement: Statement,
    whole: Locality,
    query: Node,
    bound: Bound,
    relation: Relation,
    *,
    is_single: bool = False,
    is_last: bool = False,
) -> Fragment:
    """Build the fragment that runs `query` where a `relation` of its kind can be computed.

    `whole` is the analysis of the whole statement, whose filters may leave out more runs.
    """
    own = Locality(statement, query)
    inputs = reads(statement, query, [whole, own])
    if not (relation.is_local or is_single) and (relation.refusal or is_last):
        return in_caller(statement, bound.sql, inputs, relation.refusal or "its inputs are small")
    is_spread = relation.is_local and not is_single
    columns = [column.key_part for column in relation.columns] if is_spread else []
    key = {part.part: name for part, name in zip(columns, bound.names, strict=False) if part}
    return Fragment(
        inputs=tuple(inputs.values()),
        tables=tuple(inputs),
        sql=bound.sql,
        partitioning=relation.copartitions[0].partitioning if is_spread else Place.ONE_TASK,
        key=tuple(key[part] for part in sorted(key)),
        summary_query=_summary_query(statement, query, own, bound, inputs),
    )


def in_caller(
    statement: Statement, sql: Sql, inputs: Mapping[str, PlanStep], reason: str
) -> Fragment:
    """Build a fragment for the caller. Operators run in tasks, so their rows are gathered."""

    def gathered(name: str, step: PlanStep) -> PlanStep:
        if not isinstance(step, BucketStep | AddUp) or step.schema is None:
            return step
        columns = list(map(syntax.column, step.schema.names))
        bound = statement.binder.bind(syntax.select(columns, syntax.table(name)))
        assert bound is not None
        rows = Fragment(
            inputs=(step,), tables=(name,), sql=bound.sql, partitioning=step.partitioning
        )
        kinds = prototype(statement.binder, rows, bound, bound.names)
        return Gather(inputs=(step if isinstance(step, AddUp) else rows,), prototype=kinds)

    steps = tuple(gathered(name, step) for name, step in inputs.items())
    return Fragment(
        inputs=steps, tables=tuple(inputs), sql=sql, partitioning=Place.CALLER, reason=reason
    )


def reads(statement: Statement, query: Node, analyses: list[Locality]) -> dict[str, PlanStep]:
    """Return the step behind each table of a query, with only the runs and columns it can need."""
    used, found = syntax.mentioned(query), dict[str, PlanStep]()
    for source in statement.sources_of(query):
        fields = [f for f in source.schema if used is None or fold(f.name) in used]
        selection = ALL
        for analysis in analyses:
            selection &= analysis.selection(source)
        # Rows that are only counted still need a column.
        fields = fields or [source.schema.field(source.key[0] if source.key else 0)]
        found[source.name] = source.step(pa.schema(fields), selection)
    reached = statement.reached(query)
    return found | {
        name: each.step for name, each in statement.exchanges.items() if name in reached
    }


def prototype(binder: Binder, step: Fragment, bound: Bound, columns: Sequence[str]) -> Prototype:
    tables = {
        name: each.prototype if isinstance(each, Exchange) else each.schema
        for name, each in zip(step.tables, step.inputs, strict=True)
    }
    return binder.prototype(bound, columns, tables)


def _summary_query(
    statement: Statement, query: Node, own: Locality, bound: Bound, inputs: Mapping[str, PlanStep]
) -> SummaryQuery | None:
    found = with_summary(statement, query, own)
    if found is None:
        return None
    made_up = {fold(measure.name) for measure in found.summary.measures} | {SUMMARY, PARTNER}
    aliases = (fold(node.get("alias", "")) for node in syntax.walk(query))
    if made_up & {*aliases, *(syntax.mentioned(query) or ()), *statement.sources}:
        return None
    read = {statement.sources.get(fold(n)): s.schema for n, s in inputs.items() if s.schema}
    if not set(found.summary.columns) <= set(read[found.source].names):
        return None
    schemas, partner = {SUMMARY: found.summary.schema(found.source.schema)}, None
    if found.partner is not None:
        key = pa.field(found.partner.key[0], pa.int64())
        schemas[PARTNER] = pa.schema([key, *(f for f in read[found.partner] if f.name != key.name)])
        partner = Partner(found.partner.name, schemas[PARTNER].names)
    for name, schema in schemas.items():
        statement.binder.declare(name, schema)
    again = statement.binder.bind(found.query)
    if again is None or not again.has_types_of(bound):
        return None
    reached = statement.reached(found.query)
    others = frozenset(name for name in inputs if fold(name) in reached)
    return SummaryQuery(again.sql, found.source.name, found.summary, partner, schemas, others)
