"""The ways in which dates and times are written, and their parts as numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.compiled import Int64s, Mask
from cohabit.errors import UsageError

_MONTHS = "january february march april may june july august september october november december"
SHORT_MONTHS = [month[:3].title() for month in _MONTHS.split()]
_MONTH_NUMBERS = {
    spelling: number
    for number, month in enumerate(_MONTHS.split(), 1)
    for spelling in (month, month[:3], str(number), f"{number:02d}")
} | {"sept": 9}

_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_MONTH_NAME = r"(?P<month>[a-z]{3,9})\.?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_ZONE = r"(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)"
_SECOND = r"(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9})0*)?"
_CLOCK = rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::{_SECOND})?(?:[ \x{{202f}}]?(?P<half>[ap])\.?m\.?)?"
_TIME = rf"(?:(?:t|:|_|,? +(?:at )?){_CLOCK}(?: ?{_ZONE})?(?: utc| \([a-z ]+\)|\[[\w/]+\])?)?"

UNAMBIGUOUS = [
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",
    rf"(?:{_WEEKDAY},? +)?{_DAY}\.?[-/ ]{_MONTH_NAME}[-/ ,]+{_YEAR}{_TIME}",
    rf"(?:{_WEEKDAY},? +)?{_MONTH_NAME} +{_DAY}(?:st|nd|rd|th)?,? +{_YEAR}{_TIME}",
    rf"{_WEEKDAY} +{_MONTH_NAME} +{_DAY} +{_CLOCK}(?: {_ZONE})? {_YEAR}",
]
DAY_FIRST = rf"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}{_TIME}"
MONTH_FIRST = rf"{_MONTH}[-/.]{_DAY}[-/.]{_YEAR}{_TIME}"
_COMPACT_DAY = r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)"
COMPACT = rf"{_COMPACT_DAY}(?:[t _-]?(?P<hour>\d\d):?(?P<minute>\d\d)(?::?{_SECOND}|\.0)?{_ZONE}?)?"
COMPACT_MILLISECONDS = (
    rf"{_COMPACT_DAY}(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)(?P<fraction>\d{{3}})"
)
COMPACT_HOUR = rf"{_COMPACT_DAY}(?P<hour>[01]\d|2[0-3])(?:\.0)?"
"""As seconds since 1970, such a number is in the 2030s."""

COMPACT_DATE = r"(?P<year>(?:1[89]|20|99)\d\d)(?P<month>\d\d)(?P<day>\d\d)(?:\.0)?"
OTHER_DIGITS = [
    r"(?P<day>\d\d)(?P<month>\d\d)(?P<year>(?:19|20)\d\d)",
    r"(?P<month>\d\d)(?P<day>\d\d)(?P<year>(?:19|20)\d\d)",
    r"(?P<short_year>\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)",
]
"""These need --time-format. As counts since 1970 they would be far less likely still."""

_DIRECTIVES = {
    "Y": _YEAR,
    "y": r"(?P<short_year>\d\d)",
    "m": _MONTH,
    "b": _MONTH_NAME,
    "B": _MONTH_NAME,
    "d": _DAY,
    "e": f" ?{_DAY}",
    "H": r"(?P<hour>\d\d?)",
    "I": r"(?P<hour>\d\d?)",
    "M": r"(?P<minute>\d\d?)",
    "S": r"(?P<second>\d\d?)",
    "f": r"(?P<fraction>\d{1,9})",
    "p": r"(?P<half>[ap])m",
    "z": _ZONE,
    "Z": _ZONE,
    "a": _WEEKDAY,
    "A": _WEEKDAY,
    "%": "%",
}


@dataclass
class Moments:
    """Times as they were written. Only the rows that are `valid` mean anything."""

    valid: Mask
    has_clock: Mask
    has_zone: Mask
    seconds: Int64s
    """Since 1970: in UTC if there is a zone, else on the wall clock."""
    nanoseconds: Int64s


def pattern_of(time_format: str) -> str:
    """Translate a strptime format to a regular expression. Arrow's strptime takes 31 February."""
    expanded = time_format.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    pieces = re.findall(r"%-?.?| +|.", expanded, re.S)
    pattern = ""
    for piece in pieces:
        if not piece.startswith("%"):
            pattern += " +" if piece.isspace() else re.escape(piece)
        elif (directive := piece[1:].lstrip("-")) in _DIRECTIVES:
            pattern += _DIRECTIVES[directive]
        else:
            known = " ".join(f"%{letter}" for letter in _DIRECTIVES)
            raise UsageError(f"--time-format cannot have {piece}", f"it takes {known}")
    parts = [part.removeprefix("short_") for part in re.findall(r"P<(\w+)>", pattern)]
    if len(set(parts)) < len(parts) or not {"year", "month", "day"} <= set(parts):
        raise UsageError(
            f"--time-format {time_format!r} must have a year, a month and a day, each once",
            "for example '%d/%m/%Y %H:%M', day-first, month-first, or epoch_s, _ms, _us or _ns",
        )
    return pattern


def moments(text: pa.Array, patterns: Sequence[str]) -> Moments:
    """Read each value by the first pattern that gives a real date."""
    # Logs repeat their times, and a lookup is much cheaper than a match.
    encoded = pc.dictionary_encode(text, null_encoding="encode")
    distinct = encoded.dictionary
    blank: list[Any] = [np.zeros(len(distinct), kind) for kind in [np.bool_] * 3 + [np.int64] * 2]
    found = Moments(*blank)
    left = np.flatnonzero(arrays.valid(distinct))
    for pattern in patterns:
        if len(left) == 0:
            break
        matches = pc.extract_regex(distinct.take(arrays.arrow(left)), f"(?i)^{pattern}$")
        if matches.null_count < len(matches):
            rows, new = left[arrays.valid(matches)], _from_parts(matches.drop_null())
            for each in fields(Moments):
                getattr(found, each.name)[rows] = getattr(new, each.name)
            left = left[~found.valid[left]]
    indices = arrays.integers(encoded.indices)
    return Moments(*(getattr(found, each.name)[indices] for each in fields(Moments)))


def _from_parts(matches: pa.StructArray) -> Moments:
    parts = dict(zip(matches.type.names, matches.flatten(), strict=True))
    nothing = np.zeros(len(matches), np.int64)

    def has(name: str) -> Mask:
        return (
            np.diff(arrays.offsets_and_bytes(parts[name])[0]) > 0 if name in parts else nothing > 0
        )

    def number(name: str) -> Int64s:
        if name not in parts:
            return nothing
        padded = pc.ascii_rpad(parts[name], 9 if name == "fraction" else 1, "0")
        return arrays.integers(padded.cast(pa.int64()))

    def looked_up(name: str, meaning: dict[str, int] | None) -> Int64s:
        if name not in parts:
            return nothing
        encoded = pc.dictionary_encode(pc.ascii_lower(parts[name]))
        words = encoded.dictionary.to_pylist()
        values = [meaning.get(word, 0) if meaning else _offset_seconds(word) for word in words]
        return np.array(values, np.int64).take(arrays.integers(encoded.indices))

    # POSIX's rule for two digits: 69 to 99 are in the twentieth century.
    year = number("year") if "year" in parts else (number("short_year") + 31) % 100 + 1969
    month, day = looked_up("month", _MONTH_NUMBERS), number("day")
    hour, minute, second = number("hour"), number("minute"), number("second")
    offset = looked_up("zone", None)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first_day, next_first_day = (
        m.astype("datetime64[D]").view(np.int64) for m in (months, months + 1)
    )
    valid = (year > 0) & (month > 0) & (day > 0) & (day <= next_first_day - first_day)
    # A leap second, and 24:00:00, count as the moment after.
    valid &= (minute < 60) & (second <= 60) & (hour * 3600 + minute * 60 + second <= 86_400)
    valid &= (np.abs(offset) < 86_400) & (~has("half") | (hour <= 12))
    hour = np.where(has("half"), hour % 12 + looked_up("half", {"p": 12}), hour)
    seconds = (first_day + day - 1) * 86_400 + hour * 3600 + minute * 60 + second - offset
    return Moments(valid, has("hour"), has("zone"), seconds, number("fraction"))


def _offset_seconds(zone: str) -> int:
    match = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if match is None:
        return 0
    return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)
