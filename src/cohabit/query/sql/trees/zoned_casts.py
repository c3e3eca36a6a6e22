"""Keeps times with nanoseconds in the query's time zone, which DuckDB 2.0 ignores in some casts.

It takes a date or a local time for UTC on the way to TIMESTAMPTZ_NS, and does the same on some ways
back. Its bound plan shows each such cast, implicit ones too, and those go by TIMESTAMPTZ instead:

    ts >= DATE '2026-03-02'  ->  ts >= DATE '2026-03-02'::TIMESTAMPTZ
    ts::TIMETZ               ->  ts::TIMESTAMPTZ::TIMETZ
"""

from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Any

import pyarrow as pa

from cohabit.common.feedback import notice
from cohabit.errors import UsageError
from cohabit.query.duck.queries import Sql
from cohabit.query.duck.text import fold
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.normalize import with_names
from cohabit.query.sql.trees.probe import (
    Place,
    Probe,
    place_of,
    respelled,
    rewritten_by_place,
    wrapped,
)
from cohabit.query.sql.trees.syntax import Node

_NANOSECONDS = "TIMESTAMPTZ_NS"
_COARSE = ("TIMESTAMP_S", "TIMESTAMP_MS")
_IN_UTC = {
    *((source, _NANOSECONDS) for source in ("DATE", "TIMESTAMP", *_COARSE)),
    *((_NANOSECONDS, target) for target in ("TIME WITH TIME ZONE", *_COARSE)),
}
"""The casts that ignore the zone, by their source and target types."""
_MOST_ROUNDS = 8
_IGNORES = "DuckDB {} ignore the zone {} where times with nanoseconds meet dates or local times"
_REMEDY = "cast both with ::timestamptz"


def with_zoned_casts(query: Node, binder: Binder, schemas: Mapping[str, pa.Schema]) -> Node:
    """Rewrite the casts that would ignore the zone, or refuse the query if one cannot be."""
    if not _is_at_risk(binder, schemas, query):
        return query
    connection = binder.connection
    with closing(Probe(binder, schemas)) as probe:
        if not _casts_in_utc(probe, probe.text_of(query)):
            return query
        changed = respelled(connection, with_names(connection, query, lambda item: True))
        # A plan has a repeated aggregate only once, so that takes a round for each mention.
        for _ in range(_MOST_ROUNDS):
            if not (casts := _casts_in_utc(probe, text := probe.text_of(changed))):
                before, after = binder.bind(query), binder.bind(changed)
                if before and after and after.has_types_of(before):
                    return changed
                break
            (located,) = syntax.parse(connection, text, keeps_places=True)
            change = partial(_by_timestamptz, casts)
            changed = respelled(connection, rewritten_by_place(changed, located, change))
    raise _refusal(binder)


def check_zoned_casts(sql: Sql, binder: Binder, schemas: Mapping[str, pa.Schema]) -> None:
    """Refuse a query that cannot be rewritten, if it has a cast that would ignore the zone."""
    named = {name: own for name, own in schemas.items() if fold(name) in fold(sql.text)}
    if _is_at_risk(binder, named, sql.text):
        with closing(Probe(binder, named)) as probe:
            if casts := _casts_in_utc(probe, sql.text):
                raise _refusal(binder)
        if casts is None:
            notice(f"{_IGNORES.format('may', binder.timezone)}; {_REMEDY}")


def _is_at_risk(binder: Binder, schemas: Mapping[str, pa.Schema], query: object) -> bool:
    """Whether the query has a zone, and may have nanoseconds in a table or in a cast of its own."""
    if binder.timezone is None:
        return False
    kinds = (str(kind) for schema in schemas.values() for kind in schema.types)
    return any("timestamp[ns, tz=" in kind for kind in kinds) or _NANOSECONDS in str(query).upper()


def _casts_in_utc(probe: Probe, text: str) -> dict[Place, str] | None:
    """Find the place in the text of each cast that ignores the zone, with its target type.

    Return None if DuckDB shows no plan, as for a PIVOT that finds its own columns.
    """
    if (plan := probe.plan_of(text))["error"]:
        return None
    return {
        place_of(cast): cast["return_type"]["id"]
        for cast in syntax.walk(plan)
        if cast.get("type") == "OPERATOR_CAST"
        if _IN_UTC & {*zip(_leaves(cast["arguments"]), _leaves(cast["return_type"]), strict=False)}
    }


def _by_timestamptz(casts: Mapping[Place, str], node: Node, located: Node) -> Node:
    if (target := casts.get(place_of(located))) is None:
        return node
    is_explicit = node["class"] == "CAST" and (
        target != _NANOSECONDS or node["type_expr"]["type_name"].upper() == _NANOSECONDS
    )
    if is_explicit:
        return node | {"child": syntax.cast(node["child"], "TIMESTAMPTZ")}
    return wrapped(node, lambda inner: syntax.cast(inner, "TIMESTAMPTZ"))


def _leaves(kind: Any) -> list[str]:
    return [node["id"] for node in syntax.walk(kind) if "id" in node]


def _refusal(binder: Binder) -> UsageError:
    return UsageError(_IGNORES.format("would", binder.timezone), _REMEDY)
