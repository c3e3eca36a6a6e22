"""Finds each key's longest chain: distinct events that meet the first steps, within a window.

Of the longest chains it keeps the one that ends first, and of those the one that starts last.
Events at one time count in any order, so they are matched with steps as a bipartite graph.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cohabit.common.compiled import Int64s, kernel
from cohabit.common.merging import as_limit, is_beyond
from cohabit.common.pointers import address_of
from cohabit.common.words import int64s_at, lowest_one
from cohabit.query.operators.timeline import CODE, CODE_BITS, Timeline, events_of

MOST_STEPS = 24
"""Bit i of an event's code says that it meets step i + 1."""
EXCLUDED = 1 << MOST_STEPS
OTHER = EXCLUDED << 1
"""A bit that keeps the events that meet no step, for a strict order."""

ORDERS = ("sequential", "strict", "any")

_MIN = -(2**63)
_SEQUENTIAL, _STRICT, _ANY = range(3)
STEPS, LIMIT, _ORDER, STATE, _WORK, _RECENT_TIMES, _RECENT_MARKS = range(7)
"""The places in a search's handle."""

KeyEvents = tuple[Int64s, Int64s, int]
"""Some times, their marks and their count, as `events_of` gives them."""


class Chains(NamedTuple):
    """The longest chain of each key, or of each entry."""

    lengths: Int64s
    records: Int64s
    """A row for each: the mark of its first step's event, and then the time of each step."""

    @property
    def first_rows(self) -> Int64s:
        return self.records[:, 0] >> CODE_BITS

    def at(self, rows: Int64s) -> "Chains":
        return Chains(self.lengths.take(rows), self.records.take(rows, axis=0))

    def times(self, step: int) -> Int64s:
        return self.records[:, step + 1]


class Search:
    """The rules of a funnel, and the state of a search, which a kernel gets as `handle`."""

    def __init__(self, steps: int, order: str, within: int | None) -> None:
        self.steps = steps
        sizes = (steps + 1) ** 2, 3 * steps, 2 * steps * steps, 2 * steps * steps
        self._held = [np.zeros(size, np.int64) for size in sizes]
        rules = [steps, as_limit(within), ORDERS.index(order)]
        self.handle = np.array([*rules, *map(address_of, self._held)], np.int64)

    def of_keys(self, line: Timeline) -> Chains:
        return self.of_stretches([line], line.keys)

    def of_stretches(self, lines: Iterable[Timeline], keys: int = 1) -> Chains:
        """Search one key's timelines, one after another. No instant may span two of them."""
        chains = Chains(np.zeros(keys, np.int64), np.zeros((keys, self.steps + 1), np.int64))
        for number, line in enumerate(lines):
            _search(line.handle, line.keys, self.handle, number > 0, *chains)
        return chains


@kernel
def _search(
    line: Int64s, keys: int, search: Int64s, goes_on: int, lengths: Int64s, records: Int64s
) -> int:
    for key in range(keys):
        events, record = events_of(line, key), key * (search[STEPS] + 1)
        lengths[key] = longest_chain(search, events, goes_on, lengths[key], records, record)
    return 0


def longest_chain(
    search: Int64s, events: KeyEvents, goes_on: int, longest: int, records: Int64s, record: int
) -> int:
    """Search some events for a chain that beats the one of `longest` steps at `record`."""
    if is_unordered(search):
        return _in_any_order(search, events, goes_on, longest, records, record)
    return _in_order(search, events, goes_on, longest, records, record)


def is_sequential(search: Int64s) -> bool:
    return bool(search[_ORDER] == _SEQUENTIAL)


def is_unordered(search: Int64s) -> bool:
    return bool(search[_ORDER] == _ANY)


def _in_order(
    search: Int64s, events: KeyEvents, goes_on: int, longest: int, records: Int64s, record: int
) -> int:
    """Find the longest chain with the steps in order, and return its length.

    Of the chains of one length that can still grow, only that with the last start matters. Row n of
    `state` is that chain for the length n, and bit n of `alive` says that there is one.
    """
    steps, limit, is_strict = search[STEPS], search[LIMIT], search[_ORDER] == _STRICT
    state, work, width = int64s_at(search[STATE]), int64s_at(search[_WORK]), steps + 1
    (times, marks, stop), at, alive = events, 0, state[0] if goes_on else 1
    while at < stop and longest < steps:
        if longest and not is_strict:
            at = _last_start(times, marks, at, stop)
        time, met, end = times[at], marks[at], at + 1
        while end < stop and times[end] == time:
            met, end = met | marks[end], end + 1
        kept = 1 if is_strict or met & EXCLUDED else alive
        growing, before = alive & met & (1 << steps) - 1, longest
        if growing == 1 and end == at + 1 and longest:
            # By far the most common case: an event that only starts another chain.
            state[width], state[width + 1], kept, growing = met, time, kept | 2, 0
        length = longest + 1
        # Longer chains go first, so that none grows twice at one instant.
        while growing:
            length -= 1
            if not growing >> length & 1:
                continue
            growing, chain = growing ^ 1 << length, length * width
            start = state[chain + 1] if length else time
            if is_beyond(start, time, limit):
                kept &= ~(1 << length)
                continue
            new = length
            while new < steps and _serve(marks, at, end, 1, length, new, steps, work):
                new += 1
                first = state[chain] if length else marks[work[0]]
                if new > longest or (new == longest > before and start > records[record + 1]):
                    extend(state, chain, length, first, time, new, records, record)
                    longest = new
                is_cut = met & EXCLUDED or (is_strict and new - length < end - at)
                is_later = not kept >> new & 1 or start > state[new * width + 1]
                if is_later and not (length and is_cut):
                    extend(state, chain, length, first, time, new, state, new * width)
                    kept |= 1 << new
        alive, at = kept, end
    state[0] = alive
    return longest


def _last_start(times: Int64s, marks: Int64s, at: int, stop: int) -> int:
    """Skip the events that only start a chain, if another such follows at a later time."""
    first = at
    while at < stop and marks[at] & CODE == 1:
        at += 1
    at = max(first, at - 1)
    while at > first and times[at - 1] == times[at]:
        at -= 1
    return at


def extend(
    chains: Int64s, chain: int, length: int, first: int, time: int, new: int, to: Int64s, at: int
) -> None:
    to[at], step = first, 1
    while step <= new:
        to[at + step] = chains[chain + step] if step <= length else time
        step += 1


def _in_any_order(
    search: Int64s, events: KeyEvents, goes_on: int, longest: int, records: Int64s, record: int
) -> int:
    """Find the longest chain with the steps in any order, and return its length.

    A few recent events are kept, and after each instant they are tried for one step more. `state`
    has their count, the steps that they meet, and the time of the last excluded event.
    """
    steps, limit, (times, marks, stop), at = search[STEPS], search[LIMIT], events, 0
    state, work = int64s_at(search[STATE]), int64s_at(search[_WORK])
    recent_times, recent_marks = int64s_at(search[_RECENT_TIMES]), int64s_at(search[_RECENT_MARKS])
    count, met, floor = (state[0], state[1], state[2]) if goes_on else (0, 0, _MIN)
    while at < stop and longest < steps:
        time, now = times[at], 0
        while at < stop and times[at] == time:
            if count == 2 * steps * steps:
                count = _thin_out(recent_times, recent_marks, count, steps, work)
            recent_times[count], recent_marks[count] = time, marks[at]
            count, now, at = count + 1, now | marks[at], at + 1
        met, low = met | now, 0
        while longest < steps and now & (2 << longest) - 1 and lowest_one(~met) > longest:
            while recent_times[low] < floor or is_beyond(recent_times[low], time, limit):
                low += 1
            latest = low
            while _serves_all(recent_marks, latest, count, longest + 1, steps, work):
                records[record] = recent_marks[work[0]]
                for step in range(longest + 1):
                    records[record + step + 1] = recent_times[work[step]]
                latest += 1
            if latest == low:
                break
            longest += 1
        floor = time if now & EXCLUDED else floor
    state[0], state[1], state[2] = count, met, floor
    return longest


def _thin_out(times: Int64s, marks: Int64s, count: int, steps: int, seen: Int64s) -> int:
    """Keep the last n events of each of the n steps, as no more are needed. Return their count."""
    for step in range(steps):
        seen[step] = 0
    kept = count
    for at in range(count - 1, -1, -1):
        is_needed = False
        for step in range(steps):
            seen[step] += marks[at] >> step & 1
            is_needed = is_needed or (marks[at] >> step & 1 == 1 and seen[step] <= steps)
        if is_needed:
            kept -= 1
            times[kept], marks[kept] = times[at], marks[at]
    for at in range(count - kept):
        times[at], marks[at] = times[kept + at], marks[kept + at]
    return count - kept


def _serves_all(marks: Int64s, low: int, high: int, length: int, steps: int, work: Int64s) -> bool:
    step = 0
    while step < length and _serve(marks, high - 1, low - 1, -1, 0, step, steps, work):
        step += 1
    return step == length


def _serve(
    marks: Int64s, start: int, stop: int, way: int, first: int, step: int, steps: int, work: Int64s
) -> bool:
    """Find an event for `step`, though the steps from `first` on may have to take others.

    The three parts of `work` have each step's event, the step that wants that event, and the
    steps that are looking for one.
    """
    if stop == start + way:
        work[first] = start
        return step == first and marks[start] >> step & 1 == 1
    wanted_by, queue = steps, 2 * steps
    work[queue], taken, queued, asked = step, 0, 1, 0
    while taken < queued:
        seeker, taken, event = work[queue + taken], taken + 1, start
        while event != stop:
            if marks[event] >> seeker & 1:
                holder = first
                while holder < step and work[holder] != event:
                    holder += 1
                if holder == step:
                    while seeker != step:
                        work[seeker], event, seeker = event, work[seeker], work[wanted_by + seeker]
                    work[step] = event
                    return True
                if not asked >> holder & 1:
                    work[wanted_by + holder], work[queue + queued] = seeker, holder
                    queued, asked = queued + 1, asked | 1 << holder
            event += way
    return False
