"""Which of a table's runs can hold the rows that a filter keeps."""

from dataclasses import dataclass
from math import inf

from cohabit.catalog.records import Run
from cohabit.common.geometry import Box


@dataclass(frozen=True)
class RunFilter:
    """The buckets, times and places that can matter. A run outside them has no wanted row."""

    buckets: frozenset[int] | None = None
    """None is all of them."""
    seconds: tuple[float, float] | None = None
    """The first and last second of the time column, since 1970. None also keeps null times."""
    box: Box | None = None
    """What a run's shapes must be able to meet."""

    def __and__(self, other: "RunFilter") -> "RunFilter":
        buckets = [each for each in (self.buckets, other.buckets) if each is not None]
        (first, last), (other_first, other_last) = (s.seconds or (-inf, inf) for s in (self, other))
        return RunFilter(
            frozenset.intersection(*buckets) if buckets else None,
            (self.seconds or other.seconds) and (max(first, other_first), min(last, other_last)),
            self.box or other.box,
        )

    def __or__(self, other: "RunFilter") -> "RunFilter":
        ours, theirs = self.seconds, other.seconds
        return RunFilter(
            None if self.buckets is None or other.buckets is None else self.buckets | other.buckets,
            ours and theirs and (min(ours[0], theirs[0]), max(ours[1], theirs[1])),
        )

    def has(self, run: Run) -> bool:
        if self.buckets is not None and run.bucket not in self.buckets:
            return False
        if self.box is not None and not (run.bounds and run.bounds.overlaps(self.box)):
            return False
        if self.seconds is None or run.first_second is None or run.last_second is None:
            return self.seconds is None
        return run.first_second <= self.seconds[1] and run.last_second >= self.seconds[0]


ALL = RunFilter()
