"""Which runs of a bucket to merge. Only neighbours merge, so equal rows keep the order of loading.

A generation is the runs that hold the same loads: one load's, or the key ranges of one merge. A
key has rows in each generation, so queries by key want few. Queries by time want the recent ones
small. Generations therefore grow with their age.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, groupby
from operator import attrgetter

from cohabit.catalog.records import Run, TableRecord
from cohabit.common.units import MIB
from cohabit.tables.write import run_writer

SMALL_BYTES = 8 * MIB
"""The size below which skipping runs saves nothing, and merging costs mostly the commit."""

OLDER_TO_NEWER = 5
"""A merged generation is at most this many times the size of all that came after it."""

MOST_AT_ONCE = 32
"""The most generations in one merge, which holds a few pages of each."""

FEWEST, GROWTH = 4, 3
FEWEST_SMALL, GROWTH_OF_SMALL = 8, 5
"""How many generations a load merges at least, and by what factor the largest must grow."""


@dataclass(frozen=True)
class Generations:
    """The generations of one bucket, oldest first."""

    table: TableRecord
    runs: list[list[Run]]

    @classmethod
    def of(cls, table: TableRecord, runs: Sequence[Run]) -> "Generations":
        if not table.key:
            return cls(table, [[run] for run in runs])
        return cls(table, [list(alike) for _, alike in groupby(runs, attrgetter("loads"))])

    def between(self, start: int, stop: int) -> list[Run]:
        return [run for runs in self.runs[start:stop] for run in runs]

    def size(self, start: int, stop: int) -> int:
        return self._sizes_before[stop] - self._sizes_before[start]

    @cached_property
    def _sizes_before(self) -> list[int]:
        return [0, *accumulate(sum(run.memory_bytes for run in runs) for runs in self.runs)]

    def starts(self, stop: int) -> Iterator[int]:
        """Yield each generation at which a merge that ends before `stop` may begin, going back."""
        most = float("inf")
        if not self.table.key:
            # With no key to divide it by, the merged run is sorted in memory.
            most = run_writer.RUN_BYTES
        elif self.table.time is not None:
            most = max(SMALL_BYTES, OLDER_TO_NEWER * self.size(stop, len(self.runs)))
        for start in reversed(range(max(0, stop - MOST_AT_ONCE), stop)):
            if (most := most - self.size(start, start + 1)) < 0:
                return
            yield start


Policy = Callable[[Generations], Iterator[list[Run]]]


def as_few(generations: Generations) -> Iterator[list[Run]]:
    """Yield all runs, in the longest stretches allowed. Some may be one generation already."""
    stop = len(generations.runs)
    while stop:
        start = min(generations.starts(stop), default=stop - 1)
        yield generations.between(start, stop)
        stop = start


def in_tiers(generations: Generations) -> Iterator[list[Run]]:
    """Yield the longest stretches of runs that are worth merging, from the newest back."""
    stop = len(generations.runs)
    while stop >= FEWEST:
        total, largest, chosen = 0, 0, None
        for start in generations.starts(stop):
            size = generations.size(start, start + 1)
            total, largest = total + size, max(largest, size)
            is_small = total <= SMALL_BYTES or not generations.table.key
            fewest, growth = (FEWEST_SMALL, GROWTH_OF_SMALL) if is_small else (FEWEST, GROWTH)
            if stop - start >= fewest and total >= growth * largest:
                chosen = start
        if chosen is not None:
            yield generations.between(chosen, stop)
        stop = stop - 1 if chosen is None else chosen
