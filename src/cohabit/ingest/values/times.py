"""Reads dates and times from text. Day-first and month-first are never guessed between."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.values import epochs, time_spellings
from cohabit.ingest.values.reading import Reading, Rival
from cohabit.ingest.values.time_spellings import COMPACT, DAY_FIRST, MONTH_FIRST, UNAMBIGUOUS
from cohabit.ingest.values.zones import Zone

DATE = "a date"
WALL_TIME = "a time without a zone"
INSTANT = "a time with a zone"

_ORDERS = {"day-first": DAY_FIRST, "month-first": MONTH_FIRST}
_MOST_SECONDS_IN_NANOSECONDS = 2**63 // 10**9 - 86_400


def readings(kinds: Sequence[str], options: ReadOptions, *, from_digits: bool) -> list[Reading]:
    """`from_digits` is for a column that must hold times, where even 20240131 is one."""
    zone = zone_of(options)
    given = options.time_format
    if given == epochs.SERIAL_DAYS:
        spelled = readings(kinds, replace(options, time_format=None), from_digits=False)
        serial = Reading(kinds[-1], partial(_serial_days, zone if INSTANT in kinds else None))
        return [*spelled, serial] if from_digits and list(kinds) != [DATE] else spelled
    unit = epochs.UNITS.get(given or "")
    always = [*UNAMBIGUOUS, *([COMPACT] if from_digits and unit is None else [])]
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
            found.append(Reading(kind, partial(parse, [*always, DAY_FIRST], True), rival))
            found.append(Reading(kind, month_first))
    if from_digits and list(kinds) != [DATE]:
        as_wall = INSTANT not in kinds
        found.append(Reading(kinds[-1], partial(_epoch, epochs.from_text, unit, zone, as_wall)))
    return found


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
    if takes_iso and (quick := _iso(kind, zone, text)) is not None:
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


def _iso(kind: str, zone: Zone | None, text: pa.Array) -> pa.Array | None:
    """The usual case, which Arrow reads many times faster than a pattern can."""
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
