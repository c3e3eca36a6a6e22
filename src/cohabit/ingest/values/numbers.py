"""Reads numbers from text. A value that its type would round or respell does not fit."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import MOST_DECIMAL_DIGITS, cast_or_null, only
from cohabit.ingest.values.reading import Parse, Reading, Rival, matching

# Leading zeros and a plus sign mark codes and phone numbers, which are text.
_INTEGER = r"0|-?[1-9]\d*"
_DECIMAL = r"-?(?:0|[1-9]\d*)|[-+]?(?:(?:0|[1-9]\d*)\.\d*|\.\d+)"
_FLOAT = rf"(?:{_DECIMAL})(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)"
_SAFE_DIGITS = 15
_SPACES = "[ '\u2019\u00a0\u202f]"


def fits_float(text: str) -> bool:
    """Tell whether a float keeps every digit that was written."""
    number, written = float(text), Decimal(text)
    if not written.is_finite() or not math.isfinite(number):
        return not written.is_finite()
    digits = len("".join(map(str, written.as_tuple().digits)).rstrip("0"))
    return written in (Decimal(repr(number)), Decimal(f"{number:.{max(digits - 1, 0)}e}"))


def integers(text: pa.Array) -> pa.Array:
    if (quick := _quick_cast(text, pa.int64())) is not None:
        return quick
    # Arrow widens the error of one overflow to the whole array, so look at the range as decimals.
    wide = matching(text, r"0|-?[1-9]\d{0,18}").cast(pa.decimal128(19, 0))
    low, high = (pa.scalar(Decimal(bound), wide.type) for bound in (-(2**63), 2**63 - 1))
    return only(wide, pc.and_(pc.greater_equal(wide, low), pc.less_equal(wide, high))).cast("int64")


def whole_numbers(text: pa.Array) -> pa.Array:
    """Parse integers, also as pandas writes them beside a null: 7.0."""
    if (quick := _quick_cast(text, pa.int64())) is not None:
        return quick
    return integers(pc.replace_substring_regex(text, r"^(-?\d{1,15})\.0+$", r"\1"))


def floats(text: pa.Array) -> pa.Array:
    values = _quick_cast(text, pa.float64())
    if values is None:
        values = matching(text, _FLOAT).cast(pa.float64())
    size = np.abs(arrays.integers(values).view(np.float64))
    lengths = np.diff(arrays.offsets_and_bytes(text)[0])
    # A short text can still overflow, or underflow as 1e-400 does.
    risky = (lengths > _SAFE_DIGITS) | ((lengths > 4) & ((size < 1e-300) | (size > 1e300)))
    present = arrays.valid(values)
    rows = np.flatnonzero(risky & present)
    if len(rows) == 0:
        return values
    written = text.take(arrays.arrow(rows))
    # A long whole number is an id, even if a float happens to hold it.
    is_id = arrays.valid(matching(written, _INTEGER)) & (size[rows] >= 2**53)
    shortest = values.take(arrays.arrow(rows)).cast(pa.string())
    is_zero = arrays.valid(matching(written, r"-?0\.0*"))
    unsure = np.flatnonzero(~(arrays.mask(pc.equal(written, shortest)) | is_zero))
    present = present.copy()
    present[rows[unsure]] = list(map(fits_float, written.take(arrays.arrow(unsure)).to_pylist()))
    present[rows[is_id]] = False
    return only(values, arrays.arrow(present))


def decimals(text: pa.Array) -> pa.Array:
    text = matching(text, _DECIMAL)
    parts = pc.extract_regex(text, r"^[-+]?(?P<whole>\d*)\.?(?P<fraction>\d*)$")
    wholes, scales = (pc.binary_length(part) for part in parts.flatten())
    scale = min(pc.max(scales).as_py() or 0, MOST_DECIMAL_DIGITS - 1)
    whole = min(pc.max(wholes).as_py() or 1, MOST_DECIMAL_DIGITS - scale)
    fits = pc.and_(pc.less_equal(wholes, whole), pc.less_equal(scales, scale))
    return only(text, fits).cast(pa.decimal128(whole + scale, scale))


def as_type(data_type: pa.DataType) -> Parse:
    """Return a parser for a type that the user asked for. It takes any spelling; floats round."""

    def parse(text: pa.Array) -> pa.Array:
        text = pc.replace_substring_regex(text, r"^(?:\+|(-))?0*(\d)", r"\1\2")
        if pa.types.is_floating(data_type):
            return matching(text, _FLOAT).cast(data_type)
        exact = whole_numbers(text) if pa.types.is_signed_integer(data_type) else decimals(text)
        return cast_or_null(exact, data_type)

    return parse


def readings(kinds: Mapping[str, Parse], decimal: str | None) -> list[Reading]:
    """List each kind of number in each spelling that `decimal`, the user's mark, allows."""
    point, comma = partial(_plain, ".", ","), partial(_plain, ",", ".")
    if decimal is not None:
        style = point if decimal == "." else comma
        plain = [Reading(kind, parse) for kind, parse in kinds.items() if decimal == "."]
        return plain + [Reading(kind, _through(style, parse)) for kind, parse in kinds.items()]

    def comma_but_no_address(text: pa.Array) -> pa.Array:
        return comma(only(text, pc.invert(pc.match_substring_regex(text, r"^\d+(\.\d+){3}$"))))

    return [
        *(Reading(kind, parse, POINT_AS_THOUSANDS, None, ".") for kind, parse in kinds.items()),
        *(
            Reading(kind, _through(point, parse), _rival(comma), "with separated thousands", ".")
            for kind, parse in kinds.items()
        ),
        *(
            Reading(kind, _through(comma_but_no_address, parse), None, "with a decimal comma", ",")
            for kind, parse in kinds.items()
        ),
    ]


def _rival(style: Callable[[pa.Array], pa.Array]) -> Rival:
    return Rival(
        _through(style, as_type(pa.float64())),
        "may have a decimal mark or a thousands separator",
        "name the decimal mark, with --decimal . or --decimal ,",
    )


def _through(style: Parse, parse: Parse) -> Parse:
    return lambda text: parse(style(text))


def _plain(mark: str, separator: str, text: pa.Array) -> pa.Array:
    """Respell numbers with this decimal mark and thousands separator, as programs write them."""
    grouping = f"(?:[{separator}]|{_SPACES})"
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{separator}]\d{{3}})+|(?:{_SPACES}\d{{3}})+)"
    text = pc.replace_substring(text, "\u2212", "-")
    text = matching(text, rf"[-+]?(?:{grouped}|\d*)(?:[{mark}]\d+)?(?:[eE][-+]?\d+)?")
    return pc.replace_substring(pc.replace_substring_regex(text, grouping, ""), mark, ".")


POINT_AS_THOUSANDS = _rival(partial(_plain, ",", "."))
POINT_AS_MARK = _rival(partial(_plain, ".", ","))


def _quick_cast(text: pa.Array, data_type: pa.DataType) -> pa.Array | None:
    """Cast text with Arrow, or return None if a value fails or starts as only Arrow allows."""
    offsets, data = arrays.offsets_and_bytes(text)
    starts, stops = offsets[:-1], offsets[1:]
    if text.null_count:
        present = arrays.valid(text)
        starts, stops = starts[present], stops[present]
    if len(data) == 0:
        return None
    first = data.take(starts, mode="clip")
    if (negative := first == ord("-")).any():
        starts = starts + negative
        first = data.take(starts, mode="clip")
    if ((first - np.uint8(ord("0"))) > 9).any():
        return None
    zeros = np.flatnonzero(first == ord("0"))
    is_alone = (stops[zeros] - starts[zeros] == 1) & ~negative[zeros]
    if not (is_alone | (data.take(starts[zeros] + 1, mode="clip") == ord("."))).all():
        return None
    try:
        return text.cast(data_type)
    except pa.ArrowInvalid:
        return None
