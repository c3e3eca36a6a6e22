"""What a planner has to know of DuckDB's functions, from its own catalog."""

import re
from datetime import UTC, datetime
from functools import cache
from typing import Any, NamedTuple

from cohabit.query.duck.databases import run, sealed
from cohabit.query.duck.text import fold
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node

_CLOCK_TYPES = {
    name: type_name
    for type_name, spellings in [
        ("TIMESTAMPTZ", "now current_timestamp get_current_timestamp transaction_timestamp"),
        ("TIMESTAMP", "localtimestamp current_localtimestamp"),
        ("DATE", "today current_date"),
        ("TIMETZ", "current_time get_current_time"),
        ("TIME", "localtime current_localtime"),
    ]
    for name in spellings.split()
}
_KEYWORDS = {"current_timestamp", "localtimestamp", "current_date", "current_time", "localtime"}
# The catalog calls every function of a time zone unstable, so it cannot tell these from the rest.
_OF_THE_SESSION = {"current_setting", "txid_current", *_CLOCK_TYPES}


class _Catalog(NamedTuple):
    """The names of DuckDB's functions, by what a planner must know of them."""

    aggregates: set[str]
    volatile: set[str]
    expanding: set[str]


def is_aggregate(node: Node) -> bool:
    return node.get("class") == "FUNCTION" and _name(node) in function_catalog().aggregates


def is_expanding(node: Node) -> bool:
    """Return whether a node is a call that can turn one value into several rows or columns."""
    return node.get("class") == "FUNCTION" and _name(node) in function_catalog().expanding


def volatile_in(tree: Any) -> str | None:
    """Name a function in `tree` that may give two tasks different values for the same arguments."""
    for node in syntax.of_class(tree, "FUNCTION", "COLUMN_REF"):
        name = _name(node) if node["class"] == "FUNCTION" else syntax.bare_name(node)
        if name in (function_catalog().volatile if node["class"] == "FUNCTION" else _KEYWORDS):
            return name
        if name == "age" and len(node.get("arguments", ())) == 1:
            return name
    return None


def may_vary(sql: str) -> bool:
    """Return whether SQL text may give other values when it is run again. If in doubt, it may."""
    called = set(re.findall(r'\b(\w+)"?\s*(?:\(|/\*|--)', sql.lower()))
    words = set(re.findall(r"\w+", sql.lower())) & {*_KEYWORDS, "tablesample"}
    is_sampled = re.search(r"(?is)\busing\b.*\bsample\b", sql)
    return bool(words or is_sampled or called & {*function_catalog().volatile, "age", "ago"})


def at_one_time(tree: Any, column_names: set[str]) -> Any:
    """Replace `now()` and similar calls with the present time, so that all tasks agree on it."""
    now = syntax.cast(syntax.constant(datetime.now(UTC).isoformat()), "TIMESTAMPTZ")

    def frozen(node: Node) -> Node | None:
        name = None
        if node.get("class") == "COLUMN_REF" and syntax.bare_name(node) in _KEYWORDS - column_names:
            name = syntax.bare_name(node)
        elif node.get("class") == "FUNCTION" and len(node["qualified_name"]["path"]) == 1:
            if _name(node) == "ago" and len(node["arguments"]) == 1:
                interval = syntax.rewritten(syntax.arguments(node)[0], frozen)
                earlier = syntax.call("-", now, syntax.cast(interval, "INTERVAL"))
                return syntax.aliased(earlier, node["alias"])
            name = None if node["arguments"] else _name(node)
        if name not in _CLOCK_TYPES:
            return None
        moment = syntax.cast(now, "TIMESTAMP") if _CLOCK_TYPES[name] == "TIME" else now
        return syntax.aliased(syntax.cast(moment, _CLOCK_TYPES[name]), node["alias"])

    return syntax.rewritten(tree, frozen)


def _name(call: Node) -> str:
    return fold(call["function_name"])


@cache
def function_catalog() -> _Catalog:
    with sealed() as connection:
        rows = run(
            connection,
            "SELECT DISTINCT function_name, function_type, stability, macro_definition"
            " FROM duckdb_functions() WHERE function_type IN ('aggregate', 'macro')"
            " OR stability = 'VOLATILE'",
        )
    found = _Catalog(
        {name for name, kind, _, _ in rows if kind == "aggregate"},
        {name for name, _, stability, _ in rows if stability == "VOLATILE"} | _OF_THE_SESSION,
        {"unnest", "unlist"},
    )
    # It gives no value, so it cannot give two.
    found.volatile.discard("error")
    macros = [(name, text) for name, kind, _, text in rows if kind == "macro"]
    # A macro is what it calls. Macros call one another, but not deeply.
    for name, text in macros * 3:
        called = set(re.findall(r'(\w+)"?\(', text.lower()))
        called |= _KEYWORDS & set(re.findall(r"\w+", text.lower()))
        for kind in [found.volatile] if "SELECT" in text else found:
            if called & kind:
                kind.add(name)
    return found
