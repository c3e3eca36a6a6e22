"""Shuffles rows by what a grouping, a window, DISTINCT or a set operation needs together.

    SELECT page, median(x) FROM t GROUP BY 1  ->  SELECT page, median(x) FROM "t by page" GROUP BY 1

It is safe if the expressions of the shuffle are in every grouping set and every window's partition.
"""

from collections.abc import Sequence

from cohabit.query.duck.queries import by_position
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.scope import Scope
from cohabit.query.sql.rules.colocation import Side, cheapest
from cohabit.query.sql.rules.cuts import Cut, with_stars_spelled
from cohabit.query.sql.rules.planning import ONE_BUCKET, Planning
from cohabit.query.sql.rules.subqueries import as_table
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_aggregate
from cohabit.query.sql.trees.syntax import Node


def shuffle_groups(planning: Planning, select: Node) -> Node | str:
    """Shuffle the rows of a SELECT by the key that its groups, windows and DISTINCT all have."""
    if (cut := _local_rows(planning, select)) is None:
        return "its rows are not local"
    spelled = with_stars_spelled(planning, select) or select
    keys = common_key(spelled, cut.scope)
    # Windows over the groups can come later, on the groups' rows.
    is_first = not keys and outputs.is_aggregated(select) and len(select["group_sets"]) < 2
    keys = common_key(spelled, cut.scope, of_groups=True) if is_first else keys
    moves = cheapest(planning, [Side(cut, list(filter(cut.has, keys)))])
    if moves is None or moves[0] is None:
        return "its groups and windows have no key in common"
    found = cut.moved(moves[0])
    if isinstance(found, str) or is_local_but_for_order(planning, found):
        return found
    scope = planning.analysis(found).scope_of(found)
    has_groups = is_first and scope is not None and outputs.groups_by_key(found, scope)
    return found if has_groups else "no shuffle makes it local"


def windows_apart(planning: Planning, given: Node) -> Node | str:
    """Compute the windows of one partition in a subquery, if the SELECT needs other keys too."""
    select = _local_rows(planning, given) and with_stars_spelled(planning, given)
    cut = select and not outputs.is_aggregated(select) and Cut.of(planning, select)
    if not (select and cut and cut.can_move):
        return "it has no windows that could be computed first"
    windows = _windows(select)
    first = next((each["partitions"] for each in windows if each["partitions"]), None)
    own = [syntax.aliased(each, "") for each in windows if each["partitions"] == first]
    is_all = len(own) == len(windows) and not syntax.modifier(select, "DISTINCT")
    if not own or is_all or cut.types(own) is None:
        return "it has no windows that could be computed first"
    name = planning.new_name()
    columns = [f"window {number} of {name}" for number in range(len(own))]

    def computed(node: Node) -> Node | None:
        if node.get("class") == "WINDOW" and (plain := syntax.aliased(node, "")) in own:
            return syntax.aliased(syntax.column(columns[own.index(plain)]), node["alias"])
        return node if syntax.is_query(node) else None

    bound, outer = (
        planning.bind(select),
        {n: syntax.rewritten(p, computed) for n, p in select.items()},
    )
    if bound is None or len(bound.names) != len(select["select_list"]):
        return "its select list cannot be taken apart"
    outer["select_list"] = list(map(syntax.aliased, outer["select_list"], bound.names))
    if outer["qualify"] and len(own) == len(windows):
        return "its QUALIFY would have no window left"
    cut = Cut.of(planning, outer)
    assert cut is not None
    rest = cut.rest(syntax.subquery(cut.rows(list(map(syntax.aliased, own, columns))), name))
    # The windows must see only the rows that pass.
    return "its WHERE needs more than its rows" if rest["where_clause"] else rest


def shuffle_sets(planning: Planning, query: Node) -> Node | str:
    """Shuffle the sides of UNION, EXCEPT or INTERSECT by their columns."""
    if not planning.can_exchange or query["type"] != "SET_OPERATION_NODE":
        return "it is no set operation"
    if is_local_but_for_order(planning, query) or not all(map(planning.bind, query["children"])):
        return "its sides need not move, or cannot"
    children: list[Node | str]
    if query["setop_type"].startswith("UNION") and query["setop_all"]:
        # The caller would get all rows anyway, and keeps the sides in their order.
        if planning.depth == 1:
            return "its sides follow each other"
        children = [
            each if planning.analysis(each).relation.is_local else planning.moved(each, ONE_BUCKET)
            for each in query["children"]
        ]
    else:
        selects = [as_table(planning, each) for each in query["children"]]
        cuts = [cut for each in selects if (cut := Cut.of(planning, each))]
        keys = [syntax.column(by_position(at)) for at in range(len(selects[0]["select_list"]))]
        moves = cheapest(planning, [Side(cut, keys) for cut in cuts]) if cuts else None
        children = [
            cut.moved(move._replace(is_set=not query["setop_all"])) if move else each
            for cut, move, each in zip(cuts, moves or (), selects, strict=False)
        ]
    if refusal := next((each for each in children if isinstance(each, str)), None):
        return refusal
    found = query | {"children": children}
    is_whole = len(children) == len(query["children"])
    return found if is_whole and is_local_but_for_order(planning, found) else "no shuffle helps"


def common_key(select: Node, scope: Scope, *, of_groups: bool = False) -> list[Node]:
    """Return the expressions that all of a SELECT's groups, windows and DISTINCT are by.

    With `of_groups`, only the groups count.
    """
    items, named = select["select_list"], outputs.aliases(select)

    def resolved(node: Node) -> Node:
        position, own = syntax.integer(node) or 0, named.get(syntax.bare_name(node) or "", [])
        if 0 < position <= len(items):
            node = items[position - 1]
        elif len(own) == 1 and scope.own(node) is None:
            node = own[0]
        return syntax.aliased(node, "")

    needs: list[Sequence[Node]] = [each["partitions"] for each in _windows(select) if not of_groups]
    if outputs.is_grouped_by_all(select):
        needs.append([item for item in items if not any(map(is_aggregate, syntax.own(item)))])
    elif outputs.is_aggregated(select):
        groups = select["group_expressions"]
        needs += [[groups[at] for at in each] for each in select["group_sets"] or [[]]]
    if (distinct := syntax.modifier(select, "DISTINCT")) and not of_groups:
        needs.append(distinct["distinct_on_targets"] or items)
    others = [[scope.identity(resolved(each)) for each in own] for own in needs[1:]]
    first = map(resolved, needs[0] if needs else ())
    return [each for each in first if all(scope.identity(each) in own for own in others)]


def is_local_but_for_order(planning: Planning, query: Node) -> bool:
    distinct = [each for each in query["modifiers"] if each["type"] == "DISTINCT_MODIFIER"]
    return planning.analysis(query | {"modifiers": distinct}).relation.is_local


def _local_rows(planning: Planning, select: Node) -> Cut | None:
    """Cut out the FROM clause of a SELECT whose filtered rows are local, though it is not."""
    if not planning.can_exchange or select["type"] != "SELECT_NODE":
        return None
    rows = syntax.select(
        [syntax.constant(1)], select["from_table"], where_clause=select["where_clause"]
    )
    is_due = planning.analysis(rows).relation.is_local and not is_local_but_for_order(
        planning, select
    )
    return Cut.of(planning, select) if is_due else None


def _windows(select: Node) -> list[Node]:
    return [
        node for node in syntax.own(outputs.after_filter(select)) if node.get("class") == "WINDOW"
    ]
