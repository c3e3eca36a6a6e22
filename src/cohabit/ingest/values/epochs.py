"""Reads numbers as times since 1970."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import cast_or_null, only
from cohabit.common.compiled import Int64s, Mask
from cohabit.common.units import NANOSECONDS, TICKS_A_SECOND
from cohabit.ingest.values.reading import matching

SERIAL_DAYS = "excel"
UNITS = {f"epoch_{unit}": unit for unit in NANOSECONDS}

# 10^11 seconds is the year 5138 and 10^11 milliseconds is 1973, so real times do not overlap.
_MOST_SECONDS = 10**11
_THIS_CENTURY = (10**9, 4 * 10**9)


def from_text(text: pa.Array, unit: str | None) -> pa.Array:
    """Read numbers as UTC times. With no unit given, the size of the numbers decides."""
    if pc.any(pc.match_substring_regex(text, r"[eE]\+?\d+$")).as_py():
        # Arrow spells large floats this way. Fewer digits than these mean a spreadsheet's rounding.
        spelled = matching(text, r"\d(?:\.\d+)?e\+?\d\d?").cast(pa.float64())
        exact = spelled.cast(pa.decimal128(38, 6), safe=False).cast(pa.string())
        text = pc.coalesce(exact, text)
    parts = pc.extract_regex(
        text, r"^(?P<sign>-?)(?P<whole>\d{1,19})(?:\.(?P<fraction>\d{0,9})0*)?$"
    )
    sign, whole, fraction = parts.flatten()
    wholes = cast_or_null(whole, pa.int64())
    billionths = arrays.integers(pc.ascii_rpad(fraction, 9, "0").cast(pa.int64()))
    signs = np.where(arrays.mask(pc.fill_null(pc.equal(sign, "-"), False)), -1, 1)
    return _times(arrays.integers(wholes) * signs, billionths * signs, arrays.valid(wholes), unit)


def from_numbers(numbers: pa.Array, unit: str | None) -> pa.Array:
    if pa.types.is_decimal(numbers.type):
        return from_text(numbers.cast(pa.string()), unit)
    if pa.types.is_integer(numbers.type):
        wholes = cast_or_null(numbers, pa.int64())
        return _times(arrays.integers(wholes), None, arrays.valid(wholes), unit)
    numbers = numbers.cast(pa.float64())
    numbers = only(numbers, pc.less(pc.abs(numbers), 2.0**63))
    present = arrays.valid(numbers)
    fractions, wholes = np.modf(np.where(present, arrays.integers(numbers).view(np.float64), 0))
    # A float of this century's seconds holds microseconds; the digits past them are noise.
    billionths = np.round(fractions * 10**6).astype(np.int64) * 1000
    return _times(wholes.astype(np.int64), billionths, present, unit, finest="us")


def from_serial_days(values: pa.Array) -> pa.Array:
    """Read a spreadsheet's days since 30 December 1899 as wall-clock times, in milliseconds."""
    days = matching(values.cast(pa.string()), r"\d{1,7}(?:\.\d+)?").cast(pa.float64())
    milliseconds = pc.round(pc.multiply(pc.subtract(days, 25_569.0), 86_400_000.0))
    return milliseconds.cast(pa.int64()).cast(pa.timestamp("ms"))


def _times(
    wholes: Int64s, billionths: Int64s | None, valid: Mask, unit: str | None, finest: str = "ns"
) -> pa.Array:
    sizes = np.abs(wholes)
    if unit is None:
        usual = np.median(sizes[valid][:: 1 + len(sizes) // 1000]) if valid.any() else 0
        unit = next(
            (u for u in ("s", "ms", "us") if usual < _MOST_SECONDS * TICKS_A_SECOND[u]), "ns"
        )
        # A value that is a time of this century in a coarser unit is not guessed at.
        for coarser in (u for u in NANOSECONDS if NANOSECONDS[u] > NANOSECONDS[unit]):
            low, high = (bound * TICKS_A_SECOND[coarser] for bound in _THIS_CENTURY)
            valid = valid & ((sizes < low) | (sizes > high))
    if unit != "ns":
        valid = valid & (sizes < _MOST_SECONDS * TICKS_A_SECOND[unit])
    extra = np.zeros(1, np.int64) if billionths is None else billionths * NANOSECONDS[unit] // 10**9
    is_fine = unit == "ns" or (finest == "ns" and bool(np.any((extra % 1000 != 0) & valid)))
    stored = "ns" if is_fine else "us"
    factor = NANOSECONDS[unit] // NANOSECONDS[stored]
    valid = valid & (sizes < (2**63 - 1) // factor)
    values = wholes * factor + extra // NANOSECONDS[stored]
    return arrays.arrow(values, pa.timestamp(stored, "UTC"), valid)
