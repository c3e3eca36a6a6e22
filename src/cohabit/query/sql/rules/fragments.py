"""Makes the step that runs a query in DuckDB, with a step for each table that it reads."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pyarrow as pa

from cohabit.query.duck.queries import Prototype, Sql
from cohabit.query.duck.text import fold
from cohabit.query.plan.steps import AddUp, BucketStep, Exchange, Fragment, Gather, Place, PlanStep
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.analyze.scope import Relation
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.pipelines.planner import plan_pipeline
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder, Bound
from cohabit.query.sql.trees.key_uses import key_uses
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
    inputs = reads(statement, query, [whole, Locality(statement, query)])
    if not (relation.is_local or is_single) and (relation.refusal or is_last):
        found = in_caller(statement, bound.sql, inputs, relation.refusal or "its inputs are small")
        return replace(found, key_uses=key_uses(query))
    is_spread = relation.is_local and not is_single
    columns = [column.key_part for column in relation.columns] if is_spread else []
    key = {part.part: name for part, name in zip(columns, bound.names, strict=False) if part}
    return Fragment(
        inputs=tuple(inputs.values()),
        tables=tuple(inputs),
        sql=bound.sql,
        partitioning=relation.copartitions[0].partitioning if is_spread else Place.ONE_TASK,
        key=tuple(key[part] for part in sorted(key)),
        pipeline=plan_pipeline(statement, query, bound, inputs) if is_spread else None,
        key_uses=key_uses(query),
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
