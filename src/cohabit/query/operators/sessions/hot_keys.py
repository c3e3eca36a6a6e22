"""The sessions of a key whose events do not fit in memory, a stretch of time after another."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from cohabit.query.operators.sessions.kernel import Sessions


class Numbering:
    """Numbers each stretch's sessions on from the stretch before, whose last one may go on."""

    def __init__(self, gap: int) -> None:
        self._gap = gap
        self._number = 0
        self._end: int | None = None

    def __call__(self, found: Sessions) -> Sessions:
        goes_on = self._end is not None and int(found.start[0]) - self._end <= self._gap
        numbers = found.number + (self._number - goes_on)
        self._number, self._end = int(numbers[-1]), int(found.end[-1])
        return replace(found, number=numbers)


def whole_sessions(stretches: Iterable[Sessions]) -> Iterator[Sessions]:
    """Joins the parts of a session that spans stretches, by holding back the last of each."""
    held = None
    for found in stretches:
        rows = np.stack([found.key, found.number, found.start, found.end, found.count])
        if held is not None and held[1, 0] == found.number[0]:
            rows[2, 0], rows[4, 0] = held[2, 0], rows[4, 0] + held[4, 0]
        elif held is not None:
            rows = np.concatenate([held, rows], axis=1)
        held = rows[:, -1:].copy()
        if rows.shape[1] > 1:
            yield _sessions(rows[:, :-1])
    if held is not None:
        yield _sessions(held)


def _sessions(rows: np.ndarray) -> Sessions:
    key, number, start, end, count = rows
    return Sessions(key, number, start, end, count, np.empty(0, np.int64))
