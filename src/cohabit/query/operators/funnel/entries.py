"""Divides each key's tries by period and by breakdown value, and finds the best try of each part.

Such a part is an entry: the key is counted once for it. A try belongs to the entry of its first
step's event. So an entry is searched as a key is, but the starts of other entries count as none.
"""

from typing import NamedTuple

import numpy as np

from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.common.merging import is_beyond
from cohabit.common.pointers import address_of
from cohabit.common.words import int32s_at, int64s_at
from cohabit.query.operators.calendar import period_at
from cohabit.query.operators.funnel.kernel import (
    LIMIT,
    STEPS,
    Chains,
    KeyEvents,
    Search,
    is_unordered,
    longest_chain,
)
from cohabit.query.operators.timeline import CODE, CODE_BITS, Timeline, events_of

_STARTS, _PERIODS, _NEXT, _OTHERS, _BEFORE, _TIMES, _MARKS = range(7)
_HEADS, _GROUPS, _CALENDAR, _BY_GROUP = range(7, 11)
"""The places in the kernel's handle. An address of 0 means no groups, or no calendar."""
_MIN = -(2**63)
_EVENTS_AT_ONCE = 32
"""An entry's events are copied in so many at a time, as its search may end early."""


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
    line: Timeline, search: Search, calendar: Int64s | None, groups: Int32s | None, by_group: bool
) -> Entries:
    """Find the entries. `groups` has the number of the breakdown value at each first step's row."""
    heads = np.full(1 if groups is None else int(groups.max(initial=0)) + 1, -1)
    held = [*arrays.scratch(7 * (line.most_events + 1)).reshape(7, -1), heads, groups, calendar]
    addresses = [0 if each is None else address_of(each) for each in held]
    # Memory is taken only as it is written to.
    most = line.keys if calendar is None and not by_group else line.rows
    records, facts = arrays.scratch(most * (search.steps + 1)), arrays.scratch(4 * most + 1)
    handle = np.array([*addresses, by_group], np.int64)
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
    starts, periods, heads = (
        int64s_at(own[_STARTS]),
        int64s_at(own[_PERIODS]),
        int64s_at(own[_HEADS]),
    )
    found, mixed, before = 0, 0, 0
    for key in range(keys):
        events = events_of(line, key)
        count, low, is_mixed = _divide(events, own), 0, False
        while low < count:
            high = low + 1
            while high < count and periods[high] == periods[low]:
                high += 1
            is_mixed |= _link(events[1], own, low, high, before)
            is_whole = high - low == count and not (is_mixed and own[_BY_GROUP])
            for start in range(low, high if own[_BY_GROUP] else low + 1):
                mark, record = events[1][starts[start]], found * (search[STEPS] + 1)
                if own[_BY_GROUP] and heads[_group(own, mark)] != before + start:
                    continue
                if is_whole:
                    facts[found] = longest_chain(search, events, 0, 0, records, record)
                else:
                    facts[found] = _best_try(search, events, own, start, records, record)
                facts[most + found], facts[2 * most + found] = key, periods[low]
                facts[3 * most + found], found = mark >> CODE_BITS, found + 1
            low = high
        mixed, before = mixed + is_mixed, before + count
    facts[4 * most] = mixed
    return found


def _divide(events: KeyEvents, own: Int64s) -> int:
    """List a key's starts in the order of their periods, and the events that do more than start.

    `_BEFORE` gets the number of the latter before each event. Return the number of starts.
    """
    starts, periods = int64s_at(own[_STARTS]), int64s_at(own[_PERIODS])
    others, before = int64s_at(own[_OTHERS]), int64s_at(own[_BEFORE])
    (times, marks, stop), count, other = events, 0, 0
    period, until, is_sorted = 0, _MIN, True
    for event in range(stop):
        if own[_CALENDAR] and (times[event] > until or not event):
            period, until = period_at(int64s_at(own[_CALENDAR]), times[event])
            is_sorted &= count == 0 or periods[count - 1] <= period
        # A branch would often be mispredicted, so what is not wanted is written over.
        starts[count], periods[count], others[other], before[event] = event, period, event, other
        count, other = count + (marks[event] & 1), other + (marks[event] & CODE != 1)
    others[other] = stop
    # Clocks that are put back across midnight return to an earlier day.
    for start in range(0 if is_sorted else count):
        at = start
        while at and periods[at - 1] > periods[at]:
            starts[at - 1], starts[at] = starts[at], starts[at - 1]
            periods[at - 1], periods[at] = periods[at], periods[at - 1]
            at -= 1
    return count


def _link(marks: Int64s, own: Int64s, low: int, high: int, before: int) -> bool:
    """Link each start of a period to the next of its entry. Return whether their groups differ.

    `_HEADS` gets each group's first start, counted through all keys, so it needs no clearing.
    """
    starts, nexts, heads = int64s_at(own[_STARTS]), int64s_at(own[_NEXT]), int64s_at(own[_HEADS])
    first, is_mixed = _group(own, marks[starts[low]]), False
    for start in range(high - 1, low - 1, -1):
        group = _group(own, marks[starts[start]])
        is_mixed |= group != first
        if own[_BY_GROUP]:
            nexts[start] = heads[group] - before if heads[group] >= before + low else -1
            heads[group] = before + start
        else:
            nexts[start] = start + 1 if start + 1 < high else -1
    return is_mixed


def _group(own: Int64s, mark: int) -> int:
    return int(int32s_at(own[_GROUPS])[mark >> CODE_BITS]) if own[_GROUPS] else 0


def _best_try(
    search: Int64s, events: KeyEvents, own: Int64s, start: int, records: Int64s, record: int
) -> int:
    """Search the entry that begins at `start`, over its starts and the events in their reach."""
    starts, nexts, others = int64s_at(own[_STARTS]), int64s_at(own[_NEXT]), int64s_at(own[_OTHERS])
    own_times, own_marks = int64s_at(own[_TIMES]), int64s_at(own[_MARKS])
    (times, marks, stop), limit = events, search[LIMIT]
    other, last = int64s_at(own[_BEFORE])[starts[start]], times[starts[start]]
    while other and (
        times[others[other - 1]] == last
        or (is_unordered(search) and not is_beyond(times[others[other - 1]], last, limit))
    ):
        other -= 1
    if others[other] == stop or (
        nexts[start] < 0
        and times[others[other]] > last
        and is_beyond(last, times[others[other]], limit)
    ):
        records[record], records[record + 1] = marks[starts[start]], last
        return 1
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
            start, last = nexts[start], times[event]
    return longest
