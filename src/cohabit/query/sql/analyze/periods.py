"""Expressions that never fall as a time grows, such as its day, and their values at given times."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import duckdb
import pyarrow as pa

from cohabit.common.column_types import cast, stored_type
from cohabit.common.units import TICKS_A_SECOND
from cohabit.query.duck.databases import literal, quoted, run
from cohabit.query.duck.results import plain
from cohabit.query.duck.streams import ArrowStream
from cohabit.query.duck.text import fold
from cohabit.query.plan.parts import Edge, Span, comparable
from cohabit.query.sql.analyze.sources import TableSource
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.binder import Binder
from cohabit.query.sql.trees.calls import is_constant
from cohabit.query.sql.trees.syntax import Node

_DAY = 86_400
_USUAL = range(-8 * 10**9, 8 * 10**9)
"""The seconds that every type of timestamp can hold, and whose years have four digits."""
_TIMES = "cohabit times"
_ZONED = "TIMESTAMP WITH TIME ZONE"
_RISING = {"year", "isoyear", "yearweek", "epoch_ms", "epoch_us", "last_day"}
_SORTED_FORMAT = re.compile(r"[^%]*%Y([^%]*%m([^%]*%d([^%]*%H([^%]*%M([^%]*%S)?)?)?)?)?[^%]*")
_ARGUMENT = syntax.column("cohabit time")


@dataclass(frozen=True)
class Rising:
    """A function of one table's time, which falls only where a zone's clocks are changed."""

    steps: tuple[Node, ...]
    """Calls and casts, from the innermost out."""
    kind: str
    """The type of its values."""
    zones: tuple[str, ...] = ()
    """The zone of each step that depends on one."""

    def of(self, time: Node) -> Node:
        for step in self.steps:
            time = _with_argument(step, time)
        return time

    def decides(self, other: "Rising") -> bool:
        """Return whether rows that agree on this function also agree on the other."""
        return other.steps[: len(self.steps)] == self.steps

    def then(self, binder: Binder, call: Node, argument: Node) -> "Rising | None":
        """Return a call or a cast of this function's value, if that rises too."""
        step = syntax.rewritten(call, lambda node: _ARGUMENT if node is argument else None)
        step = syntax.aliased(step, "")
        if not _is_temporal(self.kind) or (zones := _zones_if_rising(binder, step)) is None:
            return None
        sample = _with_argument(step, expression(binder, f"'2000-01-01'::{self.kind}"))
        if (bound := binder.bind(syntax.select([sample]))) is None:
            return None
        kind = str(bound.types[0])
        is_text = (self.kind, kind) == ("DATE", "VARCHAR")
        if step["class"] == "CAST" and not (_is_temporal(kind) or is_text):
            return None
        if kind not in ("VARCHAR", "BIGINT") and not _is_temporal(kind):
            return None
        if binder.timezone and _ZONED in (self.kind, kind):
            zones.append(binder.timezone)
        return Rising((*self.steps, step), kind, (*self.zones, *zones))


@dataclass(frozen=True)
class TimePeriod:
    """A result's column that is a rising function of the time of each table behind it."""

    column: int
    functions: Mapping[str, Rising]
    sources: Mapping[str, TableSource]
    binder: Binder

    def edges(self, table: str, spans: Sequence[Span]) -> list[tuple[Edge, Edge] | None]:
        function, time = self.functions[table], self._time(table)
        usual = sorted({span for span in spans if span[0] in _USUAL and span[1] in _USUAL})
        ticks, found = TICKS_A_SECOND[time.type.unit], {}
        try:
            slack = self._slack(function, sorted({second for span in usual for second in span}))
            firsts = [(first - slack[first]) * ticks for first, _ in usual]
            lasts = [(last + slack[last] + 1) * ticks - 1 for _, last in usual]
            values = self._values(function, pa.array(firsts + lasts, time.type))
        except duckdb.Error:
            return [None] * len(spans)
        if not values.null_count:
            pairs = zip(comparable(values), firsts + lasts, strict=True)
            edges = [Edge(value, table, at) for value, at in pairs]
            found = {span: (edges[at], edges[at + len(usual)]) for at, span in enumerate(usual)}
        return list(map(found.get, spans))

    def constant(self, edge: Edge) -> Node:
        """Spell the value at an edge."""
        time = self._time(edge.table)
        ticks = TICKS_A_SECOND[time.type.unit]
        seconds, rest = divmod(edge.ticks, ticks)
        text = f"{datetime(1970, 1, 1) + timedelta(seconds=seconds)}.{str(ticks + rest)[1:]}"
        text += "+00" if time.type.tz else ""
        kind = time_of(self.binder, self.sources[edge.table])
        assert kind is not None
        return self.functions[edge.table].of(expression(self.binder, f"'{text}'::{kind.kind}"))

    def _time(self, table: str) -> pa.Field:
        return self.sources[table].schema.field(self.sources[table].time)

    def _slack(self, function: Rising, seconds: Sequence[int]) -> dict[int, int]:
        """Return how far to go beyond each second. No zone has moved its clocks by over a day."""
        slack, reach = dict.fromkeys(seconds, 0), (len(function.steps) + 1) * _DAY
        for zone in function.zones if seconds else ():
            before, now, after = (
                f"epoch(timezone({literal(zone)}, to_timestamp(s + {shift}))) - {shift}"
                for shift in (-reach, 0, reach)
            )
            rows = f"(SELECT unnest({list(seconds)}::BIGINT[]) AS s)"
            query = f"SELECT s FROM {rows} WHERE {before} <> {now} OR {now} <> {after}"
            for (second,) in run(self.binder.connection, query):
                slack[second] += _DAY
        return slack

    def _values(self, function: Rising, times: pa.Array) -> pa.Array:
        rows = pa.table({"place": pa.array(range(len(times)), pa.int64()), "time": times})
        self.binder.connection.register(_TIMES, ArrowStream.of(rows))
        items = [syntax.column("place"), function.of(syntax.column("time"))]
        sql = self.binder.sql(syntax.select(items, syntax.table(_TIMES)))
        found = plain(sql.on(self.binder.connection)).to_arrow_table()
        values = found.rename_columns(["place", "value"]).sort_by("place")["value"]
        return cast(values, stored_type(values.type)).combine_chunks()


def time_of(binder: Binder, source: TableSource) -> Rising | None:
    """Return a table's time itself, or None if it has none that DuckDB reads exactly."""
    kind = source.schema.field(source.time).type if source.time else pa.null()
    if not pa.types.is_timestamp(kind) or (kind.tz and kind.unit == "ns"):
        return None
    item = expression(binder, quoted(str(source.time)))
    bound = binder.bind(syntax.select([item], syntax.table(source.name)))
    return Rising((), str(bound.types[0])) if bound else None


def varying_argument(node: Node) -> Node | None:
    """Return the one argument of a cast or a plain call that is not constant, or None."""
    if node["class"] == "CAST":
        return None if node["try_cast"] else node["child"]
    if node["class"] != "FUNCTION" or len(node["qualified_name"]["path"]) > 1:
        return None
    varying = [each for each in syntax.arguments(node) if not is_constant(each)]
    is_named = any(argument["name"] for argument in node["arguments"])
    return varying[0] if len(varying) == 1 and not is_named else None


def expression(binder: Binder, text: str) -> Node:
    found: Node = syntax.parse(binder.connection, f"SELECT {text}")[0]["select_list"][0]
    return found


def _with_argument(step: Node, argument: Node) -> Node:
    found: Node = syntax.rewritten(step, lambda node: argument if node == _ARGUMENT else None)
    return found


def _is_temporal(kind: str) -> bool:
    return bool(re.fullmatch(r"DATE|TIMESTAMP(_S|_MS|_NS| WITH TIME ZONE)?", kind))


def _zones_if_rising(binder: Binder, step: Node) -> list[str] | None:
    """Return the zones that a step names, or None unless it rises with its argument."""
    if step["class"] == "CAST":
        return []
    name, given = fold(step["function_name"]), syntax.arguments(step)
    place = given.index(_ARGUMENT)
    others = given[:place] + given[place + 1 :]
    if name in _RISING and not others:
        return []
    if len(others) == 1 and (name == "+" or (name, place) == ("-", 0)):
        return [] if _is_short_interval(binder, others[0]) else None
    if place == 1 and len(others) == 1 and name in ("date_trunc", "datetrunc", "time_bucket"):
        return []
    last = binder.constants(others[-1:]) if others else None
    if last is None or not isinstance(text := last[0], str):
        return None
    if (name, place, len(others)) in (("timezone", 1, 1), ("time_bucket", 1, 2)):
        return [text]
    if name in ("date_part", "datepart") and place == 1:
        return [] if fold(text) in _RISING else None
    return [] if name == "strftime" and _SORTED_FORMAT.fullmatch(text) else None


def _is_short_interval(binder: Binder, node: Node) -> bool:
    """Return whether a constant is a day at most. Adding months changes the order of times."""
    interval = syntax.cast(node, "INTERVAL")
    found = binder.constants([syntax.call(part, interval) for part in ("year", "month", "epoch")])
    return found is not None and found[:2] == (0, 0) and abs(found[2]) <= _DAY
