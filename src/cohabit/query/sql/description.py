"""Describes a query before its parameters have values, for clients that prepare statements."""

import re
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import NamedTuple

import duckdb
import pyarrow as pa

from cohabit.common.logical_types import for_users, without_marks
from cohabit.errors import UsageError
from cohabit.query.duck.databases import Connection, sealed
from cohabit.query.duck.results import schema_of
from cohabit.query.duck.text import fold, tokens
from cohabit.query.sql.analyze.statement import Statement, check_statement, prepare
from cohabit.query.sql.commands import Explain, command_of
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.probe import Probe
from cohabit.query.sql.trees.syntax import Node
from cohabit.tables.read.snapshot import StoreSnapshot

_MARK = "cohabit parameter "
_ARITHMETIC = {"+", "-", "*", "/", "//", "%"}
_MOST_TRIED_ALONE = 20
_SPELLED_AS_IS = re.compile(r"BOOLEAN|U?(TINY|SMALL|BIG)INT|U?INTEGER|FLOAT|DOUBLE|BLOB|DATE|TIME")
_NEAREST = {"HUGEINT": "BIGINT"}


class Description(NamedTuple):
    """The types of a query's parameters and columns."""

    parameters: pa.Schema
    """A parameter whose type the query does not show is text, which DuckDB casts as needed."""
    columns: pa.Schema
    """This is empty if the columns depend on the parameters' values."""


def parameter_names(text: str) -> list[str]:
    """Return the parameters' names: numbers in their order, and others as they first appear."""
    if "?" not in text and "$" not in text:
        return []
    text = check_statement(_query_in(text), ("SELECT", "MULTI"))
    with sealed() as connection:
        found = set(map(fold, connection.extract_statements(text)[0].named_parameters))
    if all(map(str.isdecimal, found)):
        return sorted(found, key=int)
    spelled = "".join(token.text if token.word != "'" else "" for token in tokens(text))
    mentioned = (name for name in re.findall(r"\$(\w+)", fold(spelled)) if name in found)
    return list(dict.fromkeys([*mentioned, *sorted(found)]))


def describe(text: str, names: list[str], tables: StoreSnapshot) -> Description:
    """Bind a query with nulls for its parameters. An error is left for its execution to report."""
    kinds: dict[str, str] = {}
    columns = pa.schema([])
    with suppress(UsageError, duckdb.Error):
        statement = prepare(query := _query_in(text), dict.fromkeys(names), tables)
        with statement.binder.connection as connection:
            kinds = _parameter_types(statement, names)
            if query == text:
                columns = for_users(schema_of(statement.bound.sql.on(connection)))
    with sealed() as connection:
        return Description(_schema(connection, names, kinds), columns)


def _query_in(text: str) -> str:
    return command.query if isinstance(command := command_of(text), Explain) else text


def _schema(connection: Connection, names: list[str], kinds: Mapping[str, str]) -> pa.Schema:
    spelled = [kinds.get(name, "VARCHAR") for name in names]
    distinct = list(dict.fromkeys(spelled))
    nulls = connection.sql(f"SELECT {', '.join(f'NULL::{kind}' for kind in distinct)}")
    types = dict(zip(distinct, without_marks(schema_of(nulls)).types, strict=True))
    return pa.schema((name, types[kind]) for name, kind in zip(names, spelled, strict=True))


def _parameter_types(statement: Statement, names: list[str]) -> dict[str, str]:
    """Put a string in place of each parameter, and see to which type DuckDB casts that."""
    if (query := statement.query) is None:
        return {}
    schemas = {source.name: source.schema for source in statement.sources.values()}
    with closing(Probe(statement.binder, schemas)) as probe:

        def casts(marked: list[str]) -> dict[str, str] | None:
            changed = syntax.rewritten(query, lambda node: _marked(node, marked))
            plan = probe.plan_of(syntax.unparse(statement.binder.connection, changed))
            return None if plan["error"] else _casts_of_marks(plan)

        if (kinds := casts(names)) is None:
            # One parameter that cannot be a string must not hide the types of the others.
            alone = (casts([name]) or {} for name in names[:_MOST_TRIED_ALONE])
            kinds = {name: kind for found in alone for name, kind in found.items()}
    limits = [node for node in syntax.walk(query) if _is_limit(node)]
    counts = (node.get(part) or {} for node in limits for part in ("limit", "offset"))
    return kinds | {name: "BIGINT" for name in map(_name, counts) if name}


def _marked(node: Node, marked: list[str]) -> Node | None:
    if _is_limit(node):
        return node | {"limit": syntax.constant(1), "offset": None}
    if name := _name(node):
        value = syntax.constant(_MARK + name) if name in marked else syntax.null()
        return syntax.aliased(value, node["alias"])
    if node.get("class") == "FUNCTION" and node["function_name"] in _ARITHMETIC:
        sides = syntax.arguments(node)
        if len(sides) == 2 and sum(_name(side) in marked for side in sides) == 1:
            # A string would be ambiguous here, so the parameter gets the type of the other side.
            own, other = sides if _name(sides[0]) in marked else sides[::-1]
            own, other = (syntax.rewritten(s, lambda n: _marked(n, marked)) for s in (own, other))
            # JDBC would cut a factor such as 0.5 to an integer.
            if node["function_name"] in ("*", "/"):
                other = syntax.cast(other, "DOUBLE")
            return syntax.aliased(syntax.coalesce(other, own), node["alias"])
    return None


def _casts_of_marks(plan: Node) -> dict[str, str]:
    kinds = {}
    for cast in (node for node in syntax.walk(plan) if node.get("type") == "OPERATOR_CAST"):
        value = cast["children"][0].get("value", {}).get("value")
        if isinstance(value, str) and value.startswith(_MARK):
            kinds[value.removeprefix(_MARK)] = _spelled(cast["return_type"])
    return kinds


def _spelled(kind: Node) -> str:
    """Spell the nearest type to a plan's that clients can send."""
    name = str(kind["id"])
    if name == "DECIMAL":
        return f"DECIMAL(38, {kind['type_info']['scale']})"
    if name.startswith("TIMESTAMP"):
        return "TIMESTAMPTZ" if "TZ" in name or "ZONE" in name else "TIMESTAMP"
    return name if _SPELLED_AS_IS.fullmatch(name) else _NEAREST.get(name, "VARCHAR")


def _is_limit(node: Node) -> bool:
    return node.get("type") == "LIMIT_MODIFIER"


def _name(node: Node) -> str | None:
    return fold(node["identifier"]) if node.get("class") == "PARAMETER" else None
