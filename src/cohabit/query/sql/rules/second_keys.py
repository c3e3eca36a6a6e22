"""Plans a query over copies of its tables under other keys, and takes the plan that costs least.

    SELECT account_id, median(ms) FROM events GROUP BY 1    ->  the same, with `by_account` scanned

It is safe if a copy is fresh, and has every column of its table that the query may use.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, product

import pyarrow as pa

from cohabit.query.copies import fresh_copies
from cohabit.query.duck.text import fold
from cohabit.query.plan.steps import Exchange, Place, PlanStep, TableScan
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.rules.planner import Tiered, plan_query
from cohabit.query.sql.rules.planning import Machines
from cohabit.query.sql.rules.unused_columns import without_stars
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.calls import has_calls
from cohabit.tables.read.snapshot import Copy, StoreSnapshot

MOVING = 4
"""How many times as much it costs to move a byte, or to group it off the key, as to scan it."""
_MOST_PLANS = 8
_VALUE_BYTES = 8


def cheapest(
    statement: Statement,
    plan: Tiered,
    tables: StoreSnapshot,
    machines: Machines,
    schema: pa.Schema | None = None,
    cost: Callable[[PlanStep], float] | None = None,
) -> tuple[Statement, Tiered]:
    """Return a statement and its plan as they are, or else those with copies that cost less."""
    others = islice(_with_copies(statement, tables, machines), _MOST_PLANS)
    plans = [(statement, plan), *((each, plan_query(each, machines, schema)) for each in others)]
    if len(plans) == 1:
        return plans[0]
    return min(plans, key=lambda each: (cost or cost_of)(each[1].root))


def cost_of(root: PlanStep) -> float:
    """Estimate a plan's work, in scanned bytes."""
    cost = scanned_bytes(root)
    for step in root.walk():
        if isinstance(step, Exchange):
            cost += MOVING * min(step.size, scanned_bytes(step))
        elif step.partitioning is Place.CALLER:
            cost += MOVING * sum(scanned_bytes(s) for s in step.inputs if isinstance(s, TableScan))
    return cost


def scanned_bytes(step: PlanStep) -> float:
    """Estimate what is read below a step, so that a table and its copy count alike."""
    rows = ((scan, sum(run.rows for run in scan.runs())) for scan in step.scans())
    return sum(count * len(scan.schema) * _VALUE_BYTES for scan, count in rows)


def _with_copies(
    statement: Statement, tables: StoreSnapshot, machines: Machines
) -> Iterator[Statement]:
    """Yield the statement with each choice of copies for its tables."""
    stored = {name: each for name, each in statement.sources.items() if not each.operator}
    copies = {name: fresh_copies(each.table, tables) for name, each in stored.items()}
    if statement.query is None or not any(copies.values()) or has_calls(statement.query):
        return
    statement = without_stars(statement, machines) or statement
    used, choices = syntax.mentioned(statement.query), []
    named = {fold(n) for node in syntax.walk(statement.query) for n in _columns_in(node)}
    for name, source in stored.items():
        by_key = {c.record.key: c for c in reversed(copies[name]) if _suits(c, used, named)}
        choices.append([source, *(replace(source, table=each) for each in by_key.values())])
    for chosen in islice(product(*choices), 1, None):
        sources: dict[str, TableSource] = statement.sources | dict(zip(stored, chosen, strict=True))
        meets_uuids = any(each.has_uuid_key for each in sources.values())
        sources = {name: replace(each, meets_uuids=meets_uuids) for name, each in sources.items()}
        yield replace(statement, sources=sources)


def _columns_in(node: syntax.Node) -> list[str]:
    return [*node.get("column_names", ()), *node.get("using_columns", ())]


def _suits(copy: Copy, used: set[str] | None, named: set[str]) -> bool:
    """Return whether a query names a copy's key, and uses no column that the copy lacks."""
    lacking = {fold(name) for name in copy.original.schema.names if name not in copy.columns}
    has_all = not lacking if used is None else used.isdisjoint(lacking)
    return has_all and named.issuperset(map(fold, copy.record.key))
