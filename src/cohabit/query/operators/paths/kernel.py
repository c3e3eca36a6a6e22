"""Finds each session's path, as the codes of its values."""

from typing import NamedTuple

import numpy as np

from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.common.merging import as_limit, is_beyond
from cohabit.query.operators.timeline import CODE, CODE_BITS, Timeline, events_of

NULL = 1
"""The code of an event with no value. It keeps its session going, and fills up a short path."""
ANYWHERE, ABSENT = 0, -1
"""Stand-ins for the code of a path's first or last value: none was given, or no event has it."""


class Shape(NamedTuple):
    """The options of a path, other than the values at its ends."""

    gap: int
    length: int
    folds_repeats: bool


class Walk:
    """A walk that finds the paths of some keys, or of one key that comes in several stretches."""

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._state = np.zeros(4, np.int64)
        self._recent = np.empty(shape.length, np.int64)

    @property
    def pending(self) -> Int64s:
        """The marks of the unfinished path. They must be changed for the next stretch."""
        return self._recent[: self._state[2]]

    def add(self, line: Timeline, first: int, last: int, *, is_last: bool) -> tuple[Int32s, Int64s]:
        """Walk one more timeline. Return each finished path's codes, and its first event's row."""
        gap, length, folds = self._shape
        # Memory is taken only as it is written to.
        paths, rows = (
            np.empty(length * (line.rows + 1), np.int32),
            np.empty(line.rows + 1, np.int64),
        )
        # fmt: off
        count = _walk(
            line.handle, line.keys, as_limit(gap), length, folds, first, last, is_last,
            self._state, self._recent, paths, rows,
        )
        # fmt: on
        return paths[: count * length].reshape(count, length), rows[:count]


@kernel
def _walk(
    line: Int64s,
    keys: int,
    gap: int,
    length: int,
    folds: int,
    first: int,
    last: int,
    is_last: int,
    state: Int64s,
    recent: Int64s,
    paths: Int32s,
    rows: Int64s,
) -> int:
    """Write each finished path to `paths`, and return their count.

    `recent` has the path so far; or, for paths up to a value, the session's last values.
    """
    found, before, is_done, count = 0, state[0], state[1], state[2]
    for key in range(keys):
        times, marks, stop = events_of(line, key)
        for at in range(stop):
            if is_beyond(before, times[at], gap):
                if count and last == ANYWHERE:
                    found = _emit(recent, 0, count, length, paths, rows, found)
                is_done, count = 0, 0
            before, code = times[at], marks[at] & CODE
            if is_done or code == NULL or (folds and count and recent[count - 1] & CODE == code):
                continue
            if last == ANYWHERE:
                if count or first == code or not first:
                    recent[count], count = marks[at], count + 1
                    is_done = count == length
                continue
            if count == length:
                for place in range(1, length):
                    recent[place - 1] = recent[place]
                count -= 1
            recent[count], count, start = marks[at], count + 1, 0
            if code == last:
                while first != ANYWHERE and start < count - 1 and recent[start] & CODE != first:
                    start += 1
                if first == ANYWHERE or start < count - 1:
                    found, is_done = _emit(recent, start, count, length, paths, rows, found), 1
        if is_last:
            if count and last == ANYWHERE:
                found = _emit(recent, 0, count, length, paths, rows, found)
            is_done, count = 0, 0
    state[0], state[1], state[2] = before, is_done, count
    return found


def _emit(
    recent: Int64s, start: int, stop: int, length: int, paths: Int32s, rows: Int64s, found: int
) -> int:
    for place in range(length):
        at = start + place
        paths[found * length + place] = recent[at] & CODE if at < stop else NULL
    rows[found] = recent[start] >> CODE_BITS
    return found + 1
