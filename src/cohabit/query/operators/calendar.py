"""Calendar days, weeks and months in a time zone, for kernels. Times with no zone are UTC."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s
from cohabit.common.units import TICKS_A_SECOND

PERIODS = ("day", "week", "month")

_DAY = 86_400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPAN = 256 * _DAY
"""The length of a span: the seconds for which a zone's changes are found at a time."""
_SPANS = range(-2_800, 11_450)
"""The numbers of the spans within the years that Python knows."""
_FEW_SPANS = 16
_MAX = 2**63 - 1


@dataclass(frozen=True)
class Calendar:
    """Numbers the periods from the one that has 1 January 1970. Weeks begin on Monday."""

    zone: tzinfo
    period: str = "day"
    is_of_dates: bool = False
    """Whether the times stand for dates, which are the same day in every zone."""

    def table(self, times: list[pa.Array]) -> Int64s:
        """Build the lookup table that `period_at` needs for these times.

        It has the kind of period, the ticks in a second and the count of offsets, and then for each
        offset the second from which it holds, and the offset itself.
        """
        ticks = TICKS_A_SECOND[times[0].type.unit]
        zone = UTC if self.is_of_dates else self.zone
        spans = [] if isinstance(zone, timezone) else _spans(times, ticks)
        offsets = [(-_MAX, _offset(zone, spans[0] * _SPAN if spans else 0))]
        for change in (change for span in spans for change in _changes(zone, span)):
            if change[1] != offsets[-1][1]:
                offsets.append(change)
        return np.append([PERIODS.index(self.period), ticks, len(offsets)], offsets)

    def now(self) -> int:
        days = (datetime.now(self.zone).date() - date(1970, 1, 1)).days
        return _period_of_day(days, PERIODS.index(self.period))

    def first_days(self, periods: Int64s) -> Int32s:
        days = 7 * periods - 3 if self.period == "week" else periods
        if self.period == "month":
            days = periods.astype("datetime64[M]").astype("datetime64[D]")
        return days.astype(np.int32)

    def first_dates(self, periods: Int64s) -> pa.Array:
        """Return the periods' first days as dates, in a dictionary if they are close together."""
        if not len(periods) or (last := periods.max()) - (first := periods.min()) > len(periods):
            return arrays.arrow(self.first_days(periods), pa.date32())
        dates = arrays.arrow(self.first_days(np.arange(first, last + 1)), pa.date32())
        indices = arrays.arrow(np.subtract(periods, first, dtype=np.int32, casting="unsafe"))
        return pa.DictionaryArray.from_arrays(indices, dates, safe=False)


def ticks_of(table: Int64s) -> int:
    """Return the ticks in a second of the times that a calendar's table is for."""
    return int(table[1])


def period_at(table: Int64s, time: int) -> tuple[int, int]:
    """Return the number of a time's period, and a time up to which that period surely lasts."""
    ticks, low, high = table[1], 0, table[2]
    second = time // ticks
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if table[3 + 2 * middle] <= second else (low, middle)
    local = second + table[4 + 2 * low]
    day = local // _DAY
    seconds = (day + 1) * _DAY - local
    if high < table[2]:
        seconds = min(seconds, table[3 + 2 * high] - second)
    rest = seconds * ticks - (time - second * ticks) - 1
    return _period_of_day(day, table[0]), min(time, _MAX - rest) + rest


def _period_of_day(day: int, period: int) -> int:
    if period == 0:
        return day
    if period == 1:
        return (day + 3) // 7
    # Counted from 1 March of the year 0, a leap day is its year's last, and 400 years repeat.
    era, rest = (day + 719_468) // 146_097, (day + 719_468) % 146_097
    year = (rest - rest // 1460 + rest // 36_524 - rest // 146_096) // 365
    month = (5 * (rest - (365 * year + year // 4 - year // 100)) + 2) // 153
    return (400 * era + year - 1970) * 12 + month + 2


def _spans(times: list[pa.Array], ticks: int) -> list[int]:
    """Return the spans that the times are in. A stray year 9999 adds one, and not thousands."""
    found: set[int] = set()
    for values in map(arrays.integers, times):
        first, last = (int(bound) // ticks // _SPAN for bound in (values.min(), values.max()))
        is_close = last - first < _FEW_SPANS
        found.update(range(first, last + 1) if is_close else np.unique(values // (ticks * _SPAN)))
    return sorted({min(max(int(span), _SPANS[0]), _SPANS[-1]) for span in found})


@lru_cache(1024)
def _changes(zone: tzinfo, span: int) -> list[tuple[int, int]]:
    """Return the zone's offsets in a span, each as (first second, offset), from its start on."""
    found = [(span * _SPAN, _offset(zone, span * _SPAN))]
    for end in range(span * _SPAN + _DAY, (span + 1) * _SPAN + 1, _DAY):
        if _offset(zone, end) != found[-1][1]:
            low, high = end - _DAY, end
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (
                    (middle, high) if _offset(zone, middle) == found[-1][1] else (low, middle)
                )
            found.append((high, _offset(zone, high)))
    return found


def _offset(zone: tzinfo, second: int) -> int:
    offset = (_EPOCH + timedelta(seconds=second)).astimezone(zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0
