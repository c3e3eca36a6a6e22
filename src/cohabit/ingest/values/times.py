"""Reads dates and times from text. Day-first and month-first are never guessed between."""

import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import cast_or_null, only
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.values import epochs, time_spellings
from cohabit.ingest.values.reading import COUNTS, HOURS, Parse, Reading, Rival
from cohabit.ingest.values.time_spellings import (
    COMPACT,
    COMPACT_DATE,
    COMPACT_HOUR,
    COMPACT_MILLISECONDS,
    DAY_FIRST,
    MONTH_FIRST,
    OTHER_DIGITS,
    SHORT_MONTHS,
    UNAMBIGUOUS,
)
from cohabit.ingest.values.zones import Zone

DATE = "a date"
WALL_TIME = "a time without a zone"
INSTANT = "a time with a zone"

_ORDERS = {"day-first": DAY_FIRST, "month-first": MONTH_FIRST}
_COMPACT = [COMPACT, COMPACT_DATE, COMPACT_MILLISECONDS]
_SAMPLED = 100
_PLAUSIBLE_SECONDS_AHEAD = 5 * 365 * 86_400
_WEB_MONTHS = np.array([f"/{name}/" for name in sorted(SHORT_MONTHS)], "S5")
_ISO_MONTHS = np.array([f"-{SHORT_MONTHS.index(n) + 1:02d}-" for n in sorted(SHORT_MONTHS)], "S4")
_MOST_SECONDS_IN_NANOSECONDS = 2**63 // 10**9 - 86_400


def readings(kinds: Sequence[str], options: ReadOptions, *, from_digits: bool) -> list[Reading]:
    """List the readings of times. With `from_digits`, even a number such as 20240131 is one."""
    zone = zone_of(options)
    given = options.time_format
    if given == epochs.SERIAL_DAYS:
        spelled = readings(kinds, replace(options, time_format=None), from_digits=False)
        serial = Reading(kinds[-1], partial(_serial_days, zone if INSTANT in kinds else None))
        return [*spelled, serial] if from_digits and list(kinds) != [DATE] else spelled
    unit = epochs.UNITS.get(given or "")
    always = [
        *UNAMBIGUOUS,
        *(_COMPACT if from_digits and unit is None else []),
    ]
    found = []
    for kind in kinds:
        parse = partial(_parse, kind, zone)
        if given in _ORDERS:
            found.append(Reading(kind, partial(parse, [*always, _ORDERS[given]], True)))
        elif given is not None and unit is None:
            pattern = time_spellings.pattern_of(given)
            found.append(Reading(kind, partial(parse, [pattern, *always], "%Y-%d" not in given)))
        else:
            month_first = partial(parse, [*always, MONTH_FIRST], True)
            rival = Rival(
                month_first,
                "may be day-first or month-first",
                "say which, with --time-format day-first or --time-format month-first",
            )
            found.append(
                Reading(
                    kind, partial(parse, [*always, DAY_FIRST], True), rival, spelling="day-first"
                )
            )
            found.append(Reading(kind, month_first, spelling="month-first"))
    if from_digits and list(kinds) != [DATE]:
        as_wall = INSTANT not in kinds
        counted = partial(_epoch, epochs.from_text, unit, zone, as_wall)
        if unit is None:
            rival = Rival(
                partial(_if_soon, counted, kinds[0] == INSTANT),
                "may be a date and an hour, or seconds since 1970",
                "say which, with --time-format %Y%m%d%H or --time-format epoch_s",
            )
            found.append(
                Reading(
                    kinds[0],
                    partial(_parse, kinds[0], zone, [COMPACT_HOUR], False),
                    rival,
                    spelling=HOURS,
                )
            )
            counted = partial(_unless_compact, counted)
        found.append(Reading(kinds[-1], counted, spelling=COUNTS))
    return found


def spelling_of(time_format: str | None) -> str | None:
    """Name the spelling that a `--time-format` has, of those that text can leave in doubt."""
    given = (time_format or "").replace("%-", "%")
    if match := re.match(r"(?:%[de]\W%m|(%m)\W%[de])\W%[Yy]", given):
        return "month-first" if match[1] else "day-first"
    return given if given in _ORDERS else HOURS if given == "%Y%m%d%H" else None


def some_of(values: pa.Array) -> pa.Array:
    present = values.drop_null()
    return present.take(arrays.arrow(np.arange(0, len(present), 1 + len(present) // _SAMPLED)))


def are_compact(text: pa.Array) -> bool:
    """Tell whether most values spell dates in digits. The others are then mistakes, not counts."""
    # Exports write 0 or -1 for no date.
    text = text.filter(pc.greater(pc.binary_length(text), 2))
    valid = time_spellings.moments(text, [*_COMPACT, COMPACT_HOUR, *OTHER_DIGITS]).valid
    return 2 * int(valid.sum()) >= len(text) > 0


def _unless_compact(counted: Parse, text: pa.Array) -> pa.Array:
    return counted(pa.nulls(len(text), text.type) if are_compact(some_of(text)) else text)


def _if_soon(counted: Parse, has_zone: bool, text: pa.Array) -> pa.Array:
    """Read counts of seconds as times, with nulls for those that lie years ahead."""
    seconds = cast_or_null(text, pa.int64())
    instants = counted(only(text, pc.less(seconds, int(time.time()) + _PLAUSIBLE_SECONDS_AHEAD)))
    return instants if has_zone else instants.cast(pa.timestamp(instants.type.unit))


def zone_of(options: ReadOptions) -> Zone | None:
    return Zone(options.timezone, options.dst) if options.timezone else None


def from_numbers(numbers: pa.Array, options: ReadOptions, *, as_wall: bool) -> pa.Array:
    if options.time_format == epochs.SERIAL_DAYS:
        return _serial_days(None if as_wall else zone_of(options), numbers)
    unit = epochs.UNITS.get(options.time_format or "")
    return _epoch(epochs.from_numbers, unit, zone_of(options), as_wall, numbers)


def _serial_days(zone: Zone | None, values: pa.Array) -> pa.Array:
    wall = epochs.from_serial_days(values)
    return zone.to_utc(wall) if zone else wall


def _epoch(
    read: Callable[[pa.Array, str | None], pa.Array],
    unit: str | None,
    zone: Zone | None,
    as_wall: bool,
    values: pa.Array,
) -> pa.Array:
    instants = read(values, unit)
    return (zone or Zone("UTC", None)).to_wall(instants) if as_wall else instants


def _parse(
    kind: str, zone: Zone | None, patterns: Sequence[str], takes_iso: bool, text: pa.Array
) -> pa.Array:
    if takes_iso and (quick := _iso(kind, zone, _web_times_as_iso(text))) is not None:
        return quick
    found = time_spellings.moments(text, patterns)
    if kind == DATE:
        days = (found.seconds // 86_400).astype(np.int32)
        return arrays.arrow(days, pa.date32(), found.valid & ~found.has_clock)
    valid, unit, values = found.valid, "us", found.seconds * 10**6 + found.nanoseconds // 1000
    if (found.nanoseconds[valid] % 1000).any():
        valid = valid & (np.abs(found.seconds) < _MOST_SECONDS_IN_NANOSECONDS)
        unit, values = "ns", found.seconds * 10**9 + found.nanoseconds
    wall = arrays.arrow(values, pa.timestamp(unit), valid & ~found.has_zone)
    instants = arrays.arrow(values, pa.timestamp(unit, "UTC"), valid & found.has_zone)
    if zone is None:
        return wall if kind == WALL_TIME else instants
    if kind == WALL_TIME:
        return pc.coalesce(wall, zone.to_wall(instants))
    return pc.coalesce(instants, zone.to_utc(wall))


def _web_times_as_iso(text: pa.Array) -> pa.Array:
    """Respell times like 02/Mar/2026:10:00:00 +0000 as ISO 8601, if all are written so."""
    offsets, data = arrays.offsets_and_bytes(text)
    width = int(offsets[1] - offsets[0]) if len(text) else 0
    if width < 20 or data[offsets[0] + 2] != ord("/") or (np.diff(offsets) != width).any():
        return text
    web = data[offsets[0] : offsets[-1]].reshape(-1, width)
    named = np.ascontiguousarray(web[:, 2:7]).view("S5").ravel()
    months = np.searchsorted(_WEB_MONTHS, named).clip(max=len(_WEB_MONTHS) - 1)
    if text.null_count or (_WEB_MONTHS[months] != named).any() or (web[:, 11] != ord(":")).any():
        return text
    clock = [at for at in range(12, width) if at != width - 6 or (web[:, at] != ord(" ")).any()]
    iso = web.take([7, 8, 9, 10, 0, 0, 0, 0, 0, 1, 0, *clock], axis=1)
    iso[:, 4:8], iso[:, 10] = _ISO_MONTHS.take(months).view(np.uint8).reshape(-1, 4), ord("T")
    ends = np.arange(0, iso.size + 1, iso.shape[1], dtype=np.int32)
    return pa.Array.from_buffers(
        pa.string(), len(text), [None, pa.py_buffer(ends), pa.py_buffer(iso)]
    )


def _iso(kind: str, zone: Zone | None, text: pa.Array) -> pa.Array | None:
    """Parse ISO 8601 with Arrow, many times faster than by a pattern, or return None."""
    if kind == DATE:
        targets = [pa.date32()]
    else:
        zones = [None] if kind == WALL_TIME else ["UTC", None] if zone else ["UTC"]
        targets = [pa.timestamp(unit, tz) for tz in zones for unit in ("us", "ns")]
    for target in targets:
        with suppress(pa.ArrowInvalid):
            # A cast goes on to the end after a failure, and slowly.
            text[:16].cast(target)
            values = text.cast(target)
            is_local = zone is not None and kind == INSTANT and target.tz is None
            return zone.to_utc(values) if zone and is_local else values
    return None
