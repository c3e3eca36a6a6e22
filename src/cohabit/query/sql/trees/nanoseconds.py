"""Cuts times to microseconds where DuckDB 2.0 has no function or comparison for nanoseconds.

    epoch_us(ts)  ->  epoch_us(date_trunc('microseconds', ts))

Only what would fail is changed, so every other expression keeps all nine digits.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from datetime import date, datetime
from functools import partial

import duckdb
import pyarrow as pa

from cohabit.query.duck.databases import Connection
from cohabit.query.duck.queries import Literal
from cohabit.query.duck.text import fold
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.normalize import with_names
from cohabit.query.sql.trees.probe import Probe, place_of, respelled, rewritten_by_place, wrapped
from cohabit.query.sql.trees.syntax import Node

_TYPES = re.compile(r"TIMESTAMP(TZ)?_NS|timestamp\[ns", re.IGNORECASE)
_WALL = "TIMESTAMP_NS"
# The first branch is many times as fast, but is wrong before 1970 and for infinity.
_CUTS = {
    kind: f"CASE WHEN epoch_ns(t) >= 0 THEN make_{coarse}(epoch_ns(t) // 1000)"
    " ELSE date_trunc('microseconds', t) END"
    for kind, coarse in ((_WALL, "timestamp"), ("TIMESTAMPTZ_NS", "timestamptz"))
}
_MISSING_CASTS = ("TIMETZ", "TIME WITH TIME ZONE", "TIMESTAMP_S")
_DATE = re.compile(r"\s*(\d{4})-\d\d?-\d")
_YEARS = range(1678, 2262)
_MIXING = ("greatest", "least", "nullif", "lead", "lag")
"""The functions that always cast their other arguments to the type of a time."""
_TYPE_TELLER = "pi"
"""A function of no arguments, so that its error has the type of the one that it is given."""


def has_nanoseconds(schemas: Mapping[str, pa.Schema], text: str) -> bool:
    """Tell whether a query's tables or its own casts may have times with nanoseconds."""
    kinds = (str(kind) for schema in schemas.values() for kind in schema.types)
    return any(map(_TYPES.search, [text, *kinds]))


def with_exact_parameters(query: Node, binder: Binder) -> Node:
    """Spell out pandas' times with nanoseconds, as DuckDB cuts a parameter to microseconds."""
    exact = {
        fold(name): syntax.cast(
            syntax.constant(value.isoformat()), "TIMESTAMPTZ_NS" if value.tzinfo else _WALL
        )
        for name, value in binder.sql(query).parameters.items()
        if isinstance(value, datetime) and getattr(value, "nanosecond", 0) > 0
    }

    def spelled(node: Node) -> Node | None:
        found = exact.get(fold(node["identifier"])) if node.get("class") == "PARAMETER" else None
        return found and syntax.aliased(found, node["alias"])

    if not exact:
        return query
    changed: Node = syntax.rewritten(with_names(binder.connection, query, lambda _: True), spelled)
    return changed


def with_microseconds(query: Node, binder: Binder, schemas: Mapping[str, pa.Schema]) -> Node:
    """Cut the times that DuckDB would refuse. If there are none, return the query itself."""
    connection = binder.connection
    may_fail = any(_fails_late(node) or _meets_distant(node) for node in syntax.walk(query))
    if not (may_fail or _has_distant_parameter(query, binder) or _is_refused(query, binder)):
        return query
    changed = start = respelled(connection, with_names(connection, query, lambda item: True))
    with closing(Probe(binder, schemas)) as probe:
        # DuckDB reports one error at a time.
        while further := _with_next_cut(changed, connection, probe):
            changed = further
    return query if changed is start else changed


def items_with_microseconds(
    items: list[Node], schema: pa.Schema, *, keeps_names: bool
) -> list[Node]:
    """Do what `with_microseconds` does for expressions over the columns of one table."""
    mentioned = syntax.mentioned(items) or ()
    used = {"rows": pa.schema(field for field in schema if fold(field.name) in mentioned)}
    if not has_nanoseconds(used, ""):
        return items
    binder, query = Binder(), syntax.select(items, syntax.table("rows"))
    with binder.connection:
        binder.declare("rows", used["rows"])
        cut: list[Node] = with_microseconds(query, binder, used)["select_list"]
    return cut if keeps_names else list(map(syntax.aliased, cut, (i["alias"] for i in items)))


def _is_refused(query: Node, binder: Binder) -> bool:
    try:
        binder.bind_text(binder.sql(query))
    except duckdb.Error as error:
        return bool(_TYPES.search(str(error).partition("\n")[0]))
    return False


def _fails_late(node: Node) -> bool:
    """Tell whether DuckDB binds this for nanoseconds without a zone, and then fails on each row."""
    if node.get("class") == "CAST":
        return node["type_expr"].get("type_name", "").upper() in _MISSING_CASTS
    return fold(node.get("function_name", "")) == "epoch_ms"


def _meets_distant(node: Node) -> bool:
    """Tell whether this compares with a date such as 9999-12-31, which overflows nanoseconds."""
    is_comparison = "class" in node and node["type"].startswith("COMPARE_")
    if not is_comparison and fold(node.get("function_name", "")) not in _MIXING:
        return False
    bare = (each["child"] if each["class"] == "CAST" else each for each in _operands(node))
    return any(_is_distant(each.get("literal", {}).get("text")) for each in bare)


def _has_distant_parameter(query: Node, binder: Binder) -> bool:
    values = binder.sql(query).parameters.values()
    return any(_is_distant(v.value if isinstance(v, Literal) else v) for v in values)


def _is_distant(value: object) -> bool:
    match = _DATE.match(str(value)) if isinstance(value, str | date) else None
    return match is not None and int(match[1]) not in _YEARS


def _with_next_cut(query: Node, connection: Connection, probe: Probe) -> Node | None:
    """Cut the operands of the next expression that fails, or return None if there is none."""
    text = probe.text_of(query)
    plan, (located,) = probe.plan_of(text), syntax.parse(connection, text, keeps_places=True)
    expressions = [node for node in syntax.walk(located) if "class" in node]

    def changed(changes: Mapping[int, Callable[[Node], Node]]) -> Node:
        def change(node: Node, twin: Node) -> Node:
            return wrapped(node, changes[id(twin)]) if id(twin) in changes else node

        return respelled(connection, rewritten_by_place(query, located, change))

    def type_of(operand: Node) -> str:
        asking = changed({id(operand): partial(syntax.call, _TYPE_TELLER)})
        call: str = probe.plan_of(probe.text_of(asking)).get("call", "")
        return call.removeprefix(f"{_TYPE_TELLER}(").removesuffix(")")

    if not plan["error"]:
        # Groups come first, as a change to one is repeated wherever the query spells it again.
        groups = [node.get("group_expressions", []) for node in syntax.walk(located)]
        ordered = [*syntax.walk(groups), *expressions]
        suspects = [node for node in ordered if _fails_late(node) or _meets_distant(node)]
    elif _TYPES.search(plan["error_message"].partition("\n")[0]):
        place = tuple(json.loads(plan.get("location", "[]")))
        # The error of `greatest` has the place of an argument.
        suspects = [node for node in expressions if place_of(node) == place]
        suspects += [node for node in expressions if place in map(place_of, _operands(node))]
    else:
        return None
    for suspect in suspects:
        kinds = [_WALL] if not plan["error"] and _fails_late(suspect) else list(_CUTS)
        found = {id(each): kind for each in _operands(suspect) if (kind := type_of(each)) in kinds}
        if found:
            return changed({at: partial(_cut, connection, kind) for at, kind in found.items()})
    return None


def _operands(node: Node) -> Iterator[Node]:
    parts = node["arguments"] if "arguments" in node else syntax.children(node)
    inside = syntax.walk(parts, lambda part: "class" not in part and not syntax.is_query(part))
    return (part for part in inside if part.get("class") not in (None, "TYPE"))


def _cut(connection: Connection, kind: str, time: Node) -> Node:
    (template,) = syntax.parse(connection, f"SELECT {_CUTS[kind]}")[0]["select_list"]
    cut: Node = syntax.rewritten(template, lambda node: time if "column_names" in node else None)
    return cut
