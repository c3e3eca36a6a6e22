"""Finds the keys that a condition pins, so that a query reads only their buckets.

Only `=` and `IN` between a bare key column and literals of its own kind count, joined by AND and
OR. Whatever else the condition says pins nothing, and the condition is applied to the rows anyway.
"""

from collections.abc import Sequence
from datetime import date
from itertools import product
from math import prod

import pyarrow as pa
from sqlglot import exp

from cohabit.common import names

_MOST_KEYS = 100_000


def pinned_keys(condition: exp.Expr, key: Sequence[pa.Field]) -> pa.Table | None:
    """All the keys that a row which passes can have, or None if it can have any."""
    values = [_values(condition, field) for field in key]
    known = [each for each in values if each is not None]
    if len(known) < len(key) or prod(map(len, known)) > _MOST_KEYS:
        return None
    rows = list(product(*known))
    columns = [pa.array([row[at] for row in rows], field.type) for at, field in enumerate(key)]
    return pa.Table.from_arrays(columns, schema=pa.schema(key))


def _values(condition: exp.Expr, field: pa.Field) -> set[object] | None:
    condition = condition.unnest()
    if isinstance(condition, exp.And | exp.Or):
        parts = [_values(part, field) for part in condition.flatten()]
        known = [part for part in parts if part is not None]
        if isinstance(condition, exp.And):
            return set.intersection(*known) if known else None
        return set.union(*known) if len(known) == len(parts) else None
    if isinstance(condition, exp.EQ):
        for column, other in (condition.left, condition.right), (condition.right, condition.left):
            if _is_column(column, field):
                return _literals([other], field.type)
    if (
        isinstance(condition, exp.In)
        and condition.expressions
        and _is_column(condition.this, field)
    ):
        return _literals(condition.expressions, field.type)
    return None


def _is_column(node: exp.Expr, field: pa.Field) -> bool:
    is_bare = isinstance(node, exp.Column) and not node.table
    return is_bare and names.fold(node.name) == names.fold(field.name)


def _literals(nodes: Sequence[exp.Expr], key_type: pa.DataType) -> set[object] | None:
    values = {_literal(node, key_type) for node in nodes}
    return None if None in values else values


def _literal(node: exp.Expr, key_type: pa.DataType) -> object:
    if pa.types.is_integer(key_type):
        sign, digits = (-1, node.this) if isinstance(node, exp.Neg) else (1, node)
        if isinstance(digits, exp.Literal) and digits.name.isascii() and digits.name.isdecimal():
            return sign * int(digits.name) if int(digits.name) < 2**63 else None
    if pa.types.is_string(key_type) and node.is_string:
        return node.name
    if pa.types.is_date(key_type):
        text = node.this if isinstance(node, exp.Cast) and node.is_type("date") else node
        try:
            day = date.fromisoformat(text.name)
        except ValueError:
            return None
        return day if text.is_string and day.isoformat() == text.name else None
    return None
