"""A subspace as users write it, `genre,year:10@2`, and the groups into which it puts files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.column_types import describe, is_number
from cohabit.common.names import Names
from cohabit.engine.threads import map_in_order
from cohabit.errors import UsageError
from cohabit.grouping.partition.classes import Codes, combined

PERIODS = ("year", "quarter", "month", "week", "day", "hour", "minute")
MOST_SUBSPACES = 64

_SYNTAX = "write it like genre,rating or year:10 or taken:month, and end it in @2 for a weight"


@dataclass(frozen=True)
class Subspace:
    """Columns that queries select files by together, and how much that counts."""

    columns: tuple[tuple[str, str], ...]
    """Each column's name, with the width or period of its bins, or "" if it has none."""
    weight: float = 1.0

    def __str__(self) -> str:
        parts = (name + (f":{width}" if width else "") for name, width in self.columns)
        return ",".join(parts) + (f"@{self.weight:.12g}" if self.weight != 1 else "")


def parse_all(given: str | Sequence[Names], schema: pa.Schema, owner: str) -> list[Subspace]:
    found = [_parse(each, schema, owner) for each in ([given] if isinstance(given, str) else given)]
    if not 1 <= len(found) <= MOST_SUBSPACES:
        raise UsageError(
            f"a plan takes 1 to {MOST_SUBSPACES} subspaces",
            "give --subspace for each combination of columns that files are read by, or --queries",
        )
    return found


def codes_of(subspaces: Sequence[Subspace], table: pa.Table) -> list[Codes]:
    """Return each file's group in each subspace. A null is a value of its own."""

    def of_subspace(subspace: Subspace) -> Codes:
        parts = [_ranks(_binned(table[name], width)) for name, width in subspace.columns]
        codes = parts[0] if len(parts) == 1 else combined(parts)
        return codes.astype(np.min_scalar_type(codes.max()), copy=False)

    return list(map_in_order(of_subspace, subspaces))


def _parse(given: Names, schema: pa.Schema, owner: str) -> Subspace:
    weight = 1.0
    if isinstance(given, str) and "@" in _weighed_part(given, schema.names):
        given, _, text = given.rpartition("@")
        if (weight := _positive(text)) == 0:
            raise UsageError(f"the weight {names.show(text)} is no positive number", _SYNTAX)
    columns = []
    for part in _parts(given, schema.names) if isinstance(given, str) else given:
        name, width = _name_and_width(part, schema.names)
        field = schema.field(names.resolve(name, schema.names, "column", owner))
        columns.append((field.name, _checked_width(field, names.fold(width))))
    if not columns:
        raise UsageError("a subspace names no column", _SYNTAX)
    return Subspace(tuple(dict.fromkeys(columns)), weight)


def _parts(text: str, known: Sequence[str]) -> list[str]:
    """Split at the commas that are not within a column's name."""
    pieces, parts = text.split(","), []
    while pieces:
        starts = [",".join(pieces[:count]) for count in range(len(pieces), 0, -1)]
        named = (each for each in starts if names.find(_name_and_width(each, known)[0], known))
        part = next(named, pieces[0])
        del pieces[: part.count(",") + 1]
        parts.append(part.strip())
    return parts


def _name_and_width(part: str, known: Sequence[str]) -> tuple[str, str]:
    name, colon, width = part.rpartition(":")
    is_binned = colon and "," not in width and names.find(part, known) is None
    return (name, width) if is_binned else (part, "")


def _weighed_part(text: str, known: Sequence[str]) -> str:
    """Return the part that may hold a weight: what follows the last name, which may have an @."""
    name, width = _name_and_width(_parts(text, known)[-1], known)
    return width if names.find(name, known) else name + width


def _checked_width(field: pa.Field, width: str) -> str:
    column = f"column {names.show(field.name)} is {describe(field.type)}"
    if pa.types.is_nested(field.type):
        raise UsageError(f"{column}, which cannot group files")
    is_time = pa.types.is_date(field.type) or pa.types.is_timestamp(field.type)
    if width and not (width in PERIODS if is_time else is_number(field.type) and _positive(width)):
        raise UsageError(
            f"{column}, and cannot be binned by {names.show(width)}",
            f"numbers take a width, and dates one of {', '.join(PERIODS)}",
        )
    return width


def _positive(text: str) -> float:
    """Parse a positive, finite number, or return 0 if the text is none."""
    number = float(text) if re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", text) else 0.0
    return number if isfinite(number) else 0.0


def _binned(column: pa.ChunkedArray, width: str) -> pa.Array:
    values = arrays.contiguous(arrays.decoded(column))
    if width in PERIODS:
        local = pc.local_timestamp(values) if pa.types.is_timestamp(values.type) else values
        return pc.floor_temporal(local, unit=width)
    if width.isdecimal() and pa.types.is_signed_integer(values.type) and int(width) < 2**63:
        bins = arrays.integers(values).astype(np.int64) // int(width)
        return arrays.arrow(bins, present=arrays.valid(values))
    if width:
        # Rounded first, as 0.3 / 0.1 is a little below 3.
        values = pc.floor(
            pc.round(pc.divide(values.cast(pa.float64(), safe=False), float(width)), 9)
        )
    # Adding zero makes one value of 0.0 and -0.0.
    return pc.add(values, 0.0) if pa.types.is_floating(values.type) else values


def _ranks(values: pa.Array) -> Codes:
    """Number the distinct values in sorted order, so that the order of rows changes no plan."""
    if values.null_count == len(values):
        return np.zeros(len(values), np.uint8)
    encoded = pc.dictionary_encode(values, null_encoding="encode")
    ranks = np.empty(len(encoded.dictionary), np.min_scalar_type(len(encoded.dictionary)))
    ranks[arrays.integers(pc.array_sort_indices(encoded.dictionary))] = np.arange(len(ranks))
    return ranks.take(arrays.integers(encoded.indices))
