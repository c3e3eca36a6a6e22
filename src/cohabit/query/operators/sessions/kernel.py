"""CoHadoop's sessionization (section 4): merge a key's sorted runs, and cut them at the gaps.

The k runs of a key are merged in pairs, which takes log k passes. Runs that follow one another
in time, as daily batches do, need no pass at all. Nor do dense ones, if only the sessions are
wanted and not the order of their events: see `_merge_by_slots`.
"""

from dataclasses import dataclass

import numpy as np

from cohabit.common import arrays
from cohabit.common.compiled import Int64s, kernel
from cohabit.query.operators.segments import Segments

_SIGN = -(2**63)
_SLOTS_AN_EVENT = 4


@dataclass(frozen=True)
class Sessions:
    """Sessions as columns, in the order of their keys and then of time."""

    key: Int64s
    """A row of the segments' keys."""
    number: Int64s
    start: Int64s
    end: Int64s
    count: Int64s
    order: Int64s
    """The events' rows by session, then time, then run. Empty unless it was asked for."""


def merge_sessions(times: Int64s, segments: Segments, gap: int, *, with_order: bool) -> Sessions:
    """A pause of exactly `gap` stays within a session."""
    firsts = np.append(np.flatnonzero(segments.is_new_key), len(segments.starts))
    longest = int(np.add.reduceat(segments.stops - segments.starts, firsts[:-1]).max())
    merged, spare, rows, spare_rows = arrays.scratch(4 * longest).reshape(4, -1)
    slots = arrays.scratch(0 if with_order else 3 * _SLOTS_AN_EVENT * longest)
    bounds = arrays.scratch(len(segments.starts) + 2)
    order = arrays.scratch(len(times) if with_order else 0)
    found = arrays.scratch(5 * (len(times) + 1)).reshape(5, -1)
    key, number, start, end, count = found
    # fmt: off
    sessions = _sessionize(
        times, segments.starts, segments.stops, firsts, len(firsts) - 1,
        min(gap, 2**64 - 1) + _SIGN, with_order,
        merged, spare, rows, spare_rows, slots, bounds,
        key, number, start, end, count, order,
    )
    # fmt: on
    kept = arrays.scratch(5 * sessions).reshape(5, -1)
    kept[:] = found[:, :sessions]
    return Sessions(kept[0], kept[1], kept[2], kept[3], kept[4], order)


@kernel
def _sessionize(
    times: Int64s,
    starts: Int64s,
    stops: Int64s,
    first_segments: Int64s,
    keys: int,
    signed_gap: int,
    with_order: int,
    merged: Int64s,
    spare: Int64s,
    rows: Int64s,
    spare_rows: Int64s,
    slots: Int64s,
    bounds: Int64s,
    key_of: Int64s,
    number: Int64s,
    start: Int64s,
    end: Int64s,
    count: Int64s,
    order: Int64s,
) -> int:
    sessions, ordered = 0, 0
    for key in range(keys):
        low, high = first_segments[key], first_segments[key + 1]
        first_session = sessions
        if not with_order:
            sessions = _merge_by_slots(
                times, starts, stops, low, high, signed_gap, slots, start, end, count, sessions
            )
        if sessions == first_session:
            events, runs = 0, 0
            for segment in range(low, high):
                if events == 0 or times[starts[segment]] < merged[events - 1]:
                    bounds[runs] = events
                    runs += 1
                for row in range(starts[segment], stops[segment]):
                    merged[events], rows[events] = times[row], row
                    events += 1
            while runs > 1:
                bounds[runs], bounds[runs + 1] = events, events
                runs = (runs + 1) // 2
                for pair in range(runs):
                    _merge_pair(merged, rows, bounds, 2 * pair, spare, spare_rows)
                    bounds[pair] = bounds[2 * pair]
                merged, spare, rows, spare_rows = spare, merged, spare_rows, rows
            sessions = _cut(merged, events, signed_gap, start, end, count, sessions)
            for event in range(events if with_order else 0):
                order[ordered + event] = rows[event]
            ordered += events
        for session in range(first_session, sessions):
            key_of[session], number[session] = key, session - first_session + 1
    return sessions


def _is_pause(before: int, after: int, signed_gap: int) -> bool:
    # Flipping the sign bit compares as unsigned, so that no difference can overflow.
    return (after - before) ^ _SIGN > signed_gap


def _merge_pair(
    times: Int64s, rows: Int64s, bounds: Int64s, run: int, to: Int64s, to_rows: Int64s
) -> None:
    left, middle, high = bounds[run], bounds[run + 1], bounds[run + 2]
    right, at = middle, left
    while left < middle and right < high:
        # On a tie the earlier run goes first, so that equal times always come in one order.
        # Arithmetic stands in for a branch, which would be mispredicted half of the time.
        takes_right = times[right] < times[left]
        to[at] = min(times[left], times[right])
        to_rows[at] = rows[left + (right - left) * takes_right]
        left, right, at = left + 1 - takes_right, right + takes_right, at + 1
    rest = left if left < middle else right
    while at < high:
        to[at], to_rows[at] = times[rest], rows[rest]
        rest, at = rest + 1, at + 1


def _cut(
    merged: Int64s, events: int, signed_gap: int, start: Int64s, end: Int64s, count: Int64s, at: int
) -> int:
    first = 0
    for event in range(1, events + 1):
        if event == events or _is_pause(merged[event - 1], merged[event], signed_gap):
            start[at], end[at], count[at] = merged[first], merged[event - 1], event - first
            first, at = event, at + 1
    return at


def _merge_by_slots(
    times: Int64s,
    starts: Int64s,
    stops: Int64s,
    low: int,
    high: int,
    signed_gap: int,
    slots: Int64s,
    start: Int64s,
    end: Int64s,
    count: Int64s,
    at: int,
) -> int:
    """Merge in one pass, or return `at` unchanged if that would not pay.

    Time is cut into slots no longer than the gap. A slot's events are then all in one session,
    so the slot needs only their first time, their last time and their count.
    """
    earliest, latest, events, overlaps = times[starts[low]], times[starts[low]], 0, False
    for segment in range(low, high):
        overlaps |= times[starts[segment]] < latest
        earliest = min(earliest, times[starts[segment]])
        latest = max(latest, times[stops[segment] - 1])
        events += stops[segment] - starts[segment]
    gap, shift = signed_gap ^ _SIGN, 0
    if not overlaps or gap < 0 or latest - earliest < 0:
        return at
    for step in (32, 16, 8, 4, 2, 1):
        shift += step * (gap >> (shift + step) > 0)
    last_slot = (latest - earliest) >> shift
    if last_slot >= _SLOTS_AN_EVENT * events:
        return at
    for slot in range(0, 3 * last_slot + 3, 3):
        slots[slot], slots[slot + 1], slots[slot + 2] = latest, earliest, 0
    for segment in range(low, high):
        for row in range(starts[segment], stops[segment]):
            time = times[row]
            slot = 3 * ((time - earliest) >> shift)
            slots[slot], slots[slot + 1] = min(slots[slot], time), max(slots[slot + 1], time)
            slots[slot + 2] += 1
    start[at], last, so_far = earliest, earliest, 0
    for slot in range(0, 3 * last_slot + 3, 3):
        # Without branches again: the next session's start is written whether it begins or not.
        is_new = (slots[slot + 2] > 0) & (slots[slot] - last > gap)
        start[at + 1] = slots[slot]
        at += is_new
        last, so_far = max(last, slots[slot + 1]), so_far * (1 - is_new) + slots[slot + 2]
        end[at], count[at] = last, so_far
    return at + 1
