"""A user's query, checked by DuckDB and brought to a form in which its parts can be moved."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import duckdb
import pyarrow as pa

from cohabit.common import names
from cohabit.errors import UsageError
from cohabit.query.duck import syntax
from cohabit.query.duck.binder import Binder, Bound, Sql
from cohabit.query.duck.databases import first_line, sealed
from cohabit.query.duck.functions import at_one_time
from cohabit.query.duck.syntax import Node, fold
from cohabit.query.operators.registry import OPERATORS
from cohabit.query.sql.analyze.sources import TableSource, operator_call
from cohabit.tables.read.snapshot import StoreSnapshot

Parameters = Sequence[object] | Mapping[str, object] | None

ROW_FUNCTIONS = {"range", "generate_series", "unnest", "json_each", "json_tree"}
"""The table functions that depend on their arguments alone."""

_QUERY_NODES = ("SELECT_NODE", "SET_OPERATION_NODE", "RECURSIVE_CTE_NODE")
_OPTIONS = {option for operator in OPERATORS.values() for option in operator.defaults}
_PIVOT = "a PIVOT finds its columns in all of the rows"
_ONLY_SELECT = UsageError(
    "sql takes one SELECT statement",
    "tables are changed by `cohabit load`, `delete` and `drop`, and made by --into",
)


@dataclass(frozen=True)
class Statement:
    """A query that DuckDB has bound, with its tables at one commit."""

    binder: Binder
    sources: dict[str, TableSource]
    """By folded name, as are `ctes`. No two of either have the same name."""
    ctes: dict[str, Node]
    query: Node | None
    """None if it cannot be taken apart. `opaque` then says why."""
    bound: Bound
    opaque: str = ""
    is_lasting: bool = False
    """Whether it means the same later: it has neither the clock in it nor an operator's options."""

    def standalone(self, query: Node) -> Node:
        """With the definitions of the CTEs that it takes from around it."""
        needed = self._reached(query)
        needed -= _definitions_by_name(query).keys()
        around = [cte for name, cte in self.ctes.items() if name in needed]
        return query | {"cte_map": {"map": around + syntax.ctes(query)}}

    def sources_of(self, query: Node) -> list[TableSource]:
        reached = self._reached(query)
        return [source for name, source in self.sources.items() if name in reached]

    def _reached(self, query: Node) -> set[str]:
        reached: set[str] = set()
        waiting = [query]
        while waiting:
            new = table_names(waiting.pop()) - reached
            reached |= new
            waiting += [self.ctes[name] for name in new if name in self.ctes]
        return reached


def prepare(text: str, parameters: Parameters, tables: StoreSnapshot) -> Statement:
    given = _by_name(parameters)
    binder = Binder(given)
    try:
        return _prepared(text, given, binder, tables)
    except duckdb.Error as error:
        raise _explained(error, tables) from None
    except RecursionError:
        raise UsageError("the query is nested too deeply") from None


def read_sources(statement: Statement) -> list[TableSource]:
    """A query that cannot be analysed is offered all tables. It reads those that DuckDB misses."""
    if statement.query is not None:
        return list(statement.sources.values())
    binder, left, found = Binder(), dict(statement.sources), list[TableSource]()
    with binder.connection:
        while True:
            try:
                binder.bind_text(statement.bound.sql)
                return found
            except duckdb.Error as error:
                missing = re.search(r'Table with name "?(.*?)"? does not exist', str(error))
            if missing is None or fold(missing[1]) not in left:
                # A PIVOT of no rows may fail before the other tables are looked up.
                text = fold(statement.bound.sql.text)
                named = (n for n in left if re.search(rf"(?<!\w){re.escape(n)}(?!\w)", text))
                return [*found, *(left[name] for name in named)]
            found.append(left.pop(fold(missing[1])))
            binder.declare(found[-1].name, found[-1].schema)


def table_names(tree: Any) -> set[str]:
    return {fold(n["table_name"]) for n in syntax.walk(tree) if n.get("type") == "BASE_TABLE"}


def _prepared(
    text: str, given: dict[str, object], binder: Binder, tables: StoreSnapshot
) -> Statement:
    if not isinstance(text, str):
        raise _ONLY_SELECT
    syntax.check_text("the query", text)
    text = syntax.with_quoted_options(text, _OPTIONS)
    found = binder.connection.extract_statements(text)
    if len(found) != 1 or found[0].type.name not in ("SELECT", "MULTI"):
        raise _ONLY_SELECT
    _check_parameters(found[0].named_parameters, given)
    try:
        (query,) = syntax.parse(binder.connection, text)
    except syntax.NotParsedError:
        # Inside brackets, only a query is valid.
        whole = Sql(f"FROM (\n{syntax.statements(text)[0]}\n)", given)
        return _opaque(whole, binder, tables, {}, _PIVOT)
    if any(syntax.is_query(n) and n["type"] not in _QUERY_NODES for n in syntax.walk(query)):
        raise _ONLY_SELECT
    calls: dict[str, TableSource] = {}
    query = syntax.rewritten(query, lambda node: _as_table(node, calls, tables, binder))
    sql = binder.sql(query) if calls else Sql(text, given)
    if reason := _why_opaque(query):
        return _opaque(sql, binder, tables, calls, reason)
    query = _Renamer(tables).renamed(query, {})
    ctes = _definitions_by_name(query)
    sources = dict(calls)
    for name in sorted(table_names(query) - ctes.keys() - calls.keys()):
        if (table := tables.find(name)) is None:
            return _opaque(sql, binder, tables, calls, f"{names.show(name)} is DuckDB's own")
        sources[name] = TableSource(name, table)
    bound = _bound(sql, binder, sources)
    in_use = {fold(name) for source in sources.values() for name in source.schema.names}
    for node in syntax.walk(query):
        in_use.update(map(fold, [node.get("alias", ""), *node.get("column_name_alias", ())]))
    given_query, query = query, at_one_time(query, in_use)
    again = binder.bind(query)
    if again is None or not again.has_types_of(bound) or not _is_faithful(again.sql.text):
        return Statement(binder, sources, {}, None, bound, "DuckDB cannot write it out again")
    return Statement(
        binder,
        sources,
        _definitions_by_name(query),
        query,
        bound,
        is_lasting=query == given_query and not calls,
    )


def _opaque(
    sql: Sql, binder: Binder, tables: StoreSnapshot, calls: dict[str, TableSource], reason: str
) -> Statement:
    stored = (TableSource(name, tables.get(name)) for name in tables.names)
    sources = {fold(each.name): each for each in stored if not _too_wide(each)} | calls
    try:
        bound = _bound(sql, binder, sources)
    except duckdb.Error as error:
        # Without rows, a PIVOT may have no column at all.
        if reason != _PIVOT or "SELECT list is empty" not in str(error):
            raise
        bound = Bound(sql, [], [])
    return Statement(binder, sources, {}, None, bound, reason)


def _bound(sql: Sql, binder: Binder, sources: dict[str, TableSource]) -> Bound:
    for source in sources.values():
        if column := _too_wide(source):
            raise UsageError(
                f"DuckDB has no type for {names.show(column)} of {source.table.owner}",
                "a decimal has at most 38 digits there",
            )
        binder.declare(source.name, source.schema)
    return binder.bind_text(sql)


def _too_wide(source: TableSource) -> str | None:
    return next((f.name for f in source.schema if pa.types.is_decimal256(f.type)), None)


def _is_faithful(text: str) -> bool:
    """Whether the text that DuckDB writes for a tree is also what it writes for that text."""
    with sealed() as connection:
        return syntax.unparse(connection, syntax.parse(connection, text)[0]) == text


def _why_opaque(query: Node) -> str | None:
    for node in syntax.walk(query):
        if node.get("type") == "SHOW_REF":
            return "DESCRIBE, SHOW and SUMMARIZE look at whole tables"
        if node.get("type") == "TABLE_FUNCTION":
            name = fold(node["function"].get("function_name", ""))
            if name not in ROW_FUNCTIONS:
                return f"{name}() may read any table"
        if node.get("type") == "BASE_TABLE" and (node["catalog_name"] or node["at_clause"]):
            return f"{names.show(node['table_name'])} is in another catalog"
    return None


def _as_table(
    node: Node, calls: dict[str, TableSource], tables: StoreSnapshot, binder: Binder
) -> Node | None:
    """The call of an operator becomes a table of its own."""
    call = node["function"] if node.get("type") == "TABLE_FUNCTION" else {}
    if (operator := fold(call.get("function_name", ""))) not in OPERATORS:
        return None
    if node["with_ordinality"] != "WITHOUT_ORDINALITY":
        raise UsageError(f"{operator} has no ordinality", "number its rows with row_number()")
    name = f"{operator} #{len(calls) + 1}"
    calls[name] = operator_call(name, call, tables, binder)
    kept = {part: node[part] for part in ("sample", "column_name_alias")}
    return syntax.table(name, node["alias"] or operator) | kept


class _Renamer:
    """Gives each CTE a name that no other CTE and no table has."""

    def __init__(self, tables: StoreSnapshot) -> None:
        self._taken = set(map(fold, tables.names))

    def renamed(self, tree: Any, visible: Mapping[str, str]) -> Any:
        return syntax.rewritten(tree, lambda node: self._changed(node, visible))

    def _changed(self, node: Node, visible: Mapping[str, str]) -> Node | None:
        if node.get("type") == "BASE_TABLE" and not node["schema_name"]:
            name = visible.get(fold(node["table_name"]), node["table_name"])
            named = {"table_name": name, "qualified_name": {"path": [name]}}
            return node | named | {"alias": node["alias"] or node["table_name"]}
        if not syntax.is_query(node) or not syntax.ctes(node):
            return None
        visible, ctes = dict(visible), []
        for cte in syntax.ctes(node):
            name = cte["key"]
            while fold(name) in self._taken:
                name += "'"
            self._taken.add(fold(name))
            body, after = cte["value"]["query_node"], visible | {fold(cte["key"]): name}
            if body["type"] == "RECURSIVE_CTE_NODE":
                left, right = (
                    self.renamed(body["left"], visible),
                    self.renamed(body["right"], after),
                )
                body = body | {"cte_name": name, "left": left, "right": right}
            else:
                body = self.renamed(body, visible)
            ctes.append({"key": name, "value": cte["value"] | {"query_node": body}})
            visible = after
        rest: Node = self.renamed(node | {"cte_map": {"map": []}}, visible)
        return rest | {"cte_map": {"map": ctes}}


def _definitions(tree: Any) -> Iterator[Node]:
    """Each after those that it may use."""
    for node in syntax.own(tree):
        if syntax.is_query(node):
            for cte in syntax.ctes(node):
                yield from _definitions(cte)
                yield cte
            yield from _definitions([value for name, value in node.items() if name != "cte_map"])


def _definitions_by_name(query: Node) -> dict[str, Node]:
    return {fold(cte["key"]): cte for cte in _definitions(query)}


def _by_name(parameters: Parameters) -> dict[str, object]:
    if isinstance(parameters, Mapping):
        return {str(name): value for name, value in parameters.items()}
    if not isinstance(parameters, list | tuple | None):
        raise UsageError("the parameters are a list for ? and $1, or a dict for $name")
    return {str(number): value for number, value in enumerate(parameters or (), 1)}


def _check_parameters(wanted: set[str], given: Mapping[str, object]) -> None:
    used, have = set(map(fold, wanted)), set(map(fold, given))
    if used - have:
        raise UsageError(f"the parameter ${min(used - have)} has no value", "give it with --param")
    if have - used:
        raise UsageError(f"the query has no parameter ${min(have - used)}")


def _explained(error: duckdb.Error, tables: StoreSnapshot) -> UsageError:
    message = first_line(error)
    missing = re.match(r'Table with name "?(.*?)"? does not exist', message)
    if isinstance(error, duckdb.PermissionException) or (missing and "." in missing[1]):
        return UsageError("a query reads only the store's tables", "`cohabit load` the file first")
    if missing:
        hint = names.suggest(missing[1], tables.names, "table")
        return UsageError(f"{tables.owner} has no table {names.show(missing[1])}", hint)
    return UsageError("\n".join([message, *str(error).splitlines()[1:]]).strip())
