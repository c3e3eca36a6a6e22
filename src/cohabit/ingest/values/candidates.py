"""The readings that a column may have, best first, given what is known about it."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cohabit.common.column_types import cast_or_null, describe, is_number, is_text
from cohabit.common.units import NANOSECONDS, nanoseconds_of
from cohabit.errors import UsageError
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.values import numbers, time_spellings, times
from cohabit.ingest.values.reading import TEXT, Reading

INTEGER = "an integer"
FLOAT = "a number that a float holds"
DECIMAL = "a number"
BOOLEAN = "true or false"
DURATION = "a duration, such as 1h30m or 01:30:00"

_NUMBER = re.compile(r"(?i)(?:[-+\u2212\d.,'\u2019\se]+|[-+]?inf(?:inity)?)$")
_TRUTH = re.compile(r"(?i)(?:true|false)$")
_NOT_IN = {
    times.DATE: r"(?!.*\d:\d\d)",
    times.WALL_TIME: r"(?!.*\d:\d\d(?:\.\d+)? ?(?:z|[-+]\d\d:?\d\d)$)",
}


def for_new_column(options: ReadOptions) -> list[Reading]:
    kinds = {INTEGER: numbers.integers, FLOAT: numbers.floats, DECIMAL: numbers.decimals}
    of_times = times.readings([times.DATE, *_time_kinds(None, options)], options, from_digits=False)
    return [
        *(replace(each, outline=_NUMBER) for each in numbers.readings(kinds, options.decimal)),
        Reading(BOOLEAN, partial(_booleans, ["true"], ["false"]), outline=_TRUTH),
        *(
            replace(each, outline=_time_outline(each.kind, options.time_format))
            for each in of_times
        ),
        TEXT,
    ]


@cache
def _time_outline(kind: str, time_format: str | None) -> re.Pattern[str]:
    """Translate the spellings of one kind of time from RE2's syntax to Python's."""
    spellings = [*time_spellings.UNAMBIGUOUS, time_spellings.DAY_FIRST, time_spellings.MONTH_FIRST]
    outline = _NOT_IN.get(kind, "") + f"(?:{'|'.join(spellings)})"
    if time_format and "%" in time_format:
        outline += f"|{time_spellings.pattern_of(time_format)}"
    outline = re.sub(r"\\x\{(\w+)\}", lambda match: chr(int(match[1], 16)), outline)
    return re.compile(re.sub(r"\?P<\w+>", "?:", outline), re.IGNORECASE)


def for_new_key(options: ReadOptions) -> list[Reading]:
    """List the readings for a new key. Floats are there to be refused, not taken for text."""
    kinds = {INTEGER: numbers.whole_numbers, FLOAT: numbers.floats}
    return [
        *numbers.readings(kinds, options.decimal),
        *times.readings([times.DATE], options, from_digits=False),
        TEXT,
    ]


def for_times(known: pa.DataType | None, options: ReadOptions) -> list[Reading]:
    return times.readings(_time_kinds(known, options), options, from_digits=True)


def for_known_type(known: pa.DataType, options: ReadOptions, *, may_widen: bool) -> list[Reading]:
    if is_text(known):
        return [TEXT]
    if is_number(known):
        kinds = {INTEGER: numbers.whole_numbers, FLOAT: numbers.floats, DECIMAL: numbers.decimals}
        own = INTEGER if types.is_integer(known) else FLOAT if types.is_floating(known) else DECIMAL
        widens = may_widen and own == INTEGER
        return numbers.readings(kinds if widens else {own: kinds[own]}, options.decimal)
    if types.is_date(known):
        kinds_of_time = [times.DATE, times.WALL_TIME] if may_widen else [times.DATE]
        return times.readings(kinds_of_time, options, from_digits=not may_widen)
    if types.is_timestamp(known):
        return for_times(known, options)
    if types.is_duration(known):
        return [Reading(DURATION, partial(_durations, known))]
    if types.is_boolean(known):
        true, false = ["true", "t", "yes", "y", "1"], ["false", "f", "no", "n", "0"]
        return [Reading(BOOLEAN, partial(_booleans, true, false))]
    return [Reading(f"of the type {describe(known)}", lambda text: cast_or_null(text, known))]


def for_given_type(
    given: pa.DataType, known: pa.DataType | None, options: ReadOptions
) -> list[Reading]:
    if is_number(given):
        found = numbers.readings({f"of the type {given}": numbers.as_type(given)}, options.decimal)
        # That 1.555 has too many digits for the type does not show that it means 1555.
        rival = numbers.POINT_AS_MARK if types.is_decimal(given) else None
        return [replace(each, rival=rival) if each.spelling == "," else each for each in found]
    if types.is_timestamp(given):
        return for_times(given if given.tz else known, options)
    return for_known_type(given, options, may_widen=False)


def _time_kinds(known: pa.DataType | None, options: ReadOptions) -> list[str]:
    if known is not None and types.is_timestamp(known):
        return [times.INSTANT if known.tz else times.WALL_TIME]
    return [times.INSTANT] if options.timezone else [times.WALL_TIME, times.INSTANT]


def _durations(kind: pa.DataType, text: pa.Array) -> pa.Array:
    def ticks(spelled: str) -> int | None:
        with suppress(UsageError, ValueError):
            if (nanoseconds := nanoseconds_of(spelled)) is not None:
                whole, rest = divmod(nanoseconds, NANOSECONDS[kind.unit])
                return None if rest or abs(whole) >= 2**63 else whole
        return None

    coded = pc.dictionary_encode(text)
    return pa.array(map(ticks, coded.dictionary.to_pylist()), kind).take(coded.indices)


def _booleans(true: list[str], false: list[str], text: pa.Array) -> pa.Array:
    return pc.less(pc.index_in(pc.ascii_lower(text), pa.array(true + false)), len(true))
