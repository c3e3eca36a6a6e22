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
    join, scope = query.get("from_table", {}), whole.scope_of(query)
    if (
        scope is None
        or join["type"] != "JOIN"
        or query != syntax.select(query["select_list"], join)
    ):
        return None
    sides = [join["left"], join["right"]]
    is_plain = all(
        s["type"] == "BASE_TABLE" and not (s["sample"] or s["column_name_alias"]) for s in sides
    )
    if not is_plain or join["ref_type"] != "REGULAR" or join["alias"] or len(whole.uses) != 2:
        return None
    sources, how = [use.source for use in whole.uses], join["join_type"].lower()
    if any(source.operator or source.given is not None or not source.key for source in sources):
        return None
    if (keys := _keys(join, [Scope(whole.relation_of(side)) for side in sides])) is None:
        return None
    origins = column_sources(sources[0].table, sources[1].table, keys, how, "_right")
    picked = outputs.selected(query, scope)
    if picked.is_open or any(
        item["class"] not in ("STAR", "COLUMN_REF") for item in query["select_list"]
    ):
        return None
    columns = []
    for column in picked.columns:
        if column.stored is None:
            return None
        side, name = whole.uses.index(column.stored[0]), column.stored[1].name
        # The command takes the key from whichever side has the row.
        if how in ("right", "full") and not side and name in keys:
            return None
        columns += [n for n, origin in origins.items() if origin.taken == (side, name)]
    try:
        options = JoinOptions(how, [f"{ours}={theirs}" for ours, theirs in keys.items()], columns)
        step = plan_join(sources[0].table, sources[1].table, options, machines.nodes).root
    except UsageError:
        return None
    given = [(field.type, marks_of(field)) for field in step.schema or ()]
    moves = any(isinstance(each, Exchange) for each in step.walk())
    # On one machine, DuckDB joins off the key faster than a shuffle does.
    is_alike = given == [(field.type, marks_of(field)) for field in schema]
    return step if is_alike and (machines.is_distributed or not moves) else None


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
