"""Finds each session's path, as the codes of its values."""

from typing import NamedTuple

import numpy as np

from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.common.merging import as_limit, is_beyond
from cohabit.query.operators.timeline import CODE, Timeline, events_of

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
        self._recent = np.empty(shape.length, np.int32)

    @property
    def pending(self) -> Int32s:
        """The codes of the unfinished path. They must be changed if the next stretch has others."""
        return self._recent[: self._state[2]]

    def add(self, line: Timeline, first: int, last: int, *, is_last: bool) -> Int32s:
        """Walk one more timeline, and return a row of codes for each path that is finished."""
        gap, length, folds = self._shape
        # Memory is taken only as it is written to.
        paths = np.empty(length * (line.rows + 1), np.int32)
        # fmt: off
        count = _walk(
            line.handle, line.keys, as_limit(gap), length, folds, first, last, is_last,
            self._state, self._recent, paths,
        )
        # fmt: on
        return paths[: count * length].reshape(count, length)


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
    recent: Int32s,
    paths: Int32s,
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
                    found = _emit(recent, 0, count, length, paths, found)
                is_done, count = 0, 0
            before, code = times[at], marks[at] & CODE
            if is_done or code == NULL or (folds and count and recent[count - 1] == code):
                continue
            if last == ANYWHERE:
                if count or first == code or not first:
                    recent[count], count = code, count + 1
                    is_done = count == length
                continue
            if count == length:
                for place in range(1, length):
                    recent[place - 1] = recent[place]
                count -= 1
            recent[count], count, start = code, count + 1, 0
            if code == last:
                while first != ANYWHERE and start < count - 1 and recent[start] != first:
                    start += 1
                if first == ANYWHERE or start < count - 1:
                    found, is_done = _emit(recent, start, count, length, paths, found), 1
        if is_last:
            if count and last == ANYWHERE:
                found = _emit(recent, 0, count, length, paths, found)
            is_done, count = 0, 0
    state[0], state[1], state[2] = before, is_done, count
    return found


def _emit(recent: Int32s, start: int, stop: int, length: int, paths: Int32s, found: int) -> int:
    for place in range(length):
        paths[found * length + place] = recent[start + place] if start + place < stop else NULL
    return found + 1
