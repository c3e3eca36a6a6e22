"""The pieces of a planned query."""

from dataclasses import dataclass

import pyarrow as pa

from cohabit.query.duck import syntax
from cohabit.query.duck.binder import Bound, Sql
from cohabit.query.duck.syntax import Node
from cohabit.query.measures import Measure
from cohabit.query.operators.key_summary import summary_schema
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.key_summaries import SUMMARY, key_summary
from cohabit.tables.read.run_filter import ALL, RunFilter


@dataclass(frozen=True)
class TableScan:
    """The runs and columns of one table that a query can need."""

    source: TableSource
    selection: RunFilter
    schema: pa.Schema
    """The columns that the query may use."""


@dataclass(frozen=True)
class SummaryQuery:
    """The same query over a summary of one table, for a bucket that fits in memory."""

    sql: Sql
    source_name: str
    key: tuple[str, ...]
    measures: list[Measure]
    tables: frozenset[str]
    """The other tables that it reads."""


@dataclass(frozen=True)
class Fragment:
    """A query that tasks run: one for each bucket, or else a single one."""

    name: str
    bound: Bound
    reads: list[TableScan]
    is_single: bool = False
    summary_query: SummaryQuery | None = None
    keeps_names: bool = False
    """Otherwise the coordinator knows its columns by their positions."""


def fragment(
    statement: Statement,
    whole: Locality,
    name: str,
    query: Node,
    bound: Bound,
    *,
    is_single: bool = False,
) -> Fragment:
    """`whole` is the analysis of the statement, whose filters may leave out more than `query`'s."""
    own = Locality(statement, query)
    found = reads(statement, query, [whole, own])
    return Fragment(name, bound, found, is_single, _summary_query(statement, query, own, bound))


def reads(statement: Statement, query: Node, analyses: list[Locality]) -> list[TableScan]:
    used, found = syntax.mentioned(query), []
    for source in statement.sources_of(query):
        fields = [f for f in source.schema if used is None or syntax.fold(f.name) in used]
        selection = ALL
        for analysis in analyses:
            selection &= analysis.selection(source)
        # Rows that are only counted still need a column.
        fields = fields or [source.schema.field(source.key[0] if source.key else 0)]
        found.append(TableScan(source, selection, pa.schema(fields)))
    return found


def _summary_query(
    statement: Statement, query: Node, own: Locality, bound: Bound
) -> SummaryQuery | None:
    found = key_summary(statement, query, own)
    if found is None:
        return None
    changed, source, measures = found
    statement.binder.declare(SUMMARY, summary_schema(source.schema, source.key, measures))
    again = statement.binder.bind(changed)
    if again is None or not again.has_types_of(bound):
        return None
    others = frozenset(each.name for each in statement.sources_of(changed))
    return SummaryQuery(again.sql, source.name, source.key, measures, others)
