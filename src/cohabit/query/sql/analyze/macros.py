"""Puts a stored macro's body in the place of its call, so that the planner sees what it does."""

from collections.abc import Collection
from typing import Any, NamedTuple

from cohabit.catalog.stored_sql import StoredSql
from cohabit.common import names
from cohabit.common.units import with_minutes
from cohabit.errors import UsageError
from cohabit.query.duck.databases import Connection
from cohabit.query.duck.text import fold, tokens, unquoted
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node

_ARGUMENTS = "arguments #0"


class Parameter(NamedTuple):
    """A parameter of a macro. `cast` is a cast to its type, if it has one."""

    name: str
    cast: Node | None
    default: Node | None


class Macro(NamedTuple):
    """A parsed macro. Its body is an expression, or a query if it gives a table."""

    name: str
    parameters: list[Parameter]
    body: Node

    @property
    def is_table(self) -> bool:
        return syntax.is_query(self.body)


def parse_macro(connection: Connection, stored: StoredSql) -> Macro:
    first, *others = tokens(stored.body)
    is_table = first.word == "table" and others
    text = stored.body[others[0].start :] if is_table else f"SELECT {stored.body}"
    text = with_minutes(text)
    (query,) = syntax.parse(connection, text)
    body = query if is_table else query["select_list"][0]
    if not is_table and query != syntax.select([body]):
        raise syntax.NotParsedError("it has several bodies")
    return Macro(stored.name, _parameters(connection, stored.header), body)


def inlined(macro: Macro, call: Node, columns: Collection[str]) -> Node:
    """Return a macro's body with the call's arguments in place of its parameters.

    `columns` are the folded column names that a table inside the body may have.
    """
    values = _bound(macro, call)
    loose = [name for name, value in values.items() if _may_be_captured(value, macro, columns)]
    if not loose:
        return _substituted(macro.body, values)
    if macro.is_table:
        raise UsageError(
            f"the argument {names.show(loose[0])} of {macro.name}() may mean a column inside it",
            "put its table's alias before the column",
        )
    # The arguments are evaluated outside the body's subqueries, whose columns cannot hide them.
    outside = syntax.select([syntax.aliased(values[name], f"{name} #0") for name in loose])
    values |= {name: syntax.column(_ARGUMENTS, f"{name} #0") for name in loose}
    body = _substituted(macro.body, values)
    return syntax.scalar(syntax.select([body], syntax.subquery(outside, _ARGUMENTS)))


def _parameters(connection: Connection, header: str) -> list[Parameter]:
    inside = [token for token in tokens(header) if token.depth > 0]
    found = []
    while inside:
        is_end = [token.depth == 1 and token.word == "," for token in inside] + [True]
        own, inside = inside[: is_end.index(True)], inside[is_end.index(True) + 1 :]
        is_sign = [token.depth == 1 and token.word in (":=", "=>") for token in own] + [True]
        spelled = own[:1], own[1 : is_sign.index(True)], own[is_sign.index(True) + 1 :]
        name, kind, default = ("".join(token.text for token in part) for part in spelled)
        cast = _expression(connection, f"CAST(NULL AS {kind}\n)") if kind else None
        value = _expression(connection, default) if default else None
        found.append(Parameter(fold(unquoted(name)), cast, value))
    return found


def _expression(connection: Connection, text: str) -> Node:
    found: Node = syntax.parse(connection, f"SELECT {text}")[0]["select_list"][0]
    return found


def _bound(macro: Macro, call: Node) -> dict[str, Node]:
    known = [parameter.name for parameter in macro.parameters]
    wrong = UsageError(f"the macro {macro.name} takes the arguments ({', '.join(known)})")
    if call["distinct"] or call["filter"] or call["order_bys"]["orders"]:
        raise UsageError(f"the macro {macro.name} takes no DISTINCT, FILTER or ORDER BY")
    given: dict[str, Node] = {}
    for index, argument in enumerate(call["arguments"]):
        name = fold(argument["name"]) or (known[index] if index < len(known) else "")
        if name not in known or name in given:
            raise wrong
        given[name] = syntax.aliased(argument["expression"], "")
    for name, cast, default in macro.parameters:
        if (value := given.get(name, default)) is None:
            raise wrong
        given[name] = value if cast is None else cast | {"child": value}
    return given


def _may_be_captured(value: Node, macro: Macro, columns: Collection[str]) -> bool:
    inner = [node for node in syntax.walk(macro.body) if "column_name_alias" in node]
    aliases = {fold(node.get("alias", "")) for node in syntax.walk(macro.body)}
    taken = {*columns, *aliases, *(fold(node.get("table_name", "")) for node in inner)}
    used = (node["column_names"] for node in syntax.of_class(value, "COLUMN_REF"))
    return bool(inner) and any(fold(path[0]) in taken for path in used)


def _substituted(body: Node, values: dict[str, Node]) -> Node:
    inner = (node for node in syntax.walk(body) if "column_name_alias" in node)
    tables = {fold(node["alias"] or node.get("table_name", "")) for node in inner}

    def change(node: Node) -> Any:
        if node.get("type") == "SELECT_NODE":
            parts = {name: syntax.rewritten(part, change) for name, part in node.items()}
            pairs = zip(node["select_list"], parts["select_list"], strict=True)
            return parts | {"select_list": [_named(old, new) for old, new in pairs]}
        if node.get("class") != "COLUMN_REF" or fold(node["column_names"][0]) not in values:
            return None
        if len(node["column_names"]) > 1 and fold(node["column_names"][0]) in tables:
            return None
        value = values[fold(node["column_names"][0])]
        for field in node["column_names"][1:]:
            value = syntax.call("struct_extract", value, syntax.constant(field))
        return syntax.aliased(value, node["alias"])

    found: Node = syntax.rewritten(body, change)
    return found


def _named(old: Node, new: Node) -> Node:
    """Keep a selected parameter's name as its column's name once its value is put in."""
    is_parameter = old != new and old["class"] == "COLUMN_REF" and not old["alias"]
    return syntax.aliased(new, old["column_names"][-1]) if is_parameter else new
