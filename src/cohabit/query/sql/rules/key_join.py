"""Gives a plain join of two stored tables the plan of the `join` command.

    SELECT e.ts, u.land FROM events e JOIN users u USING (k)    ->  join by key (events, users)

It is safe if the query only picks columns, and those have the types that DuckDB would give them.
"""

import pyarrow as pa

from cohabit.common.column_types import is_bytes
from cohabit.common.logical_types import marks_of
from cohabit.errors import UsageError
from cohabit.query.operators.join.columns import column_sources
from cohabit.query.operators.join.operator import JoinOptions, plan_join
from cohabit.query.plan.steps import Exchange, PlanStep
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.locality import Locality
from cohabit.query.sql.analyze.scope import Column, Scope
from cohabit.query.sql.rules.planning import Machines
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node


def key_join(
    query: Node, whole: Locality, schema: pa.Schema, machines: Machines
) -> PlanStep | None:
    """Plan a query as a join by key that gives `schema`, or return None if it is none."""
    if (
        not _is_plain(query)
        or len(whole.uses) != 2
        or any(
            use.source.operator or use.source.given is not None or not use.source.key
            for use in whole.uses
        )
    ):
        return None
    join, (left, right) = query["from_table"], (use.source.table for use in whole.uses)
    how, scopes = join["join_type"].lower(), [whole.relation_of(join[s]) for s in ("left", "right")]
    keys = _keys(join, list(map(Scope, scopes)))
    if not keys or (columns := _columns(query, whole, keys, how)) is None:
        return None
    try:
        options = JoinOptions(how, [f"{ours}={theirs}" for ours, theirs in keys.items()], columns)
        step = plan_join(left, right, options, machines.nodes).root
    except UsageError:
        return None
    given, wanted = ([(f.type, marks_of(f)) for f in each or ()] for each in (step.schema, schema))
    # A join on the key and more is local for DuckDB, which also beats a shuffle on one machine.
    may_move = machines.is_distributed and not whole.relation.is_local
    moves = any(isinstance(each, Exchange) for each in step.walk())
    return step if given == wanted and (may_move or not moves) else None


def _is_plain(query: Node) -> bool:
    """Return whether a query does nothing but join two tables and pick columns."""
    join = query.get("from_table", {})
    if join.get("ref_type") != "REGULAR" or query != syntax.select(query["select_list"], join):
        return False
    tables = join["left"], join["right"]
    return (
        not (join["alias"] or join["sample"])
        and all(each == syntax.table(each.get("table_name", ""), each["alias"]) for each in tables)
        and all(item["class"] in ("STAR", "COLUMN_REF") for item in query["select_list"])
    )


def _columns(query: Node, whole: Locality, keys: dict[str, str], how: str) -> list[str] | None:
    """Return the names that the command has for the columns of the select list."""
    scope, (left, right) = whole.scope_of(query), (use.source.table for use in whole.uses)
    if scope is None or (picked := outputs.selected(query, scope)).is_open:
        return None
    named = {own.taken: n for n, own in column_sources(left, right, keys, how, "_right").items()}
    columns = []
    for column in picked.columns:
        origin = column.stored and (whole.uses.index(column.stored[0]), column.stored[1].name)
        if origin is None or origin not in named:
            return None
        # The command takes the key from whichever side has the row.
        if how in ("right", "full") and origin[0] == 0 and origin[1] in keys:
            return None
        columns.append(named[origin])
    return columns


def _keys(join: Node, scopes: list[Scope]) -> dict[str, str] | None:
    """Return the right table's column for each of the left's, if the join asks for no more."""
    pairs = [(syntax.column(name), syntax.column(name)) for name in join["using_columns"]]
    for condition in syntax.conjuncts(join["condition"]):
        if condition["type"] != "COMPARE_EQUAL":
            return None
        pair = condition["left"], condition["right"]
        pairs.append(pair if scopes[0].own(pair[0]) else pair[::-1])
    keys = {}
    for pair in pairs:
        ours, theirs = (_field(scope.own(node)) for scope, node in zip(scopes, pair, strict=True))
        if ours is None or theirs is None or ours.name in keys or "=" in ours.name + theirs.name:
            return None
        if (ours.type, marks_of(ours)) != (theirs.type, marks_of(theirs)):
            return None
        keys[ours.name] = theirs.name
    return keys


def _field(column: Column | None) -> pa.Field | None:
    """Return a stored column's field, if its values are equal exactly when they are as keys."""
    field = column.stored[1] if column and column.stored else None
    is_key = field is not None and (pa.types.is_signed_integer(field.type) or is_bytes(field.type))
    return field if is_key else None
