"""DuckDB's own syntax tree, as JSON. Another parser would not read every query as DuckDB does."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import duckdb

from cohabit.errors import StoreError
from cohabit.query.duck.databases import Connection, run
from cohabit.query.duck.text import fold

Node: TypeAlias = dict[str, Any]


QUERIES = {"SELECT_NODE", "SET_OPERATION_NODE", "RECURSIVE_CTE_NODE"}
_CHANGES = {f"{kind}_QUERY_NODE" for kind in ("INSERT", "UPDATE", "DELETE", "MERGE", "COPY")}
_EXPRESSIONS = {
    *("BETWEEN", "CASE", "CAST", "COLLATE", "COLUMN_REF", "COMPARISON", "CONJUNCTION", "CONSTANT"),
    *("DEFAULT", "FUNCTION", "LAMBDA", "OPERATOR", "PARAMETER", "POSITIONAL_REFERENCE", "STAR"),
    *("SUBQUERY", "TYPE", "WINDOW"),
}
_TABLES = {
    *("BASE_TABLE", "EMPTY", "EXPRESSION_LIST", "JOIN", "PIVOT", "SHOW_REF", "SUBQUERY"),
    "TABLE_FUNCTION",
}
_MODIFIERS = {f"{kind}_MODIFIER" for kind in ("DISTINCT", "LIMIT", "ORDER")}


class NotParsedError(Exception):
    """The text is not valid SQL, or not all SELECT statements."""


def parse(connection: Connection, sql: str, *, keeps_places: bool = False) -> list[Node]:
    """Parse SQL into one query node for each statement.

    Positions in the text are dropped unless it `keeps_places`, so that equal nodes compare equal.
    """
    text = run(connection, "SELECT json_serialize_sql($1)", [sql])[0][0]
    tree = json.loads(text, object_hook=None if keeps_places else _checked)
    if tree["error"]:
        raise NotParsedError(tree["error_message"])
    return [statement["node"] for statement in tree["statements"]]


def unparse(connection: Connection, query: Node) -> str:
    tree = {"error": False, "statements": [{"node": query, "named_param_map": []}]}
    return str(run(connection, "SELECT json_deserialize_sql($1)", [json.dumps(tree)])[0][0])


def spelled(connection: Connection, expression: Node) -> str:
    """Return an expression's SQL text, which is also the name that DuckDB gives it as a column."""
    return unparse(connection, select([aliased(expression, "")])).removeprefix("SELECT ")


def children(tree: Any) -> list[Node]:
    found = []
    for value in tree.values() if type(tree) is dict else tree:
        if type(value) is dict:
            found.append(value)
        elif value and type(value) is list:
            found += children(value)
    return found


def walk(tree: Any, enter: Callable[[Node], bool] = bool) -> Iterator[Node]:
    """Yield each node of a tree or list, parents first. `enter` says which to look inside."""
    waiting = [tree] if isinstance(tree, dict) else children(tree or ())[::-1]
    while waiting:
        yield (node := waiting.pop())
        if enter(node):
            waiting += children(node)[::-1]


def own(tree: Any) -> Iterator[Node]:
    """Yield each node of a tree, down to the query nodes of its subqueries but not inside them."""
    return walk(tree, lambda node: not is_query(node))


def of_class(tree: Any, *classes: str) -> list[Node]:
    return [node for node in walk(tree) if node.get("class") in classes]


def rewritten(tree: Any, change: Callable[[Node], Node | None]) -> Any:
    """Copy a tree, and replace each subtree for which `change` returns a node."""
    if isinstance(tree, list):
        return [rewritten(each, change) for each in tree]
    if not isinstance(tree, dict):
        return tree
    return change(tree) or {name: rewritten(value, change) for name, value in tree.items()}


def is_query(node: Node) -> bool:
    return "cte_map" in node


def ctes(query: Node) -> list[Node]:
    return list(query["cte_map"]["map"])


def modifier(query: Node, kind: str) -> Node | None:
    return next((m for m in query["modifiers"] if m["type"] == f"{kind}_MODIFIER"), None)


def arguments(call: Node) -> list[Node]:
    return [argument["expression"] for argument in call["arguments"]]


def conjuncts(condition: Node | None) -> list[Node]:
    if condition is None or condition["type"] != "CONJUNCTION_AND":
        return [condition] if condition else []
    return [part for child in condition["children"] for part in conjuncts(child)]


def bare_name(node: Node) -> str | None:
    """Return the folded name of an unqualified column reference, or None for any other node."""
    is_bare = node["class"] == "COLUMN_REF" and len(node["column_names"]) == 1
    return fold(node["column_names"][0]) if is_bare else None


def integer(node: Node | None) -> int | None:
    is_integer = node is not None and node.get("literal", {}).get("kind") == "INTEGER"
    return int(node["literal"]["text"]) if node and is_integer else None


def is_all(term: Node) -> bool:
    """Return whether a term of ORDER BY is ALL."""
    return bool(term["class"] == "STAR" and term["columns"] and not term["expr"]) and not any(
        term[part] for part in ("exclude_list", "replace_list", "qualified_exclude_list")
    )


def value_if(node: Node) -> tuple[Node, Node] | None:
    """Return the condition and value of a CASE or an `if` that is otherwise null, or None."""
    if node["class"] == "CASE" and len(node["case_checks"]) == 1:
        (check,) = node["case_checks"]
        parts = [check["when_expr"], check["then_expr"], node["else_expr"]]
    else:
        parts = arguments(node) if fold(node.get("function_name", "")) == "if" else []
    is_null = len(parts) == 3 and parts[2].get("literal", {}).get("kind") == "NULL_LITERAL"
    return (parts[0], parts[1]) if is_null else None


def mentioned(tree: Any, table_names: Sequence[str] = ()) -> set[str] | None:
    """Return the folded names that may be columns, or None if any column may be used unnamed."""
    found: set[str] = set()
    aliases = set(map(fold, table_names))
    alone: set[str | None] = set()
    for node in walk(tree):
        kind = node.get("class") or node.get("type")
        is_renamed = kind == "BASE_TABLE" and node["column_name_alias"]
        if kind in ("STAR", "POSITIONAL_REFERENCE", "PIVOT", "SHOW_REF") or is_renamed:
            return None
        if node.get("ref_type") == "NATURAL":
            return None
        if kind == "BASE_TABLE":
            aliases.add(fold(node["alias"] or node["table_name"]))
        elif kind == "COLUMN_REF":
            alone.add(fold(node["column_names"][-1]))
        # In `name.lower()`, the column is parsed as the function's schema.
        owners = node["qualified_name"]["path"][:-1] if kind in ("FUNCTION", "WINDOW") else ()
        alone.update(map(fold, owners))
        for names in (owners, node.get("column_names", ()), node.get("using_columns", ())):
            found.update(map(fold, names))
    # A table's name alone is its whole row.
    return None if aliases & alone else found


def column(*names: str) -> Node:
    return _expression("COLUMN_REF", "COLUMN_REF", column_names=list(names))


def constant(value: int | str) -> Node:
    kind, text = "INTEGER" if isinstance(value, int) else "STRING", str(value)
    if isinstance(value, bool):
        kind, text = "BOOLEAN", text.lower()
    return _expression("CONSTANT", "VALUE_CONSTANT", literal={"kind": kind, "text": text})


def null() -> Node:
    return _expression("CONSTANT", "VALUE_CONSTANT", literal={"kind": "NULL_LITERAL", "text": ""})


def parameter(name: str) -> Node:
    return _expression("PARAMETER", "VALUE_PARAMETER", identifier=name)


def at_most(left: Node, right: Node) -> Node:
    return _expression("COMPARISON", "COMPARE_LESSTHANOREQUALTO", left=left, right=right)


def equal(left: Node, right: Node) -> Node:
    return _expression("COMPARISON", "COMPARE_EQUAL", left=left, right=right)


def call(name: str, *given: Node) -> Node:
    return _expression(
        "FUNCTION",
        "FUNCTION",
        function_name=name,
        qualified_name={"path": [name]},
        arguments=[{"name": "", "expression": aliased(each, "")} for each in given],
        order_bys={"type": "ORDER_MODIFIER", "orders": []},
        filter=None,
        distinct=False,
        is_operator=not name.isidentifier(),
        export_state=False,
        is_legacy_function_call=False,
    )


def cast(child: Node, type_name: str) -> Node:
    named = {"type_name": type_name, "qualified_name": {"path": [type_name]}, "children": []}
    kind = _expression("TYPE", "TYPE", **named)
    return _expression("CAST", "OPERATOR_CAST", child=child, try_cast=False, type_expr=kind)


def coalesce(*given: Node) -> Node:
    return _expression("OPERATOR", "OPERATOR_COALESCE", children=list(given))


def is_null(child: Node) -> Node:
    return _expression("OPERATOR", "OPERATOR_IS_NULL", children=[child])


def is_not_null(child: Node) -> Node:
    return _expression("OPERATOR", "OPERATOR_IS_NOT_NULL", children=[child])


def star(table: str = "") -> Node:
    lists = ("exclude_list", "replace_list", "qualified_exclude_list", "rename_list")
    plain: Node = {"columns": False, "expr": None, **{name: [] for name in lists}}
    return _expression("STAR", "STAR", relation_name=table, **plain)


def all_rows(name: str) -> Node:
    return select([star()], table(name))


def all_of(conditions: Sequence[Node]) -> Node | None:
    if len(conditions) < 2:
        return next(iter(conditions), None)
    return _expression("CONJUNCTION", "CONJUNCTION_AND", children=list(conditions))


def aliased(node: Node, alias: str) -> Node:
    return node | {"alias": alias}


def table(name: str, alias: str = "") -> Node:
    return {
        "type": "BASE_TABLE",
        "alias": alias,
        "sample": None,
        "schema_name": "",
        "catalog_name": "",
        "table_name": name,
        "qualified_name": {"path": [name]},
        "column_name_alias": [],
        "at_clause": None,
    }


def join(left: Node, right: Node, outer_on: Sequence[Node] | None) -> Node:
    """Build a left join on the conditions `outer_on`, or a cross join if that is None."""
    return {
        "type": "JOIN",
        "alias": "",
        "sample": None,
        "left": left,
        "right": right,
        "condition": all_of(outer_on or ()),
        "join_type": "INNER" if outer_on is None else "LEFT",
        "ref_type": "CROSS" if outer_on is None else "REGULAR",
        "using_columns": [],
        "is_implicit": False,
    }


def limited(query: Node, rows: int) -> Node:
    parts = {"limit": constant(rows), "offset": None, "limit_type": "ROW_COUNT"}
    return query | {"modifiers": [*query["modifiers"], {"type": "LIMIT_MODIFIER", **parts}]}


def subquery(query: Node, alias: str) -> Node:
    statement = {"node": query, "named_param_map": []}
    kept: Node = {"sample": None, "column_name_alias": []}
    return {"type": "SUBQUERY", "alias": alias, "subquery": statement} | kept


def scalar(query: Node) -> Node:
    parts = {"subquery_type": "SCALAR", "child": None, "comparison_type": "INVALID"}
    return _expression("SUBQUERY", "SUBQUERY", subquery=subquery(query, "")["subquery"], **parts)


def select(items: Sequence[Node], source: Node | None = None, **clauses: Any) -> Node:
    return {
        "type": "SELECT_NODE",
        "modifiers": [],
        "cte_map": {"map": []},
        "select_list": list(items),
        "from_table": source or {"type": "EMPTY", "alias": "", "sample": None},
        "where_clause": None,
        "group_expressions": [],
        "group_sets": [],
        "aggregate_handling": "STANDARD_HANDLING",
        "having": None,
        "sample": None,
        "qualify": None,
    } | clauses


def _expression(kind: str, subtype: str, **fields: Any) -> Node:
    return {"class": kind, "type": subtype, "alias": "", **fields}


def _checked(node: Node) -> Node:
    """Drop a node's position in the text, and refuse a node of an unknown kind.

    Such a node might read or compute anything, so no plan of it could be trusted.
    """
    if "class" in node:
        kind, known = node["class"], _EXPRESSIONS
    elif "cte_map" in node:
        kind, known = node["type"], QUERIES | _CHANGES
    elif "sample" in node:
        kind, known = node["type"], _TABLES
    else:
        is_modifier = str(node.get("type")).endswith("_MODIFIER")
        kind, known = node["type"] if is_modifier else None, _MODIFIERS
    if kind is not None and kind not in known:
        raise StoreError(
            f"DuckDB {duckdb.__version__} has parsed the SQL into a {kind},"
            " which this Cohabit does not know",
            "write it in another way, or install the DuckDB that Cohabit requires",
        )
    node.pop("query_location", None)
    node.pop("query_location_length", None)
    return node
