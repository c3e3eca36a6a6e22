"""Times of day with an offset from UTC, which are held as text such as `10:00:00.5+02:30`."""

import re
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

TIMETZ_TYPE = pa.opaque(pa.binary(8), "time_tz", "DuckDB")
"""The Arrow type of DuckDB's TIMETZ.

It has microseconds above 24 bits, which hold the seconds by which the offset is below the largest.
"""

_LARGEST_OFFSET = 16 * 3600 - 1
_DAY = 86_400 * 10**6
_SPELLING = re.compile(
    r"([01]\d|2[0-4]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,6}))?)?"
    r"(?:Z|([-+])(0\d|1[0-5])(?::?([0-5]\d)(?::([0-5]\d))?)?)"
)


def canonical(values: pa.Array) -> pa.Array:
    """Spell text, DuckDB's bytes or UTC times as canonical text. Invalid values become null."""
    if pa.types.is_time(values.type):
        micros = values.cast(pa.time64("us"), safe=False).cast(pa.int64()).to_pylist()
        parts = [None if each is None else (each, 0) for each in micros]
    else:
        parts = [None if each is None else _parts(each) for each in values.to_pylist()]
    return pa.array([each and _spelled(*each) for each in parts], pa.string())


def packed(text: pa.Array) -> pa.Array:
    bits = _numbers(text, lambda micros, offset: micros << 24 | _LARGEST_OFFSET - offset)
    return pa.ExtensionArray.from_storage(TIMETZ_TYPE, bits.view(pa.binary(8)))


def in_utc(text: pa.Array) -> pa.Array:
    micros = _numbers(text, lambda at, offset: (at - offset * 10**6) % _DAY if offset else at)
    return micros.cast(pa.time64("us"))


def on_the_clock(text: pa.Array) -> pa.Array:
    """Convert text to times without their offsets, as DuckDB gives them to Arrow."""
    return _numbers(text, lambda micros, offset: micros).cast(pa.time64("us"))


def _numbers(text: pa.Array, number: Callable[[int, int], int]) -> pa.Array:
    coded = pc.dictionary_encode(text)
    numbers = [each and number(*each) for each in map(_parts, coded.dictionary.to_pylist())]
    return pa.array(numbers, pa.int64()).take(coded.indices)


def _parts(value: object) -> tuple[int, int] | None:
    """Parse a time into its microseconds since midnight and its offset in seconds, or None."""
    if isinstance(value, bytes) and len(value) == 8:
        bits = int.from_bytes(value, "little")
        return bits >> 24, _LARGEST_OFFSET - (bits & 0xFFFFFF)
    if not (match := _SPELLING.fullmatch(str(value))):
        return None
    micros = _seconds(*match.group(1, 2, 3)) * 10**6 + int((match[4] or "").ljust(6, "0"))
    offset = _seconds(*match.group(6, 7, 8))
    return (micros, -offset if match[5] == "-" else offset) if micros <= _DAY else None


def _seconds(hours: str | None, minutes: str | None, seconds: str | None) -> int:
    return 3600 * int(hours or 0) + 60 * int(minutes or 0) + int(seconds or 0)


def _spelled(micros: int, offset: int) -> str:
    def clock(seconds: int) -> str:
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"

    fraction = f".{micros % 10**6:06}".rstrip("0").rstrip(".")
    zone = clock(abs(offset)).removesuffix(":00").removesuffix(":00")
    return f"{clock(micros // 10**6)}{fraction}{'-' if offset < 0 else '+'}{zone}"
