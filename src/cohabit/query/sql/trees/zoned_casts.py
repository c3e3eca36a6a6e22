"""Keeps times with nanoseconds in the query's time zone, which DuckDB 2.0 ignores in some casts.

It takes a date or a local time for UTC on the way to TIMESTAMPTZ_NS, and does the same on some ways
back. Its bound plan shows each such cast, implicit ones too, and those go by TIMESTAMPTZ instead:

    ts >= DATE '2026-03-02'  ->  ts >= DATE '2026-03-02'::TIMESTAMPTZ
    ts::TIMETZ               ->  ts::TIMESTAMPTZ::TIMETZ
"""

import json
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import pyarrow as pa

from cohabit.common.feedback import notice
from cohabit.errors import UsageError
from cohabit.query.duck.databases import literal, quoted, run
from cohabit.query.duck.queries import Prototype, Sql
from cohabit.query.duck.spatial.install import prepare_for
from cohabit.query.duck.text import fold
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.normalize import with_names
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

_Place = tuple[int, int]


def with_zoned_casts(query: Node, binder: Binder, schemas: Mapping[str, pa.Schema]) -> Node:
    """Rewrite the casts that would ignore the zone, or refuse the query if one cannot be."""
    if not _is_at_risk(binder, schemas, query):
        return query
    connection = binder.connection
    with closing(_Probe(binder, schemas)) as probe:
        if not probe.casts_in_utc(probe.text_of(query)):
            return query
        # Parsed from its own text, the tree has the same shape as that of the probe's text.
        named = with_names(connection, query, lambda item: True)
        (changed,) = syntax.parse(connection, syntax.unparse(connection, named))
        # A plan has a repeated aggregate only once, so that takes a round for each mention.
        for _ in range(_MOST_ROUNDS):
            if not (casts := probe.casts_in_utc(text := probe.text_of(changed))):
                before, after = binder.bind(query), binder.bind(changed)
                if before and after and after.has_types_of(before):
                    return changed
                break
            (located,) = syntax.parse(connection, text, keeps_places=True)
            spelled = syntax.unparse(connection, _rewritten(changed, located, casts))
            (changed,) = syntax.parse(connection, spelled)
    raise _refusal(binder)


def check_zoned_casts(sql: Sql, binder: Binder, schemas: Mapping[str, pa.Schema]) -> None:
    """Refuse a query that cannot be rewritten, if it has a cast that would ignore the zone."""
    named = {name: own for name, own in schemas.items() if fold(name) in fold(sql.text)}
    if _is_at_risk(binder, named, sql.text):
        with closing(_Probe(binder, named)) as probe:
            if casts := probe.casts_in_utc(sql.text):
                raise _refusal(binder)
        if casts is None:
            notice(f"{_IGNORES.format('may', binder.timezone)}; {_REMEDY}")


def _is_at_risk(binder: Binder, schemas: Mapping[str, pa.Schema], query: object) -> bool:
    """Whether the query has a zone, and may have nanoseconds in a table or in a cast of its own."""
    if binder.timezone is None:
        return False
    kinds = (str(kind) for schema in schemas.values() for kind in schema.types)
    return any("timestamp[ns, tz=" in kind for kind in kinds) or _NANOSECONDS in str(query).upper()


class _Probe:
    """Binds queries over native empty tables, as DuckDB cannot show the plan of an Arrow scan."""

    def __init__(self, binder: Binder, schemas: Mapping[str, pa.Schema]) -> None:
        self._binder, self._own = binder, Binder(timezone=binder.timezone)
        for name, schema in schemas.items():
            self._own.declare("declared #0", schema)
            rows = self._own.bind_text(Sql(f"FROM {quoted('declared #0')}", {}, binder.timezone))
            Prototype(rows.sql, rows.names).create(self._own.connection, name)

    def close(self) -> None:
        self._own.connection.close()

    def text_of(self, query: Node) -> str:
        """Spell the query with a constant of the same type for each parameter."""

        def constant(node: Node) -> Node | None:
            if node.get("class") != "PARAMETER":
                return None
            about = [syntax.call("typeof", node), syntax.cast(syntax.aliased(node, ""), "VARCHAR")]
            ((kind, text),) = self._binder.sql(syntax.select(about)).on(connection).fetchall()
            spelled = "NULL" if text is None else literal(text)
            spelled += "" if kind == "VARCHAR" or text is None else f"::{kind}"
            (value,) = syntax.parse(connection, f"SELECT {spelled}")[0]["select_list"]
            return syntax.aliased(value, node["alias"])

        connection = self._binder.connection
        return syntax.unparse(connection, syntax.rewritten(query, constant))

    def casts_in_utc(self, text: str) -> dict[_Place, str] | None:
        """Find the place in the text of each cast that ignores the zone, with its target type.

        Return None if DuckDB shows no plan, as for a PIVOT that finds its own columns.
        """
        prepare_for(self._own.connection, text)
        asked = "SELECT json_serialize_plan($1, optimize := false)"
        plan = json.loads(run(self._own.connection, asked, [text])[0][0])
        if plan["error"]:
            return None
        return {
            _place(cast): cast["return_type"]["id"]
            for cast in syntax.walk(plan)
            if cast.get("type") == "OPERATOR_CAST"
            if _IN_UTC
            & {*zip(_leaves(cast["arguments"]), _leaves(cast["return_type"]), strict=False)}
        }


def _rewritten(tree: Any, located: Any, casts: Mapping[_Place, str]) -> Any:
    """Copy `tree`, and change the expressions that have one of these places in `located`."""
    if isinstance(tree, list):
        return [_rewritten(*pair, casts) for pair in zip(tree, located, strict=True)]
    if not isinstance(tree, dict) or tree.get("class") == "TYPE":
        return tree
    node = tree
    if tree.get("class") != "PARAMETER":
        node = {name: _rewritten(part, located[name], casts) for name, part in tree.items()}
    if node.get("type") == "SELECT_NODE":
        return _with_groups_of(tree, node)
    if "class" not in node or (target := casts.get(_place(located))) is None:
        return node
    is_explicit = node["class"] == "CAST" and (
        target != _NANOSECONDS or node["type_expr"]["type_name"].upper() == _NANOSECONDS
    )
    if is_explicit:
        return node | {"child": syntax.cast(node["child"], "TIMESTAMPTZ")}
    name = node["alias"] or node.get("column_names", [""])[-1]
    return syntax.aliased(syntax.cast(syntax.aliased(node, ""), "TIMESTAMPTZ"), name)


def _with_groups_of(old: Node, new: Node) -> Node:
    """Repeat the changes of GROUP BY wherever a SELECT spells its groups again."""
    groups = list(zip(old["group_expressions"], new["group_expressions"], strict=True))

    def change(node: Node) -> Node | None:
        found = (now for was, now in groups if was != now and was == syntax.aliased(node, ""))
        return next((syntax.aliased(now, node["alias"]) for now in found), None)

    later = ("select_list", "having", "qualify", "modifiers")
    return new | {part: syntax.rewritten(new[part], change) for part in later}


def _place(node: Node) -> _Place:
    return node["query_location"], node["query_location_length"]


def _leaves(kind: Any) -> list[str]:
    return [node["id"] for node in syntax.walk(kind) if "id" in node]


def _refusal(binder: Binder) -> UsageError:
    return UsageError(_IGNORES.format("would", binder.timezone), _REMEDY)
