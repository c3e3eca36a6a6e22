"""A FROM clause as a list of tables, seen through the subqueries that only filter and rename."""

from dataclasses import dataclass, field

from cohabit.common.geometry import shape_columns
from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.analyze.statement import Statement
from cohabit.query.sql.trees import calls, syntax
from cohabit.query.sql.trees.functions import volatile_in
from cohabit.query.sql.trees.syntax import Node

_NOT_OF_ONE_ROW = ("SUBQUERY", "STAR", "POSITIONAL_REFERENCE", "WINDOW", "LAMBDA", "COLLATE")


@dataclass(eq=False)
class Item:
    """One table of a FROM clause."""

    node: Node
    on: list[Node] | None = None
    """The conditions of its LEFT JOIN, if it is the right side of one."""
    source: TableSource | None = None
    """The stored table behind the item, if the item at most filters it and renames its columns."""
    columns: dict[str, str] = field(default_factory=dict)
    """The stored name of each of the item's columns."""
    filters: list[Node] = field(default_factory=list)
    """Conditions on the stored columns."""

    @property
    def alias(self) -> str:
        return str(self.node["alias"] or self.node.get("table_name", ""))

    def find(self, name: str) -> str | None:
        return next((own for own in self.columns if fold(own) == fold(name)), None)

    def has_shapes(self, column: str) -> bool:
        return self.source is not None and self.columns[column] in shape_columns(self.source.schema)


@dataclass(frozen=True)
class Condition:
    """A conjunct of WHERE, or of an inner join."""

    node: Node
    visible: list[Item]
    """The tables that the condition's names can mean. A later join's condition sees more."""
    is_of_join: bool


class FromClause:
    """The tables and conditions of a FROM clause.

    With only inner and left joins, the inner ones can be done in any order.
    """

    def __init__(self, statement: Statement, select: Node) -> None:
        self._statement = statement
        self.items: list[Item] = []
        self.conditions: list[Condition] = []
        self.is_plain = self._add(select["from_table"])
        self.written = sorted(self.items, key=lambda item: _place(item.node, select["from_table"]))
        """The tables as they were written, which is the order of the columns of `*`."""
        self.conditions += [
            Condition(each, self.items, False) for each in syntax.conjuncts(select["where_clause"])
        ]

    def _add(self, node: Node) -> bool:
        if node["type"] != "JOIN":
            self.items.append(_item(self._statement, node))
            return True
        kind, left, right = node["join_type"], node["left"], node["right"]
        if node["alias"] or node["sample"] or node["using_columns"]:
            return False
        if node["ref_type"] not in ("REGULAR", "CROSS") or kind not in ("INNER", "LEFT", "RIGHT"):
            return False
        first, conditions = len(self.items), syntax.conjuncts(node["condition"])
        left, right = (right, left) if kind == "RIGHT" else (left, right)
        if (kind != "INNER" and right["type"] == "JOIN") or not (
            self._add(left) and self._add(right)
        ):
            return False
        if kind == "INNER":
            self.conditions += [Condition(each, self.items[first:], True) for each in conditions]
        else:
            self.items[-1].on = conditions
        return True


def column_of(node: Node, items: list[Item]) -> tuple[Item, str] | None:
    """Return the table and the column that an expression is, or None if unsure."""
    name, given = calls.called(node)
    if name == "st_geomfromwkb" and len(given) == 1:
        found = column_of(given[0], items)
        return found if found and found[0].has_shapes(found[1]) else None
    if node["class"] != "COLUMN_REF" or len(node["column_names"]) > 2:
        return None
    *table, name = node["column_names"]
    tables = [item for item in items if not table or fold(item.alias) == fold(table[0])]
    columns = [(item, own) for item in tables if (own := item.find(name))]
    return columns[0] if len(columns) == 1 else None


def on_stored(condition: Node, item: Item, items: list[Item]) -> Node | None:
    """Rewrite a condition with stored column names, if it needs only one row of `item`."""
    if syntax.of_class(condition, *_NOT_OF_ONE_ROW) or volatile_in(condition):
        return None
    found = {id(ref): column_of(ref, items) for ref in syntax.of_class(condition, "COLUMN_REF")}
    if not found or any(column is None or column[0] is not item for column in found.values()):
        return None

    def stored(node: Node) -> Node | None:
        column = found.get(id(node))
        return column and syntax.column(item.columns[column[1]])

    rewritten: Node = syntax.rewritten(condition, stored)
    return rewritten


def may_name(condition: Condition, item: Item) -> bool:
    firsts = [ref["column_names"][0] for ref in syntax.of_class(condition.node, "COLUMN_REF")]
    is_named = any(fold(name) == fold(item.alias) or item.find(name) for name in firsts)
    return item in condition.visible and is_named


def starred(star: Node, item: Item) -> list[str]:
    left_out = set(map(fold, star["exclude_list"]))
    return [name for name in item.columns if fold(name) not in left_out]


def is_plain_star(node: Node) -> bool:
    parts = ("columns", "expr", "replace_list", "rename_list", "qualified_exclude_list")
    return node["class"] == "STAR" and not any(node[part] for part in parts)


def _place(node: Node, tree: Node) -> int:
    return next(place for place, each in enumerate(syntax.walk(tree)) if each is node)


def _item(statement: Statement, node: Node, depth: int = 0) -> Item:
    unknown, name = Item(node), fold(node.get("table_name", ""))
    if node["sample"] or node.get("column_name_alias") or depth > len(statement.ctes) + 8:
        return unknown
    if node["type"] == "SUBQUERY":
        query = node["subquery"]["node"]
    elif name in statement.ctes and not statement.ctes[name]["value"]["aliases"]:
        query = statement.ctes[name]["value"]["query_node"]
    else:
        source = statement.sources.get(name)
        if source is None or source.operator or source.given is not None:
            return unknown
        return Item(node, source=source, columns={each: each for each in source.schema.names})
    if query["type"] != "SELECT_NODE":
        return unknown
    plain = syntax.select(query["select_list"], query["from_table"])
    if query | {"where_clause": None} != plain:
        return unknown
    inner = _item(statement, query["from_table"], depth + 1)
    filters = [on_stored(each, inner, [inner]) for each in syntax.conjuncts(query["where_clause"])]
    columns: list[tuple[str, str]] = []
    for each in query["select_list"]:
        if is_plain_star(each):
            columns += [(own, inner.columns[own]) for own in starred(each, inner)]
        elif (found := column_of(each, [inner])) and (
            each["alias"] or each["class"] == "COLUMN_REF"
        ):
            columns.append((each["alias"] or found[1], inner.columns[found[1]]))
        else:
            return unknown
    if inner.source is None or None in filters or len({fold(n) for n, _ in columns}) < len(columns):
        return unknown
    return Item(node, None, inner.source, dict(columns), [*inner.filters, *filter(None, filters)])
