"""Cuts each key's events where a period, such as a day, ends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.compiled import Bytes, Int32s, Int64s, kernel
from cohabit.query.operators.segments import Segments

_NO_TIME = -(2**63)
_FAR = 2**63 - 2**38
"""The limit beyond which times, such as DuckDB's infinities, are not rounded."""


class Periods(NamedTuple):
    """The pieces of a batch's segments. Each is within one period."""

    bounds: Int64s
    firsts: Int64s
    """Each segment's first piece, and the count of all."""
    starts: pa.Array
    """The start of each piece's period."""


def periods_of(times: pa.Array, key_bounds: Int64s, period: int) -> Periods:
    values = arrays.integers(times)
    if times.null_count:
        values = np.where(arrays.valid(times), values, _NO_TIME)
    bounds, starts = arrays.scratch(2 * len(times) + 2).reshape(2, -1)
    firsts = arrays.scratch(len(key_bounds))
    count = _cut(values, key_bounds, len(key_bounds) - 1, period, bounds, firsts, starts)
    kept = arrays.scratch(2 * count + 2).reshape(2, -1)
    kept[0], kept[1] = bounds[: count + 1], starts[: count + 1]
    present = kept[1, :count] != _NO_TIME if times.null_count else None
    return Periods(kept[0], firsts, arrays.arrow(kept[1, :count], times.type, present))


def count_keys(
    parts: Sequence[Periods], found: Segments
) -> tuple[pa.Array, list[Int32s], pa.Array]:
    """Return the distinct periods, each piece's index in them, and their non-null key counts."""
    starts = pa.concat_arrays([part.starts for part in parts])
    encoded = pc.dictionary_encode(starts, null_encoding="encode")
    codes, before = (
        arrays.integers(encoded.indices),
        np.cumsum([0, *(len(p.starts) for p in parts)]),
    )
    firsts = [part.firsts[:-1] + pieces for part, pieces in zip(parts, before, strict=False)]
    seen, counts = np.zeros((2, len(encoded.dictionary)), np.int64)
    skipped = found.key_bounds[1] if found.heads[0].null_count else 0
    # fmt: off
    _count_keys(
        codes, np.concatenate([*firsts, before[-1:]]), found.order, found.is_new_key.view(np.uint8),
        skipped, len(found.order), seen, counts,
    )
    # fmt: on
    return encoded.dictionary, np.split(codes, before[1:-1]), arrays.arrow(counts)


@kernel
def _cut(
    times: Int64s,
    key_bounds: Int64s,
    keys: int,
    period: int,
    bounds: Int64s,
    firsts: Int64s,
    starts: Int64s,
) -> int:
    count = 0
    for key in range(keys):
        row, stop, firsts[key] = key_bounds[key], key_bounds[key + 1], count
        while row < stop:
            first, last = times[row], times[row]
            if -_FAR < first < _FAR:
                first -= first % period
                last = first + period - 1
            bounds[count], starts[count] = row, first
            count, row = count + 1, stop if times[stop - 1] <= last else row + 1
            while row < stop and times[row] <= last:
                row += 1
    bounds[count], firsts[keys] = key_bounds[keys], count
    return count


@kernel
def _count_keys(
    codes: Int32s,
    firsts: Int64s,
    order: Int64s,
    is_new_key: Bytes,
    skipped: int,
    segments: int,
    seen: Int64s,
    counts: Int64s,
) -> int:
    key = 0
    for index in range(skipped, segments):
        key += is_new_key[index]
        for piece in range(firsts[order[index]], firsts[order[index] + 1]):
            counts[codes[piece]] += seen[codes[piece]] != key
            seen[codes[piece]] = key
    return 0
