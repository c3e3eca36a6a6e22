"""Divides each key's tries by period and by breakdown value, and finds the best try of each part.

Such a part is an entry: the key is counted once for it. A try belongs to the entry of its first
step's event. So an entry is searched as a key is, but the starts of other entries count as none.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.common.merging import is_beyond
from cohabit.common.pointers import address_of
from cohabit.common.words import int32s_at, int64s_at
from cohabit.query.operators.calendar import period_at, ticks_of
from cohabit.query.operators.funnel.kernel import (
    EXCLUDED,
    LIMIT,
    STATE,
    STEPS,
    Chains,
    KeyEvents,
    Search,
    extend,
    is_sequential,
    is_unordered,
    longest_chain,
)
from cohabit.query.operators.timeline import CODE, CODE_BITS, Timeline, events_of

_STARTS, _PERIODS, _NEXT, _OTHERS, _BEFORE, _TIMES, _MARKS = range(7)
_HEADS, _KNOWN, _GROUPS, _CALENDAR, _BY_GROUP, _SHIFT = range(7, 13)
"""The places in the kernel's handle. An address of 0 means no groups, or no calendar."""
_MIN = -(2**63)
_EVENTS_AT_ONCE = 32
"""An entry's events are copied in so many at a time, as its search may end early."""
_HOURS = 1 << 14
"""The number of hours for which the period is remembered, as finding it takes divisions."""
_HAS_TIES = -1

RowGroups = tuple[pa.Table, Int32s]
"""Breakdown values, and the number of one of them at each first step's row."""
_Entry = tuple[int, int]
"""An entry's first start, and the `high` of `_next_start`."""


class Entries(NamedTuple):
    """The entries of some keys, ordered by key and period."""

    chains: Chains
    keys: Int64s
    periods: Int64s
    earliest_rows: Int64s
    """The row of each entry's earliest first step."""
    mixed_keys: int
    """The number of keys with an entry whose first steps are in several groups."""


def entries_of(
    line: Timeline,
    search: Search,
    calendar: Int64s | None,
    groups: RowGroups | None,
    by_group: bool,
) -> Entries:
    """Find the entries, by period if there is a calendar, and by group if that is asked for."""
    heads, known = np.full(len(groups[0]) if groups else 1, -1), np.zeros((_HOURS, 3), np.int64)
    known[:, 0], buffers = 1, arrays.scratch(7 * (line.most_events + 1)).reshape(7, -1)
    held = [*buffers, heads, known, groups[1] if groups else None, calendar]
    addresses = [0 if each is None else address_of(each) for each in held]
    shift = 0 if calendar is None else (3600 * ticks_of(calendar)).bit_length() - 1
    # Memory is taken only as it is written to.
    most = line.keys if calendar is None and not by_group else line.rows
    records, facts = arrays.scratch(most * (search.steps + 1)), arrays.scratch(4 * most + 1)
    handle = np.array([*addresses, by_group, shift], np.int64)
    count = _entries(line.handle, line.keys, search.handle, handle, most, facts, records)
    lengths, keys, periods, rows = facts[:-1].reshape(4, most)[:, :count]
    chains = Chains(lengths, records.reshape(most, search.steps + 1)[:count])
    return Entries(chains, keys, periods, rows, int(facts[-1]))


@kernel
def _entries(
    line: Int64s, keys: int, search: Int64s, own: Int64s, most: int, facts: Int64s, records: Int64s
) -> int:
    """Write each entry's length, key, period and earliest row to the four parts of `facts`.

    Its last place gets the number of mixed keys. Return the number of entries.
    """
    starts, periods = int64s_at(own[_STARTS]), int64s_at(own[_PERIODS])
    heads, found, mixed, before = int64s_at(own[_HEADS]), 0, 0, 0
    for key in range(keys):
        events, width = events_of(line, key), search[STEPS] + 1
        earliest, is_mixed = _earliest_start(events, own) if own[_GROUPS] else (0, False)
        if not own[_CALENDAR] and not (is_mixed and own[_BY_GROUP]):
            facts[found] = longest_chain(search, events, 0, 0, records, found * width)
            facts[most + found], facts[3 * most + found] = key, earliest >> CODE_BITS
            found, mixed = found + (facts[found] > 0), mixed + is_mixed
            continue
        count, low, has_mixed = _divide(events, own), 0, False
        while low < count:
            high = low + 1
            while high < count and periods[high] == periods[low]:
                high += 1
            is_linked = is_mixed and _link(events[1], own, low, high, before)
            is_linked, has_mixed = is_linked and own[_BY_GROUP], has_mixed or is_linked
            for start in range(low, high if is_linked else low + 1):
                mark, entry = events[1][starts[start]], (start, -1 if is_linked else high)
                if is_linked and heads[_group(own, mark)] != before + start:
                    continue
                length = _plain_try(search, events, own, entry, records, found * width)
                if length == _HAS_TIES:
                    length = _best_try(search, events, own, entry, records, found * width)
                facts[found], facts[most + found], facts[2 * most + found] = (
                    length,
                    key,
                    periods[low],
                )
                facts[3 * most + found], found = mark >> CODE_BITS, found + 1
            low = high
        mixed, before = mixed + has_mixed, before + count
    facts[4 * most] = mixed
    return found


def _earliest_start(events: KeyEvents, own: Int64s) -> tuple[int, bool]:
    """Return the mark of a key's earliest start, and whether any other is in another group."""
    (_, marks, stop), groups, at, differs = events, int32s_at(own[_GROUPS]), 0, 0
    while at < stop and not marks[at] & 1:
        at += 1
    for event in range(at + 1, stop):
        differs |= marks[event] & (groups[marks[event] >> CODE_BITS] != _group(own, marks[at]))
    return marks[at] if at < stop else 0, differs != 0


def _divide(events: KeyEvents, own: Int64s) -> int:
    """List a key's starts in the order of their periods, and the events that do more than start.

    `_BEFORE` gets the number of the latter before each event. Return the number of starts.
    """
    starts, periods = int64s_at(own[_STARTS]), int64s_at(own[_PERIODS])
    others, before = int64s_at(own[_OTHERS]), int64s_at(own[_BEFORE])
    (times, marks, stop), count, other = events, 0, 0
    event, is_sorted = 0, True
    while event < stop:
        period, until = _period(own, times[event]) if own[_CALENDAR] else (0, ~_MIN)
        is_sorted &= count == 0 or periods[count - 1] <= period
        while event < stop and times[event] <= until:
            # A branch would often be mispredicted, so what is not wanted is written over.
            mark, starts[count], periods[count] = marks[event], event, period
            others[other], before[event] = event, other
            count, other, event = count + (mark & 1), other + (mark & CODE != 1), event + 1
    others[other] = stop
    # Clocks that are put back across midnight return to an earlier day.
    for start in range(0 if is_sorted else count):
        at = start
        while at and periods[at - 1] > periods[at]:
            starts[at - 1], starts[at] = starts[at], starts[at - 1]
            periods[at - 1], periods[at] = periods[at], periods[at - 1]
            at -= 1
    return count


def _period(own: Int64s, time: int) -> tuple[int, int]:
    """Return what `period_at` does. `_KNOWN` has a first and a last time, and their period."""
    known, at = int64s_at(own[_KNOWN]), 3 * (time >> own[_SHIFT] & _HOURS - 1)
    if not known[at] <= time <= known[at + 1]:
        known[at], (known[at + 2], known[at + 1]) = time, period_at(int64s_at(own[_CALENDAR]), time)
    return known[at + 2], known[at + 1]


def _link(marks: Int64s, own: Int64s, low: int, high: int, before: int) -> bool:
    """Link each start of a period to the next of its group. Return whether there are several.

    `_HEADS` gets each group's first start, counted through all keys, so it needs no clearing.
    """
    starts, nexts, heads = int64s_at(own[_STARTS]), int64s_at(own[_NEXT]), int64s_at(own[_HEADS])
    first, is_mixed = _group(own, marks[starts[low]]), False
    for start in range(high - 1, low - 1, -1):
        group = _group(own, marks[starts[start]])
        nexts[start] = heads[group] - before if heads[group] >= before + low else -1
        heads[group], is_mixed = before + start, is_mixed | (group != first)
    return is_mixed


def _group(own: Int64s, mark: int) -> int:
    return int(int32s_at(own[_GROUPS])[mark >> CODE_BITS])


def _next_start(own: Int64s, start: int, high: int) -> int:
    """Return the next start of an entry, or -1. Its starts are linked, or else those to `high`."""
    if high < 0:
        return int(int64s_at(own[_NEXT])[start])
    return start + 1 if start + 1 < high else -1


def _plain_try(
    search: Int64s, events: KeyEvents, own: Int64s, entry: _Entry, records: Int64s, record: int
) -> int:
    """Search an entry in the usual case: in sequence, and with no ties in time that count.

    That needs only the events that do more than start. Return `_HAS_TIES` in any other case.
    """
    starts, others = int64s_at(own[_STARTS]), int64s_at(own[_OTHERS])
    (times, marks, stop), (start, high), state = events, entry, int64s_at(search[STATE])
    first, steps, limit = starts[start], search[STEPS], search[LIMIT]
    if not is_sequential(search) or _is_tied(events, first):
        return _HAS_TIES
    records[record], records[record + 1] = marks[first], times[first]
    other = int64s_at(own[_BEFORE])[first] + (marks[first] & CODE != 1)
    following, longest, alive, floor = _next_start(own, start, high), 1, 0, 0
    while longest < steps and others[other] < stop:
        event, other = others[other], other + 1
        time, met = times[event], marks[event]
        while following >= 0 and starts[following] < event:
            start, following = following, _next_start(own, following, high)
        if following < 0 and is_beyond(times[starts[start]], time, limit):
            break
        if _is_tied(events, event):
            return _HAS_TIES
        state[steps + 1], state[steps + 2] = marks[starts[start]], times[starts[start]]
        growing = (alive | 2 * (starts[start] >= floor)) & met & (1 << steps) - 1
        # Longer chains go first, so that none grows twice by one event.
        length = longest + 1
        while growing:
            length -= 1
            chain, grown = length * (steps + 1), (length + 1) * (steps + 1)
            if growing >> length & 1 and not is_beyond(state[chain + 1], time, limit):
                if length == longest:
                    longest += 1
                    extend(state, chain, length, state[chain], time, longest, records, record)
                if not alive >> length + 1 & 1 or state[chain + 1] > state[grown + 1]:
                    extend(state, chain, length, state[chain], time, length + 1, state, grown)
                    alive |= 2 << length
            growing &= ~(1 << length)
        if met & EXCLUDED:
            alive, floor = 0, event
    return longest


def _is_tied(events: KeyEvents, event: int) -> bool:
    times, _, stop = events
    is_after = event > 0 and times[event - 1] == times[event]
    return bool(is_after or (event + 1 < stop and times[event + 1] == times[event]))


def _best_try(
    search: Int64s, events: KeyEvents, own: Int64s, entry: _Entry, records: Int64s, record: int
) -> int:
    """Search an entry as a key is, over a copy of its starts and of the events in their reach."""
    starts, others = int64s_at(own[_STARTS]), int64s_at(own[_OTHERS])
    own_times, own_marks = int64s_at(own[_TIMES]), int64s_at(own[_MARKS])
    (times, marks, stop), (start, high), limit = events, entry, search[LIMIT]
    other, last = int64s_at(own[_BEFORE])[starts[start]], times[starts[start]]
    while other and (
        times[others[other - 1]] == last
        or (is_unordered(search) and not is_beyond(times[others[other - 1]], last, limit))
    ):
        other -= 1
    longest, goes_on, count = 0, 0, 0
    while longest < search[STEPS]:
        next_start = starts[start] if start >= 0 else stop
        event = min(next_start, others[other])
        is_over = event == stop or (start < 0 and is_beyond(last, times[event], limit))
        if is_over or (count >= _EVENTS_AT_ONCE and times[event] != own_times[count - 1]):
            copied = (own_times, own_marks, count)
            longest = longest_chain(search, copied, goes_on, longest, records, record)
            goes_on, count = 1, 0
            if is_over:
                break
        own_times[count], own_marks[count] = times[event], marks[event] & ~1 | (event == next_start)
        count, other = count + 1, other + (others[other] == event)
        if event == next_start:
            start, last = _next_start(own, start, high), times[event]
    return longest
