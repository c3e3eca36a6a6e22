"""CoHadoop's sessionization (section 4): merge a key's sorted runs, and cut them at the gaps.

The k runs of a key are merged in pairs, which takes log k passes and no branch that depends on
the data. Runs that follow one another in time, as daily batches do, need no pass at all.
"""

from dataclasses import dataclass

import numpy as np

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Int64s, kernel
from cohabit.query.segments import Segments

_FIELDS = 5
_SIGN = -(2**63)


@dataclass(frozen=True)
class Sessions:
    key: Int64s
    """A row of the segments' keys."""
    number: Int64s
    start: Int64s
    end: Int64s
    count: Int64s
    order: Int64s
    """The events' rows by session, then time, then run. Empty unless it was asked for."""


def merge_sessions(times: Int64s, segments: Segments, gap: int, *, with_order: bool) -> Sessions:
    """A gap of exactly `gap` stays within a session."""
    firsts = np.flatnonzero(segments.is_new_key)
    longest = int(np.add.reduceat(segments.stops - segments.starts, firsts).max())
    work = arrays.scratch(2 * longest)
    rows = arrays.scratch(2 * longest if with_order else 0)
    order = arrays.scratch(len(times) if with_order else 0)
    found = arrays.scratch(_FIELDS * len(times))
    count = _sessionize(
        times,
        segments.starts,
        segments.stops,
        np.append(segments.is_new_key, True).view(np.uint8),
        len(segments.starts),
        min(gap, 2**64 - 1) + _SIGN,
        work[:longest],
        work[longest:],
        rows[:longest],
        rows[longest:],
        arrays.scratch(len(segments.starts) + 2),
        found,
        order,
        with_order,
    )
    key, number, start, end, events = found[: _FIELDS * count].reshape(count, _FIELDS).T.copy()
    return Sessions(key, number, start, end, events, order)


def _merge_pair(
    times: Int64s,
    rows: Int64s,
    low: int,
    middle: int,
    high: int,
    to: Int64s,
    to_rows: Int64s,
    track: int,
) -> None:
    left, right, at = low, middle, low
    while left < middle and right < high:
        # On a tie the earlier run goes first, so that equal times always come in one order.
        takes_right = times[right] < times[left]
        to[at] = min(times[left], times[right])
        if track:
            to_rows[at] = rows[left + (right - left) * takes_right]
        left, right, at = left + 1 - takes_right, right + takes_right, at + 1
    rest = left if left < middle else right
    while at < high:
        to[at] = times[rest]
        if track:
            to_rows[at] = rows[rest]
        rest, at = rest + 1, at + 1


def _cut(merged: Int64s, events: int, signed_gap: int, key: int, found: Int64s, count: int) -> int:
    first, number = 0, 1
    for event in range(1, events + 1):
        # Flipping the sign bit compares as unsigned, so that no difference can overflow.
        if event == events or (merged[event] - merged[event - 1]) ^ _SIGN > signed_gap:
            at = _FIELDS * count
            found[at], found[at + 1], found[at + 4] = key, number, event - first
            found[at + 2], found[at + 3] = merged[first], merged[event - 1]
            first, number, count = event, number + 1, count + 1
    return count


@kernel
def _sessionize(
    times: Int64s,
    starts: Int64s,
    stops: Int64s,
    is_new_key: Bytes,
    segments: int,
    signed_gap: int,
    merged: Int64s,
    spare: Int64s,
    rows: Int64s,
    spare_rows: Int64s,
    bounds: Int64s,
    found: Int64s,
    order: Int64s,
    track: int,
) -> int:
    count, key, done, events, runs = 0, 0, 0, 0, 0
    for segment in range(segments):
        start, length = starts[segment], stops[segment] - starts[segment]
        if events == 0 or times[start] < merged[events - 1]:
            bounds[runs] = events
            runs += 1
        for step in range(length):
            merged[events + step] = times[start + step]
            if track:
                rows[events + step] = start + step
        events += length
        if not is_new_key[segment + 1]:
            continue
        while runs > 1:
            bounds[runs], bounds[runs + 1] = events, events
            runs = (runs + 1) // 2
            for pair in range(runs):
                low, middle, high = bounds[2 * pair], bounds[2 * pair + 1], bounds[2 * pair + 2]
                _merge_pair(merged, rows, low, middle, high, spare, spare_rows, track)
                bounds[pair] = low
            merged, spare, rows, spare_rows = spare, merged, spare_rows, rows
        count = _cut(merged, events, signed_gap, key, found, count)
        if track:
            for event in range(events):
                order[done + event] = rows[event]
        key, done, events, runs = key + 1, done + events, 0, 0
    return count
