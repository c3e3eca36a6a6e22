"""CoHadoop's sessionization (section 4): merge a key's sorted runs, and cut them at the gaps.

Each run is cut first, into visits: stretches with no long pause. They are far fewer than the
events, and a session is some visits that touch. The k runs of a key are merged in pairs, which
takes log k passes. Runs that follow one another in time, as daily batches do, need no pass at all.
Nor do dense ones, if the order of the visits is not wanted: see `_merge_by_slots`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int64s, kernel
from cohabit.common.merging import as_limit, is_beyond, merge_stretches
from cohabit.query.operators.segments import Segments, of_parts

_SIGN = -(2**63)
_SLOTS_A_VISIT = 4


class Visits(NamedTuple):
    """Some runs' visits, in order. A visit is neighbouring rows of a segment in one session."""

    start: Int64s
    end: Int64s
    bounds: Int64s
    """The first row of each visit, counted through the runs, and then the count of all rows."""
    of_segments: Int64s
    """Each segment's first visit, and the count of all."""


@dataclass(frozen=True)
class Sessions:
    """Sessions as columns, in the order of their keys and then of time."""

    key: Int64s
    """Each session's row in the segments' `keys`."""
    number: Int64s
    start: Int64s
    end: Int64s
    count: Int64s
    order: Int64s
    """The visits by session, then start, then run. Empty unless it was asked for."""


def single_events(times: Sequence[pa.Array], segments: Segments) -> Visits:
    """Make each event a visit of its own, so that the events' order can be found."""
    values = arrays.integers(pa.chunked_array(times))
    return Visits(values, values, np.arange(len(values) + 1), segments.bounds)


def visits_of(times: Sequence[pa.Array], segments: Segments, gap: int) -> Visits:
    start, end, bounds = arrays.scratch(3 * (int(segments.bounds[-1]) + 2)).reshape(3, -1)
    firsts, count, row = arrays.scratch(len(segments.bounds)), 0, 0
    for part, (own, rows) in zip(times, of_parts(segments.bounds, times), strict=True):
        # fmt: off
        count = _cut(
            arrays.integers(part), rows, len(rows) - 1, row, as_limit(gap),
            count, start, end, bounds, firsts[own],
        )
        # fmt: on
        row += len(part)
    bounds[count], firsts[-1] = row, count
    return Visits(start[:count], end[:count], bounds[: count + 1], firsts)


def merge_sessions(visits: Visits, segments: Segments, gap: int, *, with_order: bool) -> Sessions:
    """Merge each key's visits into sessions. A pause of exactly `gap` stays within one."""
    firsts, total = segments.key_bounds, len(visits.start)
    longest = segments.most_a_key(visits.of_segments)
    merged, spare, places, spare_places = arrays.scratch(4 * longest).reshape(4, -1)
    slots = arrays.scratch(0 if with_order else 3 * _SLOTS_A_VISIT * longest)
    stretches = arrays.scratch(longest + 2)
    order = arrays.scratch(total if with_order else 0)
    key, number, start, end, count = columns = [arrays.scratch(total + 1) for _ in range(5)]
    # fmt: off
    sessions = _sessionize(
        *visits, segments.order, firsts, len(firsts) - 1, as_limit(gap), with_order,
        merged, spare, places, spare_places, slots, stretches,
        key, number, start, end, count, order,
    )
    # fmt: on
    # A result should not hold on to much unused memory.
    is_loose = sessions < total * 0.75
    key, number, start, end, count = (
        c[:sessions].copy() if is_loose else c[:sessions] for c in columns
    )
    return Sessions(key, number, start, end, count, order)


class Membership(NamedTuple):
    """The session of each visit, and the first and last row of each session, for aggregates."""

    session_of_visit: Int64s
    first_row: Int64s
    last_row: Int64s


def membership(visits: Visits, found: Sessions) -> Membership:
    """Find each session's visits, and its first and last row. Ties go by the order of the runs."""
    first, last = arrays.scratch(2 * len(found.count)).reshape(2, -1)
    sessions = arrays.scratch(len(visits.start))
    _members(visits.end, visits.bounds, found.order, found.count, len(first), sessions, first, last)
    return Membership(sessions, first, last)


@kernel
def _cut(
    times: Int64s,
    segment_bounds: Int64s,
    segments: int,
    first_row: int,
    signed_gap: int,
    count: int,
    start: Int64s,
    end: Int64s,
    bounds: Int64s,
    firsts: Int64s,
) -> int:
    """Append the visits of one batch, and return their count so far."""
    before = count
    for segment in range(segments):
        row, stop = segment_bounds[segment], segment_bounds[segment + 1]
        firsts[segment], bounds[count], count = count, row, count + 1
        # A branch would often be mispredicted. So each row is written down as a visit's first,
        # and the next row overwrites that unless it is one.
        while (row := row + 1) < stop:
            bounds[count] = row
            count += is_beyond(times[row - 1], times[row], signed_gap)
    bounds[count] = segment_bounds[segments]
    for visit in range(before, count):
        start[visit], end[visit] = times[bounds[visit]], times[bounds[visit + 1] - 1]
        bounds[visit] += first_row
    return count


@kernel
def _sessionize(
    starts: Int64s,
    ends: Int64s,
    bounds: Int64s,
    of_segments: Int64s,
    segments: Int64s,
    first_segments: Int64s,
    keys: int,
    signed_gap: int,
    with_order: int,
    merged: Int64s,
    spare: Int64s,
    places: Int64s,
    spare_places: Int64s,
    slots: Int64s,
    stretches: Int64s,
    key_of: Int64s,
    number: Int64s,
    start: Int64s,
    end: Int64s,
    count: Int64s,
    order: Int64s,
) -> int:
    at, ordered = -1, 0
    for key in range(keys):
        visits, runs, earliest, latest = 0, 0, 2**63 - 1, _SIGN
        for index in range(first_segments[key], first_segments[key + 1]):
            visit, stop = of_segments[segments[index]], of_segments[segments[index] + 1]
            runs += visits == 0 or starts[visit] < merged[visits - 1]
            while visit < stop:
                # Slots are indexed by time, so this must hold even for rows that are out of order.
                earliest, latest = min(earliest, starts[visit]), max(latest, starts[visit])
                merged[visits], places[visits] = starts[visit], visit
                visits, visit = visits + 1, visit + 1
        shift = _slot_shift(signed_gap, latest - earliest, visits) if runs > 2 else -1
        if shift >= 0 and not with_order:
            last_slot, first = (latest - earliest) >> shift, at + 1
            _fill_slots(starts, ends, bounds, places, visits, earliest, shift, last_slot, slots)
            at = _merge_by_slots(slots, last_slot, signed_gap ^ _SIGN, start, end, count, first)
            for session in range(first, at + 1):
                key_of[session], number[session] = key, session - first + 1
            continue
        if runs > 1:
            merge_stretches(merged, spare, places, spare_places, stretches, 0, visits)
        before, last, index = at, 0, 0
        while index < visits:
            visit, time = places[index], merged[index]
            if index == 0 or (time > last and is_beyond(last, time, signed_gap)):
                at, last = at + 1, time
                key_of[at], number[at], start[at], count[at] = key, at - before, time, 0
            last = max(last, ends[visit])
            end[at], count[at] = last, count[at] + bounds[visit + 1] - bounds[visit]
            if with_order:
                order[ordered + index] = visit
            index += 1
        ordered += visits
    return at + 1


def _slot_shift(signed_gap: int, span: int, visits: int) -> int:
    """Return log2 of the longest slot within the gap, or -1 if the slots would be too many."""
    gap, shift = signed_gap ^ _SIGN, 0
    if gap < 0 or span < 0:
        return -1
    for step in (32, 16, 8, 4, 2, 1):
        shift += step * (gap >> (shift + step) > 0)
    return shift if span >> shift < _SLOTS_A_VISIT * visits else -1


def _fill_slots(
    starts: Int64s,
    ends: Int64s,
    bounds: Int64s,
    places: Int64s,
    visits: int,
    earliest: int,
    shift: int,
    last_slot: int,
    slots: Int64s,
) -> None:
    """Sum up the start, end and events of each slot's visits, which are all in one session."""
    for slot in range(0, 3 * last_slot + 3, 3):
        slots[slot], slots[slot + 1], slots[slot + 2] = 2**63 - 1, earliest, 0
    for index in range(visits):
        visit = places[index]
        slot = 3 * ((starts[visit] - earliest) >> shift)
        slots[slot] = min(slots[slot], starts[visit])
        slots[slot + 1] = max(slots[slot + 1], ends[visit])
        slots[slot + 2] += bounds[visit + 1] - bounds[visit]


def _merge_by_slots(
    slots: Int64s, last_slot: int, gap: int, start: Int64s, end: Int64s, count: Int64s, at: int
) -> int:
    """Join neighbouring slots into sessions, and return the place of the last session."""
    start[at], last, so_far = slots[0], slots[0], 0
    for slot in range(0, 3 * last_slot + 3, 3):
        # Without branches again: the next session's start is written whether it begins or not.
        is_new = (slots[slot + 2] > 0) & (slots[slot] > last) & (slots[slot] - last > gap)
        start[at + 1] = slots[slot]
        at += is_new
        last, so_far = max(last, slots[slot + 1]), so_far * (1 - is_new) + slots[slot + 2]
        end[at], count[at] = last, so_far
    return at


@kernel
def _members(
    ends: Int64s,
    bounds: Int64s,
    order: Int64s,
    count: Int64s,
    sessions: int,
    session_of_visit: Int64s,
    first_row: Int64s,
    last_row: Int64s,
) -> int:
    at = 0
    for session in range(sessions):
        events, last = 0, order[at]
        first_row[session] = bounds[last]
        while events < count[session]:
            visit, at = order[at], at + 1
            session_of_visit[visit], events = session, events + bounds[visit + 1] - bounds[visit]
            if ends[visit] > ends[last] or (ends[visit] == ends[last] and visit > last):
                last = visit
        last_row[session] = bounds[last + 1] - 1
    return 0
