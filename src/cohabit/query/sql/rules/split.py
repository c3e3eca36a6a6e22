"""Runs the part of a query that is for each bucket in tasks, and merges their rows."""

from dataclasses import dataclass

from cohabit.query.duck.queries import by_position
from cohabit.query.plan.steps import Place
from cohabit.query.sql.analyze.scope import Relation, Scope
from cohabit.query.sql.rules import estimates
from cohabit.query.sql.rules.planning import Move, Planning, key_kind, part_column
from cohabit.query.sql.rules.shuffles import common_key, is_local_but_for_order
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_aggregate
from cohabit.query.sql.trees.syntax import Node


@dataclass(frozen=True)
class Split:
    """A query as a part for each bucket and a merge of those."""

    table: str
    """The name that the merge has for the rows of all the parts."""
    part: Node
    merge: Node
    must_be_local: Node
    """The query that has to be local for the split to be right."""


def merged(planning: Planning, query: Node, split: Split) -> Node | str:
    """Return the merge, over an exchange of the parts' rows, or why the split is not right."""
    relation = planning.analysis(split.must_be_local).relation
    if not relation.is_local:
        return relation.refusal or "it reads no bucketed table"
    inner = filter(syntax.is_query, syntax.own(list(split.merge.values())))
    if not all(map(planning.bind, inner)):
        return "a subquery depends on its groups"
    if (part := planning.bind(split.part)) is None:
        return "its parts mean nothing by themselves"
    columns = list(map(by_position, range(len(part.names))))
    move = Move(Place.CALLER, reason=planning.analysis(query).relation.refusal or "")
    if planning.can_exchange and not is_local_but_for_order(planning, query):
        needed = _merge_key(split.merge)
        places = [at for at in range(len(columns)) if part_column(split.table, at) in needed]
        size = estimates.rows(planning.statement, split.part) * estimates.row_bytes(part.types)
        wanted = planning.new_partitioning([key_kind(part.types[at]) for at in places], size)
        move = Move(wanted, [syntax.column(columns[at]) for at in places]) if places else move
    refusal = planning.exchange(split.table, split.part, columns, move, split.must_be_local)
    return refusal or split.merge


def _merge_key(merge: Node) -> list[Node]:
    """Return the columns by which a merge can be divided: its groups, or the values it counts."""
    if merge["group_sets"] or not any(
        map(is_aggregate, calls := list(syntax.own(merge["select_list"])))
    ):
        return common_key(merge, Scope(Relation([])))
    distinct = [call for call in calls if is_aggregate(call) and call["distinct"]]
    arguments = [syntax.arguments(call) for call in distinct]
    is_counted = all(call["function_name"] == "count" for call in distinct)
    return (
        arguments[0]
        if is_counted and arguments and all(a == arguments[0] for a in arguments)
        else []
    )
