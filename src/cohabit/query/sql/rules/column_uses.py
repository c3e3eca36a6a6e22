"""How a query uses the columns of a table that is to be summarized."""

from collections.abc import Callable
from dataclasses import dataclass, field

from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze import outputs
from cohabit.query.sql.analyze.scope import Scope
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.functions import is_aggregate
from cohabit.query.sql.trees.syntax import Node

_HOUR, _DAY = 3600, 86_400
_PERIODS = {"minute": 60, "hour": _HOUR} | dict.fromkeys(
    ["day", "week", "month", "quarter", "year", "dayofweek", "isodow", "dayofmonth"], _DAY
)
"""The seconds that each unit of `date_trunc`, or the function of that name, rounds a time to."""


@dataclass
class Uses:
    """The uses of a table's columns outside the aggregates that the summary computes."""

    keys: int = 0
    counts_of_keys: list[Node] = field(default_factory=list)
    """The calls of `count(DISTINCT key)`, which are not among `keys`."""
    others: set[str] = field(default_factory=set)
    """The folded names of the other columns used, with the time if it is needed exactly."""
    seconds: list[int] = field(default_factory=list)
    """The periods to which the query rounds the time, in seconds."""


def uses_of(select: Node, scope: Scope, alias: str, source: TableSource) -> Uses:
    key, uses = set(map(fold, source.key)), Uses()
    others = set(map(fold, source.schema.names)) - key
    orders = (syntax.modifier(select, "ORDER") or {}).get("orders", [])
    alone = [term["expression"] for term in orders]

    def name_of(node: Node) -> str | None:
        column = scope.own(node)
        return column.name if column and column.stored and column.table == alias else None

    def is_open(node: Node) -> bool:
        rounded, seconds = _rounding(node)
        if rounded and source.time and name_of(rounded) == fold(source.time):
            uses.seconds.append(seconds)
            return False
        if _counts_distinct(node, lambda each: name_of(each) in key):
            uses.counts_of_keys.append(node)
            return False
        return True

    for node in syntax.walk(_clauses(select), is_open):
        is_alias = any(node is term for term in alone) and syntax.bare_name(node) in scope.aliases
        column = scope.own(node) if node.get("class") == "COLUMN_REF" else None
        if not is_alias and (column is None or column.table == alias):
            uses.others |= _names(node) & others
            uses.keys += bool(_names(node) & key)
    return uses


def groups_by_period(select: Node, scope: Scope, seconds: int) -> bool:
    """Return whether each group's rows all fall in one period of `seconds`."""
    for group in select["group_expressions"] if len(select["group_sets"]) == 1 else ():
        if (position := syntax.integer(group)) is not None:
            group = select["select_list"][position - 1]
        elif len(named := outputs.aliases(select).get(syntax.bare_name(group) or "", [])) == 1:
            group = named[0] if outputs.is_no_column(group, scope) else group
        if _is_start_of(group, scope, seconds):
            return True
    return outputs.is_grouped_by_all(select) and any(
        _is_start_of(item, scope, seconds) for item in select["select_list"]
    )


def _is_start_of(node: Node, scope: Scope, seconds: int) -> bool:
    """Return whether an expression rounds the time down to the start of a period of `seconds`.

    Any column that it rounds is the time, as the query uses no other.
    """
    rounded, own = _rounding(node)
    if rounded is None or scope.own(rounded) is None or own != seconds:
        return False
    given = syntax.arguments(node) if node["class"] == "FUNCTION" else None
    return given is None or (
        len(given) == 2 and fold(given[0]["literal"]["text"]) in ("minute", "hour", "day")
    )


def only_joins_keys(select: Node, scope: Scope, keys: set[str]) -> bool:
    """Return whether a SELECT's join is on just `keys`, which it otherwise at most counts."""
    join = select["from_table"]
    condition, using = join["condition"], list(map(fold, join["using_columns"]))
    is_on_key = condition is None and len(keys) == 1 and using == list(keys)
    if condition is not None and condition["type"] == "COMPARE_EQUAL":
        columns = [scope.own(condition[side]) for side in ("left", "right")]
        is_on_key = len({column.table for column in columns if column and column.key_part}) == 2

    def is_open(node: Node) -> bool:
        return not _counts_distinct(node, lambda each: scope.key_part(each) is not None)

    rest = [clause for clause in _clauses(select) if clause is not join]
    return is_on_key and not any(_names(node) & keys for node in syntax.walk(rest, is_open))


def _clauses(select: Node) -> list[object]:
    return [value for name, value in select.items() if name != "cte_map"]


def _names(node: Node) -> set[str]:
    """Return the names in a node that may be columns, even `name` in `name.lower()`.

    DuckDB parses that one as the function's schema.
    """
    owners = node["qualified_name"]["path"][:-1] if "function_name" in node else ()
    return set(map(fold, (*node.get("column_names", ()), *node.get("using_columns", ()), *owners)))


def _counts_distinct(node: Node, is_key: Callable[[Node], bool]) -> bool:
    if not (is_aggregate(node) and fold(node["function_name"]) == "count" and node["distinct"]):
        return False
    given = syntax.arguments(node)
    is_plain = not node["filter"] and not node["order_bys"]["orders"] and len(given) == 1
    return is_plain and given[0]["class"] == "COLUMN_REF" and is_key(given[0])


def _rounding(node: Node) -> tuple[Node | None, int]:
    """Return what an expression rounds down and to how many seconds, or (None, 0)."""
    if node.get("class") == "CAST" and fold(node["type_expr"].get("type_name", "")) == "date":
        return node["child"], _DAY
    if node.get("class") != "FUNCTION" or len(node["qualified_name"]["path"]) != 1:
        return None, 0
    name, given = fold(node["function_name"]), syntax.arguments(node)
    if name == "date_trunc" and len(given) == 2 and given[0]["class"] == "CONSTANT":
        name, given = fold(given[0]["literal"].get("text", "")), given[1:]
    return (given[0], _PERIODS[name]) if name in _PERIODS and len(given) == 1 else (None, 0)
