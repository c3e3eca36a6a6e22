"""The columns that a select list gives, and whether its SELECT stays within buckets."""

from collections.abc import Iterator
from dataclasses import replace

from cohabit.common import names
from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze.scope import (
    Column,
    CopartitionedSet,
    KeyPart,
    Relation,
    Scope,
    has_whole_key,
)
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_aggregate, is_expanding
from cohabit.query.sql.trees.syntax import Node

_ALL = "it aggregates over all buckets"


def after_filter(query: Node) -> list[Node]:
    """Return the parts of a SELECT that are evaluated after WHERE and GROUP BY."""
    parts = [*query["select_list"], query["having"], query["qualify"], *query["modifiers"]]
    return [part for part in parts if part]


def is_aggregated(query: Node) -> bool:
    return bool(
        query["group_sets"]
        or query["having"]
        or is_grouped_by_all(query)
        or any(map(is_aggregate, syntax.own(after_filter(query))))
    )


def is_grouped_by_all(query: Node) -> bool:
    return bool(query["aggregate_handling"] == "FORCE_AGGREGATES")


def aliases(query: Node) -> dict[str, list[Node]]:
    """Map each alias of the select list to its expressions, except for `x AS x`."""
    found: dict[str, list[Node]] = {}
    for item in query["select_list"]:
        if item["alias"] and syntax.bare_name(item) != fold(item["alias"]):
            found.setdefault(fold(item["alias"]), []).append(item)
        for name, value in _star_aliases(item):
            found.setdefault(name, []).append(value)
    return found


def selected(query: Node, scope: Scope) -> Relation:
    """Return the relation that a select list gives, partitioned or refused as its input is."""
    columns: list[Column] = []
    for item in query["select_list"]:
        expanded = _expanded(item, scope)
        columns += expanded or []
        if expanded is None or (item["class"] == "STAR" and scope.relation.is_open):
            return replace(scope.relation, columns=columns, is_open=True, has_gaps=False)
    return replace(scope.relation, columns=columns, is_open=False)


def local_select(query: Node, scope: Scope, copartition: CopartitionedSet) -> Relation:
    """Return a SELECT's relation, refused if a group, window or DISTINCT lacks the whole key."""
    key = names.listing(copartition.key) or "(it has none)"
    output, is_plain = selected(query, scope), True
    if is_aggregated(query):
        is_plain = False
        sets = _grouping_sets(query, scope, output)
        if not all(has_whole_key(copartition, [key_part for _, key_part in each]) for each in sets):
            grouped = query["group_sets"] or is_grouped_by_all(query)
            return refused(output, f"its groups do not all have the key {key}" if grouped else _ALL)
        if len(sets) > 1:
            always = set.intersection(*({column for column, _ in each} for each in sets))
            columns = [c if c in always else c.weakened() for c in scope.relation.columns]
            scope = replace(scope, relation=replace(scope.relation, columns=columns, computed=()))
            output = selected(query, scope)
    for node in syntax.own(after_filter(query)):
        if node.get("class") == "WINDOW":
            is_plain = False
            if not has_whole_key(
                copartition, [_role(each, query, scope) for each in node["partitions"]]
            ):
                return refused(output, f"a window is not partitioned by the key {key}")
    if distinct := syntax.modifier(query, "DISTINCT"):
        is_plain = False
        targets = [
            _at(t, output) or _role(t, query, scope) for t in distinct["distinct_on_targets"]
        ]
        if not has_whole_key(
            copartition, targets or [column.key_part for column in output.columns]
        ):
            return refused(output, f"DISTINCT does not include the key {key}")
    if is_plain:
        return output
    return replace(output, columns=[replace(column, stored=None) for column in output.columns])


def groups_by_key(query: Node, scope: Scope) -> bool:
    """Return whether a SELECT has one grouping set, and that has the whole key."""
    sets, copartitions = (
        _grouping_sets(query, scope, selected(query, scope)),
        scope.relation.copartitions,
    )
    return len(sets) == len(copartitions) == 1 and has_whole_key(
        copartitions[0], [r for _, r in sets[0]]
    )


def refused(relation: Relation, refusal: str) -> Relation:
    columns = [column.unknown() for column in relation.columns]
    return Relation(columns, [], refusal, relation.is_open, relation.has_gaps)


def _grouping_sets(
    query: Node, scope: Scope, output: Relation
) -> list[list[tuple[Column | None, KeyPart | None]]]:
    if is_grouped_by_all(query):
        return [[(None, column.key_part) for column in output.columns]]
    has_star = bool(syntax.of_class(query["select_list"], "STAR")) or output.is_open
    groups = []
    for group in query["group_expressions"]:
        position, named = (
            syntax.integer(group),
            aliases(query).get(syntax.bare_name(group) or "", []),
        )
        if position is not None and not has_star and 0 < position <= len(query["select_list"]):
            group = query["select_list"][position - 1]
        elif len(named) == 1 and is_no_column(group, scope):
            group = named[0]
        groups.append((scope.own(group), scope.key_part(group)))
    return [[groups[index] for index in each] for each in query["group_sets"] or [[]]]


def _role(expression: Node, query: Node, scope: Scope) -> KeyPart | None:
    """Return the key part that an expression holds. A name may be a column, an alias or both.

    If it is both, they have to agree.
    """
    used = map(syntax.bare_name, syntax.of_class(expression, "COLUMN_REF"))
    named = [item for name in used for item in aliases(query).get(name or "", [])]
    if not named:
        return scope.key_part(expression)
    if len(named) > 1 or syntax.bare_name(expression) is None:
        return None
    key_part = scope.key_part(named[0])
    return (
        key_part
        if is_no_column(expression, scope) or key_part == scope.key_part(expression)
        else None
    )


def is_no_column(name: Node, scope: Scope) -> bool:
    known = {column.name for column in scope.relation.columns}
    return not scope.relation.is_open and syntax.bare_name(name) not in known


def _at(ordinal: Node, output: Relation) -> KeyPart | None:
    position = syntax.integer(ordinal) or 0
    return output.columns[position - 1].key_part if 0 < position <= len(output.columns) else None


def _star_aliases(item: Node) -> Iterator[tuple[str, Node]]:
    if item["class"] == "STAR":
        yield from ((fold(each["key"]), item) for each in item["replace_list"])
        yield from ((fold(each["value"]), item) for each in item["rename_list"])


def _expanded(item: Node, scope: Scope) -> list[Column] | None:
    """Return the columns of one item of a select list, or None if their number is unknown."""
    if item["class"] == "STAR":
        return starred(item, scope.relation)
    if any(n.get("class") == "STAR" or is_expanding(n) for n in syntax.own(item)):
        return None
    column = scope.own(item)
    name = item["alias"] or (item["column_names"][-1] if item["class"] == "COLUMN_REF" else None)
    if name is None and item["class"] == "POSITIONAL_REFERENCE":
        return None
    return [Column(name and fold(name), scope.key_part(item), column.stored if column else None)]


def starred(star: Node, relation: Relation) -> list[Column] | None:
    """Return the columns that a star stands for, or None if that is unsure."""
    if star["columns"] or star["expr"] or star["qualified_exclude_list"] or star["rename_list"]:
        return None
    table = fold(star["relation_name"])
    columns = [c for c in relation.columns if (c.table == table if table else not c.needs_table)]
    left_out = set(map(fold, star["exclude_list"]))
    replaced = {fold(each["key"]) for each in star["replace_list"]}
    if not columns or (relation.has_gaps and not table):
        return None
    if (left_out or replaced) and len({c.name for c in columns} - {None}) < len(columns):
        return None
    return [c.unknown() if c.name in replaced else c for c in columns if c.name not in left_out]
