"""Finds each session's path, as the codes of its values."""

from typing import NamedTuple

import numpy as np

from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s, kernel
from cohabit.common.merging import as_limit, is_beyond
from cohabit.query.operators.timeline import CODE, Timeline

NULL = 1
"""The code of an event with no value. It keeps its session going, and fills up a short path."""
ANYWHERE, ABSENT = 0, -1
"""In place of the code at which paths begin or end: none was asked for, or no event has it."""


class Shape(NamedTuple):
    """What is asked of a path, but for the values at its ends."""

    gap: int
    length: int
    folds_repeats: bool


class Walk:
    """A walk through some keys; or through one, whose timeline comes in several stretches."""

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._state = np.zeros(4, np.int64)
        self._recent = np.empty(shape.length, np.int32)

    @property
    def pending(self) -> Int32s:
        """The codes of the unfinished path. They must be changed if the next stretch has others."""
        return self._recent[: self._state[2]]

    def add(self, line: Timeline, first: int, last: int, *, is_last: bool) -> Int32s:
        """A row for each path that is finished."""
        gap, length, folds = self._shape
        sessions = _count_sessions(*line.arguments, as_limit(gap)) + 1
        paths = arrays.scratch_bytes(4 * length * sessions).view(np.int32)
        # fmt: off
        count = _walk(
            *line.arguments, as_limit(gap), length, folds, first, last, is_last,
            self._state, self._recent, paths,
        )
        # fmt: on
        return paths[: count * length].reshape(count, length)


def counted(paths: Int32s) -> tuple[Int32s, Int64s]:
    """Each distinct path, and how often it occurs. `paths` is overwritten."""
    slots = np.full(1 << (2 * len(paths)).bit_length(), -1, np.int32)
    counts = np.zeros(len(paths), np.int64)
    distinct = _count_paths(paths, len(paths), paths.shape[1], slots, len(slots) - 1, counts)
    return paths[:distinct], counts[:distinct]


@kernel
def _count_sessions(
    times: Int64s, marks: Int64s, starts: Int64s, stops: Int64s, keys: int, gap: int
) -> int:
    sessions = keys
    for key in range(keys):
        for at in range(starts[key] + 1, stops[key]):
            sessions += is_beyond(times[at - 1], times[at], gap)
    return sessions


@kernel
def _walk(
    times: Int64s,
    marks: Int64s,
    starts: Int64s,
    stops: Int64s,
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
    """`recent` has the path so far; or, for paths up to a value, the session's last values."""
    found, before, is_done, count = 0, state[0], state[1], state[2]
    for key in range(keys):
        for at in range(starts[key], stops[key]):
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


@kernel
def _count_paths(
    paths: Int32s, count: int, length: int, slots: Int32s, mask: int, counts: Int64s
) -> int:
    """A hash table with linear probing. The distinct paths move to the front."""
    distinct = 0
    for path in range(0, count * length, length):
        slot = 0
        for place in range(length):
            slot = (slot ^ paths[path + place]) * 0x2545F4914F6CDD1D
            slot ^= slot >> 32
        while (other := slots[slot & mask]) >= 0:
            place = 0
            while place < length and paths[other * length + place] == paths[path + place]:
                place += 1
            if place == length:
                break
            slot += 1
        if other < 0:
            for place in range(length):
                paths[distinct * length + place] = paths[path + place]
            slots[slot & mask], other, distinct = distinct, distinct, distinct + 1
        counts[other] += 1
    return distinct
