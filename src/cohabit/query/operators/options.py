"""Checks of an operator's options, which Python and SQL can give in any type."""

from collections.abc import Sequence
from numbers import Integral

import pyarrow as pa

from cohabit.common import names
from cohabit.common.units import NANOSECONDS
from cohabit.errors import UsageError


def choice(option: str, given: object, choices: Sequence[str]) -> str:
    if found := isinstance(given, str) and names.find(given, choices):
        return found
    raise UsageError(f"{option} cannot be {names.show(given)}", f"use {names.listing(choices)}")


def count(option: str, given: object, most: int) -> int:
    if isinstance(given, Integral) and not isinstance(given, bool) and 1 <= int(given) <= most:
        return int(given)
    raise UsageError(f"{option} is a whole number from 1 to {most:,}, not {names.show(given)}")


def plain_column(option: str, given: object, schema: pa.Schema) -> str:
    """Resolve an option to a column whose values can be compared, so no list or struct."""
    name = names.find(str(given), schema.names)
    if name is None:
        hint = names.suggest(str(given), schema.names, "column")
        raise UsageError(f"{option}: there is no column {names.show(given)}", hint)
    kind = schema.field(name).type
    if pa.types.is_nested(kind) or pa.types.is_decimal256(kind) or pa.types.is_interval(kind):
        raise UsageError(f"{option}: {names.show(name)} has the type {kind}", "name a plain column")
    return name


def in_ticks(nanoseconds: int, time: pa.DataType) -> int:
    """Convert nanoseconds to a time column's unit. Rounding down keeps "longer than" exact."""
    return nanoseconds // NANOSECONDS[time.unit]


def texts(given: object) -> list[str]:
    """Return an option that takes one text or several as a list, which is empty for None."""
    return [] if given is None else list(map(str, given if isinstance(given, list) else [given]))
