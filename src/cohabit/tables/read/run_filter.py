"""Which of a table's runs can hold the rows that a filter keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import TypeVar

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common.geometry import Box
from cohabit.tables.layout.bucket_hash import buckets_of
from cohabit.tables.layout.key_directory import Key, ordered

Item = TypeVar("Item")


@dataclass(frozen=True)
class RunFilter:
    """The buckets, times and places that can matter. A run outside them has no wanted row."""

    buckets: frozenset[int] | None = None
    """None is all of them."""
    seconds: tuple[float, float] | None = None
    """The first and last second of the time column, since 1970. None also keeps null times."""
    box: Box | None = None
    """What a run's shapes must be able to meet."""
    keys: frozenset[Key] | None = None
    """The values that the key's first column can have. None is all of them."""
    file_ids: frozenset[int | None] | None = None
    is_round: bool = False
    """Whether the box has longitudes, and so counts again after each whole turn."""

    def __and__(self, other: "RunFilter") -> "RunFilter":
        (first, last), (other_first, other_last) = (s.seconds or (-inf, inf) for s in (self, other))
        return RunFilter(
            _both(self.buckets, other.buckets),
            (self.seconds or other.seconds) and (max(first, other_first), min(last, other_last)),
            self.box or other.box,
            _both(self.keys, other.keys),
            _both(self.file_ids, other.file_ids),
            self.is_round or other.is_round,
        )

    def __or__(self, other: "RunFilter") -> "RunFilter":
        ours, theirs = self.seconds, other.seconds
        return RunFilter(
            _either(self.buckets, other.buckets),
            ours and theirs and (min(ours[0], theirs[0]), max(ours[1], theirs[1])),
            self.box and other.box and self.box.around(other.box),
            _either(self.keys, other.keys),
            is_round=self.is_round or other.is_round,
        )

    def has(self, run: Run) -> bool:
        if self.buckets is not None and run.bucket not in self.buckets:
            return False
        if self.file_ids is not None and run.file.id not in self.file_ids:
            return False
        if self.box is not None and not (run.bounds and self._meets(self.box, run.bounds)):
            return False
        if self.seconds is None or run.first_second is None or run.last_second is None:
            return self.seconds is None
        return run.first_second <= self.seconds[1] and run.last_second >= self.seconds[0]

    def _meets(self, box: Box, bounds: Box) -> bool:
        if self.is_round and bounds.xmax - bounds.xmin > 180:
            # An edge this wide goes the other way round, outside of its box.
            bounds = bounds._replace(xmax=max(bounds.xmax, bounds.xmin + 360))
        shifts = range(-4 * 360, 5 * 360, 360) if self.is_round else [0]
        return any(
            bounds.overlaps(box._replace(xmin=box.xmin + s, xmax=box.xmax + s)) for s in shifts
        )


ALL = RunFilter()


def of_keys(keys: Sequence[pa.Array], buckets: int) -> RunFilter:
    """Return the filter for some keys, which are given as one array for each key column."""
    firsts = frozenset(ordered(keys[0]).to_pylist())
    return RunFilter(frozenset(buckets_of(keys, buckets)), keys=firsts)


def _both(first: frozenset[Item] | None, second: frozenset[Item] | None) -> frozenset[Item] | None:
    return second if first is None else first if second is None else first & second


def _either(
    first: frozenset[Item] | None, second: frozenset[Item] | None
) -> frozenset[Item] | None:
    return None if first is None or second is None else first | second
