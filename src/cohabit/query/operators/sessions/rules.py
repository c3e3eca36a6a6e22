"""Sessions that end for other reasons than a pause. Each event has to be looked at, in order."""

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.column_types import is_text
from cohabit.common.compiled import Int32s, Int64s, Mask, kernel
from cohabit.common.merging import as_limit, is_beyond
from cohabit.common.units import parse_nanoseconds
from cohabit.common.zones import zone_named
from cohabit.errors import UsageError
from cohabit.query.operators.calendar import Calendar, period_at
from cohabit.query.operators.options import in_ticks, plain_column
from cohabit.query.operators.segments import Segments
from cohabit.query.operators.sessions.kernel import Sessions
from cohabit.query.operators.timeline import CODE_BITS, Timeline, events_of, flags, numbered
from cohabit.query.plan.steps import CUT_BY_EMPTY_TEXT

if TYPE_CHECKING:
    from collections.abc import Mapping

    from cohabit.query.sql.trees.expressions import Projection
    from cohabit.query.sql.trees.filters import Filter

RULES = ("max_length", "split_days", "split_on", "start_when", "end_when")

_STARTS, _ENDS, _EVENT = 1, 2, 4
_NUMBER, _START, _LAST, _DAY, _VALUE, _HAS_ENDED = range(6)


@dataclass(frozen=True)
class SessionRules:
    """The rules that end a session, other than a pause.

    Each looks only at the events of the session so far, so a pause always starts afresh.
    """

    longest: int | None
    """The longest that a session may last, in nanoseconds."""
    calendar: Calendar | None
    split_on: "str | Projection | None"
    """A column's name, or an expression."""
    conditions: "list[tuple[Filter, int]]"

    @classmethod
    def checked(cls, available: pa.Schema, options: "Mapping[str, Any]") -> Self:
        longest, zone, column, starts, ends = map(options.__getitem__, RULES)
        conditions = []
        for option, given, bit in (("--start-when", starts, _STARTS), ("--end-when", ends, _ENDS)):
            if given is not None:
                from cohabit.query.sql.trees import filters

                conditions.append((filters.Filter.deliberate(option, given, available), bit))
        return cls(
            None if longest is None else parse_nanoseconds(longest, "--max-length"),
            None if zone is None else Calendar(zone_named("--split-days", zone)),
            None if column is None else _split_on(column, available),
            conditions,
        )

    @property
    def columns(self) -> list[str]:
        named = [name for condition, _ in self.conditions for name in condition.columns]
        if isinstance(self.split_on, str):
            return [*named, self.split_on]
        return named if self.split_on is None else [*named, *self.split_on.inputs.names]


def _split_on(given: object, available: pa.Schema) -> "str | Projection":
    if not isinstance(given, str) or given.isidentifier() or names.find(given, available.names):
        return plain_column("--split-on", given, available)
    from cohabit.query.sql.trees import expressions

    projection = expressions.Projection.checked(given, available, "--split-on")
    if len(projection.schema) > 1:
        raise UsageError("--split-on takes one expression", "join several with concat_ws")
    plain_column("--split-on", projection.schema.names[0], projection.schema)
    return projection


def _values(split_on: "str | Projection", part: pa.RecordBatch) -> pa.Array:
    if isinstance(split_on, str):
        return part[split_on]
    return arrays.contiguous(split_on.of(arrays.by_rows(pa.Table.from_batches([part])))[0])


class RuleCutter:
    """Cuts sessions by rules, from some keys' events or from one key's in several stretches."""

    def __init__(self, rules: SessionRules, gap: int, counts: Counter[str]) -> None:
        self._rules, self._gap, self._counts = rules, gap, counts
        self._state = np.zeros(6, np.int64)
        self._value: list[pa.Array] = []
        """The last session's value of `split_on`, if it has one."""

    def __call__(self, parts: list[pa.RecordBatch], time: str, by_key: Segments) -> Sessions:
        rules, times, state = self._rules, [part[time] for part in parts], self._state
        line = Timeline.of(times, flags(rules.conditions, parts, _EVENT), by_key)
        calendar = rules.calendar.table(times) if rules.calendar else np.zeros(2, np.int64)
        values, codes = pa.nulls(0), np.empty(0, np.int32)
        if rules.split_on is not None:
            own = (_values(rules.split_on, part) for part in parts)
            values, coded = numbered([*own, *self._value], 0)
            codes = np.concatenate([each.by_row() for each in coded])
            state[_VALUE] = codes[-1] if self._value else 0
        longest = rules.longest and in_ticks(rules.longest, times[0].type)
        key, number, start, end, count = columns = arrays.scratch(5 * line.rows).reshape(5, -1)
        order = arrays.scratch(line.rows)
        # fmt: off
        sessions = _cut_by_rules(
            line.handle, line.keys, as_limit(self._gap), as_limit(longest), calendar,
            codes, len(codes), state, key, number, start, end, count, order,
        )
        # fmt: on
        self._value = [values.slice(state[_VALUE] - 1, 1)] if state[_VALUE] else []
        key, number, start, end, count = columns[:, :sessions].copy()
        found = Sessions(key, number, start, end, count, order)
        if isinstance(rules.split_on, str) and is_text(values.type):
            empty = pc.index(values, "").as_py() + 1
            if empty and self._is_cut_at(found, codes == empty):
                self._counts[CUT_BY_EMPTY_TEXT + rules.split_on] += 1
        return found

    def _is_cut_at(self, found: Sessions, is_marked: Mask) -> bool:
        """Tell whether a marked event begins a session without a pause before it."""
        firsts = found.order.take(np.cumsum(found.count)[:-1])
        follows = (found.start[1:] - found.end[:-1] <= self._gap) & (found.number[1:] > 1)
        return bool((follows & is_marked.take(firsts)).any())


@kernel
def _cut_by_rules(
    line: Int64s,
    keys: int,
    gap: int,
    longest: int,
    calendar: Int64s,
    values: Int32s,
    has_values: int,
    state: Int64s,
    key_of: Int64s,
    numbers: Int64s,
    start: Int64s,
    end: Int64s,
    count: Int64s,
    order: Int64s,
) -> int:
    """Cut each key's events into sessions, and return the number of sessions.

    The first key goes on from `state`. A null value keeps that of its session.
    """
    found, number, first, last = -1, state[_NUMBER], state[_START], state[_LAST]
    day, value, has_ended = state[_DAY], state[_VALUE], state[_HAS_ENDED]
    ordered = 0
    for key in range(keys):
        number, today, until = number if key == 0 else 0, 0, 0
        times, marks, stop = events_of(line, key)
        for at in range(stop):
            time, mark = times[at], marks[at]
            order[ordered], ordered = mark >> CODE_BITS, ordered + 1
            if calendar[1] and (at == 0 or time > until):
                today, until = period_at(calendar, time)
            own = values[mark >> CODE_BITS] if has_values else 0
            is_new = number == 0 or has_ended or mark & _STARTS or today != day
            is_new = is_new or is_beyond(last, time, gap) or is_beyond(first, time, longest)
            if is_new or (own and own != value):
                number, first, value = number + 1, time, own
            if at == 0 or number != numbers[found]:
                found += 1
                key_of[found], numbers[found], start[found], count[found] = key, number, time, 0
            end[found], count[found] = time, count[found] + 1
            last, day, has_ended = time, today, mark & _ENDS
    state[_NUMBER], state[_START], state[_LAST] = number, first, last
    state[_DAY], state[_VALUE], state[_HAS_ENDED] = day, value, has_ended
    return found + 1
