"""Finds each key's cohort, and the periods in which it is active. Neither needs a merge of runs."""

from typing import NamedTuple

import numpy as np

from cohabit.common import arrays
from cohabit.common.compiled import Int64s, kernel
from cohabit.query.operators.calendar import period_at
from cohabit.query.operators.timeline import (
    Timeline,
    buffers_of,
    code_at,
    segment_at,
    segments_of,
    sort,
)

FIRST, THEN = 1, 2
NO_ROW = -1

_MIN = -(2**63)


class Activity(NamedTuple):
    """Each key's cohort, and the periods in which it is active."""

    first_rows: Int64s
    """The row of each key's earliest event that meets the first condition, or `NO_ROW`."""
    cohorts: Int64s
    bounds: Int64s
    periods: Int64s
    """The active periods in ascending order. A key's go from its entry in `bounds` to the next."""


def activity(line: Timeline, calendar: Int64s) -> Activity:
    rows, cohorts = np.empty((2, line.keys), np.int64)
    bounds, periods = np.zeros(line.keys + 1, np.int64), arrays.scratch(line.rows + 1)
    _activity(line.handle, line.keys, calendar, rows, cohorts, bounds, periods)
    return Activity(rows, cohorts, bounds, periods[: bounds[-1]])


def cells_of(found: Activity, keys: Int64s, firsts: Int64s) -> Int64s:
    """Return the cells in which `keys` are counted.

    Those are each key's entry in `firsts`, and that + 1 + n if it is active n periods after its
    cohort.
    """
    cells = arrays.scratch(len(keys) + len(found.periods))
    return cells[: _cells(keys, firsts, len(keys), *found[1:], cells)]


def period_of(time: int, calendar: Int64s) -> int:
    return _period_of(calendar, time)


@kernel
def _activity(
    line: Int64s,
    keys: int,
    calendar: Int64s,
    first_rows: Int64s,
    cohorts: Int64s,
    bounds: Int64s,
    periods: Int64s,
) -> int:
    found, total = buffers_of(line)[0], 0
    for key in range(keys):
        (low, high), count, first_row, first_time = segments_of(line, key), 0, NO_ROW, 0
        is_sorted = True
        for index in range(low, high):
            times, numbers, meanings, start, stop = segment_at(line, index)
            row = start
            while row < stop and (first_row == NO_ROW or times[row] < first_time):
                if code_at(numbers, meanings, row) & FIRST:
                    first_row, first_time = row, times[row]
                row += 1
            row = start
            while row < stop:
                if not code_at(numbers, meanings, row) & THEN:
                    row += 1
                    continue
                found[count], until = period_at(calendar, times[row])
                is_sorted &= count == 0 or found[count - 1] <= found[count]
                count += 1
                while row < stop and times[row] <= until:
                    row += 1
        if not is_sorted:
            sort(line, count)
        last = _MIN
        for at in range(count):
            periods[total], total, last = found[at], total + (found[at] != last), found[at]
        first_rows[key], cohorts[key] = first_row, period_at(calendar, first_time)[0]
        bounds[key + 1] = total
    return 0


@kernel
def _cells(
    keys: Int64s,
    firsts: Int64s,
    count: int,
    cohorts: Int64s,
    bounds: Int64s,
    periods: Int64s,
    cells: Int64s,
) -> int:
    total = 0
    for index in range(count):
        key, first = keys[index], firsts[index]
        cells[total], total = first, total + 1
        for at in range(bounds[key], bounds[key + 1]):
            cells[total] = first + 1 + periods[at] - cohorts[key]
            total += periods[at] >= cohorts[key]
    return total


@kernel
def _period_of(calendar: Int64s, time: int) -> int:
    return period_at(calendar, time)[0]
