"""What a name in a FROM clause stands for: a stored table, or the sessions of some."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa

from cohabit.common import names
from cohabit.common.units import parse_gap_nanoseconds
from cohabit.errors import UsageError
from cohabit.query.align import anchor
from cohabit.query.duck import syntax
from cohabit.query.duck.binder import Binder
from cohabit.query.duck.databases import first_line
from cohabit.query.duck.syntax import Node
from cohabit.query.plan import Plan
from cohabit.query.sessionize import plan_sessions
from cohabit.tables.snapshot import Snapshot, Tables

_SESSION_OPTIONS: dict[str, Any] = {"gap": "30m", "agg": [], "label": False, "filter": None}
_NO_KEY = ("place",)
"""A layer's buckets go by no column, so no group or join has their whole key."""


class Partitioning(NamedTuple):
    """Tables that agree on this have each key in the same bucket, in one group or not."""

    key_kinds: tuple[str, ...]
    buckets: int


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    table: Snapshot
    """For sessions, the table in whose buckets they are found."""
    sessions: Plan | None = None

    @property
    def schema(self) -> pa.Schema:
        return self.table.schema if self.sessions is None else self.sessions.schema

    @property
    def key(self) -> tuple[str, ...]:
        return (self.sessions or self.table.record).key

    @property
    def time(self) -> str | None:
        return (self.sessions or self.table.record).time

    @property
    def partitioning(self) -> Partitioning | None:
        """None if every task can have all of it."""
        group = self.table.record.group
        is_whole = group.everywhere and self.sessions is None
        return None if is_whole else Partitioning(group.key_kinds or _NO_KEY, group.buckets)


def sessions_of(name: str, call: Node, tables: Tables, binder: Binder) -> Source:
    """For `sessionize('events', gap := '30m', agg := [...], label := true, filter := '...')`."""
    given, options = [], dict(_SESSION_OPTIONS)
    for argument in call["arguments"]:
        option, value = argument["name"], argument["expression"]
        if not option and value["type"] == "COMPARE_EQUAL":
            option, value = syntax.bare_name(value["left"]), value["right"]
        if option:
            options[names.resolve(option, list(options), "option", "sessionize")] = _value(
                value, binder
            )
        else:
            given += _texts("a table", syntax.bare_name(value) or _value(value, binder))
    if not isinstance(options["label"], bool) or not isinstance(options["filter"], str | None):
        raise UsageError("sessionize takes label := true or false, and filter := 'a condition'")
    plan = plan_sessions(
        [tables.get(each) for each in given],
        parse_gap_nanoseconds(options["gap"]),
        _texts("an aggregate", options["agg"]),
        options["label"],
        options["filter"],
    )
    home = anchor(plan.sides)
    assert home is not None
    return Source(name, home, plan)


def _value(constant: Node, binder: Binder) -> object:
    try:
        return binder.sql(syntax.select([constant])).on(binder.connection).fetchall()[0][0]
    except duckdb.Error as error:
        raise UsageError(f"sessionize takes constants: {first_line(error)}") from error


def _texts(what: str, value: object) -> list[str]:
    values = value if isinstance(value, list) else [value]
    if not all(isinstance(each, str) for each in values):
        raise UsageError(f"sessionize needs text for {what}, not {names.show(value)}")
    return list(map(str, values))
