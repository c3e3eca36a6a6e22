"""The pieces of a planned query."""

from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from cohabit.query.duck import syntax
from cohabit.query.duck.binder import Bound, Sql
from cohabit.query.duck.syntax import Node
from cohabit.query.operators.summaries.interface import PARTNER, SUMMARY, Summary
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.summaries import with_summary
from cohabit.tables.read.run_filter import ALL, RunFilter


@dataclass(frozen=True)
class TableScan:
    """The runs and columns of one table that a query can need."""

    source: TableSource
    selection: RunFilter
    schema: pa.Schema
    """The columns that the query may use."""


class Partner(NamedTuple):
    """A table that is joined with a summary, and gets the same numbers for its keys."""

    name: str
    columns: list[str]
    """The columns that are read, with the key first."""


@dataclass(frozen=True)
class SummaryQuery:
    """The same query over a summary of one table, for a task that has room for it."""

    sql: Sql
    source_name: str
    summary: Summary
    partner: Partner | None
    schemas: dict[str, pa.Schema]
    """The schemas of the tables that the task makes for the query, by name."""
    tables: frozenset[str]
    """The other tables that the query reads."""


@dataclass(frozen=True)
class Fragment:
    """A query that tasks run: one for each bucket, or else a single one."""

    name: str
    bound: Bound
    reads: list[TableScan]
    is_single: bool = False
    summary_query: SummaryQuery | None = None
    keeps_names: bool = False
    """Whether the coordinator knows the columns by their names, rather than by their positions."""


def fragment(
    statement: Statement,
    whole: Locality,
    name: str,
    query: Node,
    bound: Bound,
    *,
    is_single: bool = False,
) -> Fragment:
    """Build the fragment that runs `query`, with the runs and columns that it reads.

    `whole` is the analysis of the whole statement, whose filters may leave out more.
    """
    own = Locality(statement, query)
    found = reads(statement, query, [whole, own])
    return Fragment(
        name, bound, found, is_single, _summary_query(statement, query, own, bound, found)
    )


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
    statement: Statement, query: Node, own: Locality, bound: Bound, scans: list[TableScan]
) -> SummaryQuery | None:
    found = with_summary(statement, query, own)
    if found is None:
        return None
    made_up = {syntax.fold(measure.name) for measure in found.summary.measures} | {SUMMARY, PARTNER}
    aliases = (syntax.fold(node.get("alias", "")) for node in syntax.walk(query))
    if made_up & {*aliases, *(syntax.mentioned(query) or ()), *statement.sources}:
        return None
    read = {scan.source: scan.schema for scan in scans}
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
    others = frozenset(each.name for each in statement.sources_of(found.query))
    return SummaryQuery(again.sql, found.source.name, found.summary, partner, schemas, others)
