"""Finds each key's cohort, and the periods from it on in which the key is active."""

from typing import NamedTuple

import numpy as np

from cohabit.common import arrays
from cohabit.common.compiled import Int64s, kernel
from cohabit.query.operators.calendar import period_at
from cohabit.query.operators.timeline import CODE_BITS, Timeline

FIRST, THEN = 1, 2


class Activity(NamedTuple):
    """Of the keys that have a cohort."""

    keys: Int64s
    first_rows: Int64s
    cohorts: Int64s
    counts: Int64s
    """Of each key's active periods."""
    periods: Int64s
    """Those of all keys, one key after another, each counted from its cohort."""


def activity(line: Timeline, calendar: Int64s) -> Activity:
    keys, rows, cohorts, counts = np.empty((4, len(line.starts)), np.int64)
    periods = arrays.scratch(len(line.times) + 1)
    found = _activity(*line.arguments, calendar, keys, rows, cohorts, counts, periods)
    counts = counts[:found]
    return Activity(keys[:found], rows[:found], cohorts[:found], counts, periods[: counts.sum()])


def periods_at(times: Int64s, calendar: Int64s) -> Int64s:
    """For times in ascending order."""
    periods = arrays.scratch(len(times))
    _periods(times, len(times), calendar, periods)
    return periods


@kernel
def _activity(
    times: Int64s,
    marks: Int64s,
    starts: Int64s,
    stops: Int64s,
    keys: int,
    calendar: Int64s,
    found_keys: Int64s,
    first_rows: Int64s,
    cohorts: Int64s,
    counts: Int64s,
    periods: Int64s,
) -> int:
    found, total = 0, 0
    for key in range(keys):
        at, stop = starts[key], stops[key]
        while at < stop and not marks[at] & FIRST:
            at += 1
        if at == stop:
            continue
        cohort, before = period_at(calendar, times[at])[0], total
        found_keys[found], first_rows[found], cohorts[found] = key, marks[at] >> CODE_BITS, cohort
        at, last, second_last = starts[key], -1, -1
        while at < stop:
            if not marks[at] & THEN:
                at += 1
                continue
            period, until = period_at(calendar, times[at])
            period -= cohort
            # A clock that goes back just after midnight returns to the day before.
            if period >= 0 and period != last and period != second_last:
                periods[total], total, last, second_last = period, total + 1, period, last
            while at < stop and times[at] <= until:
                at += 1
        counts[found], found = total - before, found + 1
    return found


@kernel
def _periods(times: Int64s, count: int, calendar: Int64s, periods: Int64s) -> int:
    period, until = 0, 0
    for at in range(count):
        if at == 0 or times[at] > until:
            period, until = period_at(calendar, times[at])
        periods[at] = period
    return 0
