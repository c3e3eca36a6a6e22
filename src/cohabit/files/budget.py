"""Shares out a query's memory limit among its tasks."""

from dataclasses import dataclass

from cohabit.common.units import MIB, format_bytes, parse_bytes
from cohabit.errors import UsageError

_PROGRAM_BYTES = 200 * MIB
"""Python and the libraries, before they hold any row."""
_SMALLEST_TASK_BYTES = 160 * MIB
SMALLEST_LIMIT = 400_000_000


@dataclass(frozen=True)
class Budget:
    bytes: int
    """For the rows of all tasks together."""

    @classmethod
    def of(cls, limit: str | int | None) -> "Budget | None":
        if limit is None:
            return None
        if parse_bytes(limit) < SMALLEST_LIMIT:
            raise UsageError(
                f"a query cannot keep to a memory limit of {format_bytes(parse_bytes(limit))}",
                f"give at least {SMALLEST_LIMIT // 10**6}MB",
            )
        return cls(parse_bytes(limit) - _PROGRAM_BYTES)

    def tasks(self, slots: int) -> int:
        """How many may be under way at once."""
        return max(1, min(slots, self.bytes // _SMALLEST_TASK_BYTES))
