"""Finds the columns that the queries in a log of SQL filter by."""

import re
from collections.abc import Iterator
from functools import lru_cache

from cohabit.query.duck.databases import sealed
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node

_START = re.compile(r"\b(?:select|with|from)\b", re.IGNORECASE)
_RANGE = re.compile("BETWEEN|LESSTHAN|GREATERTHAN")

Filters = frozenset[tuple[str, bool]]
"""Columns, each with whether it is compared with a range."""


def filters_in(statement: str) -> Iterator[Filters]:
    """Yield the columns that each WHERE clause in a piece of the log filters by.

    Without semicolons, each query begins a line. A prefix, such as a time, is ignored.
    """
    if (query := _parsed(statement)) is not None:
        clauses = [n["where_clause"] for n in syntax.walk(query) if n.get("where_clause")]
        yield from map(filters_of, clauses or [None])
        return
    lines = re.split(
        r"\n(?=(?!\s)[^\n(]*\b(?:select|with)\b|from\b.*\bwhere\b)", statement, flags=re.I
    )
    if len(lines) == 1:
        # A server's log indents the lines with which an entry goes on.
        lines = re.split(r"\n(?=\S)", statement.strip())
    if len(lines) == 1:
        lines = statement.strip().splitlines()
    for line in lines if len(lines) > 1 else ():
        yield from filters_in(line)
    if len(lines) < 2:
        yield frozenset()


@lru_cache(4096)
def _parsed(statement: str) -> list[Node] | None:
    start = _START.search(statement)
    with sealed() as connection:
        for text in dict.fromkeys([statement, statement[start.start() if start else 0 :]]):
            try:
                return syntax.parse(connection, text)
            except syntax.NotParsedError:
                continue
    return None


def filters_of(condition: Node | None) -> Filters:
    """Return the columns that a condition filters by, leaving out those of joins."""
    # A column that is compared with another one joins tables, and selects no files.
    found = set()
    for part in syntax.conjuncts(condition):
        sides = [part.get(side, {}).get("class") for side in ("left", "right")]
        nodes = list(syntax.own(part)) if sides != ["COLUMN_REF"] * 2 else []
        is_range = any(_RANGE.search(str(node.get("type"))) for node in nodes)
        columns = (node for node in nodes if node.get("class") == "COLUMN_REF")
        found |= {(node["column_names"][-1], is_range) for node in columns}
    return frozenset(found)
