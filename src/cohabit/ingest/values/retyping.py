"""Converts stored values to another type, for `alter`. No value changes its meaning."""

from collections.abc import Sequence
from decimal import Decimal
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cohabit.common import arrays
from cohabit.common.column_types import cast_or_null, is_number, is_text, only
from cohabit.common.key_kinds import without_nan
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.values import candidates
from cohabit.ingest.values.logical import LogicalColumn

_PLAIN = ReadOptions(decimal=".")
_WHOLE = pa.decimal128(38, 0)


def spelled(values: pa.Array) -> pa.Array:
    """Return values as text, with a null for each that has no spelling."""
    text, kind = cast_or_null(values, pa.string()), values.type
    if types.is_temporal(kind):
        # Arrow spells an infinity as "<value out of range: ...>".
        return only(text, pc.invert(pc.starts_with(text, "<")))
    if is_number(kind) and pc.match_substring(text, "e", ignore_case=True).true_count:
        return pa.array([each and _in_digits(each) for each in text.to_pylist()], pa.string())
    return text


def _in_digits(number: str) -> str:
    """Write out Arrow's 1.2345678901e+10 or 0E-10, unless that would make digits up."""
    exact = Decimal(number)
    return f"{exact:f}" if exact.is_finite() and -40 < exact.adjusted() < 16 else number


def without(values: pa.Array, nulls: Sequence[str], field: pa.Field) -> pa.Array:
    """Make nulls of the values that are spelled as one of `nulls`, and of NaN outside floats."""
    if not (types.is_floating(field.type) or is_text(field.type)):
        values = without_nan(values)
    if not nulls or values.null_count == len(values):
        return values
    is_null = pc.is_in(spelled(values), pa.array(nulls, pa.string()))
    return only(values, pc.invert(is_null))


def retyped(values: pa.Array, field: pa.Field) -> pa.Array:
    """Convert values to a field's type, with a null for each that the type does not hold."""
    kind = field.type
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if is_text(kind):
        logical = LogicalColumn(field, field, is_key=False)
        return arrays.contiguous(logical.fitted(spelled(values), {})[0])
    if values.type == kind:
        return values
    if types.is_boolean(values.type) and not types.is_temporal(kind):
        return cast_or_null(values.cast(pa.int8()), kind)
    if types.is_floating(values.type) and types.is_floating(kind):
        converted = values.cast(kind)
        is_fraction = pc.not_equal(values, pc.floor(values))
        return only(converted, pc.or_(is_fraction, pc.equal(values, converted)))
    if _is_cast(values.type, kind):
        return _if_reversible(values, kind)
    return _parsed(pc.utf8_trim_whitespace(spelled(values)), kind)


def _is_cast(old: pa.DataType, new: pa.DataType) -> bool:
    """Tell whether Arrow's cast keeps a value's meaning. If not, its text is parsed."""
    if types.is_temporal(old) and types.is_temporal(new):
        return (getattr(old, "tz", None) is None) == (getattr(new, "tz", None) is None)
    if types.is_floating(old) and types.is_integer(new):
        return True
    return bool(types.is_binary(new) or types.is_nested(new))


def _if_reversible(values: pa.Array, kind: pa.DataType) -> pa.Array:
    converted = cast_or_null(values, kind)
    if types.is_nested(kind) or converted.null_count == len(converted):
        return converted
    is_same = pc.equal(cast_or_null(converted, values.type), values)
    return only(converted, pc.fill_null(is_same, False))


def _parsed(text: pa.Array, kind: pa.DataType) -> pa.Array:
    """Read text as a load would, but take no value that can be read in two ways."""
    readings = candidates.for_given_type(kind, kind, _PLAIN)
    # Counts since 1970 come with a zone, which is UTC.
    found = [cast_or_null(reading.parse(text), kind) for reading in readings]
    values = reduce(pc.coalesce, found)
    for other in found[1:]:
        values = only(values, pc.fill_null(pc.equal(values, other), True))
    return _if_only_rounded(values, text) if types.is_floating(kind) else values


def _if_only_rounded(floats: pa.Array, text: pa.Array) -> pa.Array:
    """Keep the floats that have not overflowed, or changed a whole number, which may be an id."""
    has_overflowed = pc.and_(pc.is_inf(floats), pc.match_substring_regex(text, r"\d"))
    is_whole = pc.match_substring_regex(text, r"^[-+]?[\d,]+(\.0*)?$")
    digits = pc.replace_substring_regex(only(text, is_whole), r"[+,]|\..*", "")
    whole = cast_or_null(digits, _WHOLE)
    rounded = cast_or_null(only(floats, whole.is_valid()), _WHOLE)
    is_changed = pc.and_(whole.is_valid(), pc.fill_null(pc.not_equal(whole, rounded), True))
    return only(floats, pc.invert(pc.or_(has_overflowed, is_changed)))
