"""Puts the outputs of parcels back into the order of their tasks.

A parcel is the tasks that go to one node in one message. A job's tasks take turns among the nodes,
so all parcels are under way at once, and each is read only as far as its tasks are due.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import count, islice
from threading import Event
from typing import Any, NamedTuple

from cohabit.common.units import MIB
from cohabit.engine.threads import stream_in_order

_WAITING_BYTES = 96 * MIB
"""What may wait for its turn in all parcels together, unless that leaves each less than 1 MiB."""


class Parcel(NamedTuple):
    """Some tasks of a job, and the function that gives their outputs, one task after another."""

    numbers: Sequence[int]
    """The tasks' places in the job, ascending."""
    outputs: Callable[[Event], Iterator[Any]]


def in_task_order(parcels: Iterable[Parcel], at_once: int, end: type) -> Generator[Any, None, None]:
    """Yield the outputs of tasks 0, 1, 2 and so on. Each task's last output has the type `end`.

    The parcels come in the order of their first tasks. More than `at_once` of them are under way
    only if the task that is due is in none of those.
    """
    upcoming, most_waiting = iter(parcels), max(MIB, _WAITING_BYTES // at_once)
    of_task: dict[int, _Stream] = {}
    streams: set[_Stream] = set()
    try:
        for number in count():
            needed = 0 if number in of_task else 1
            for parcel in islice(upcoming, max(at_once - len(streams), needed)):
                streams.add(stream := _Stream(parcel, most_waiting))
                of_task.update(dict.fromkeys(parcel.numbers, stream))
            if number not in of_task:
                return
            stream = of_task.pop(number)
            while not isinstance(output := next(stream.outputs), end):
                yield output
            yield output
            if number == stream.last:
                next(stream.outputs, None)
                streams.remove(stream)
    finally:
        # All are told first, as closing one waits for its node.
        with ExitStack() as stack:
            for stream in streams:
                stream.cancelled.set()
                stack.callback(stream.outputs.close)


class _Stream:
    """A parcel that is under way, on a thread of its own."""

    def __init__(self, parcel: Parcel, most_waiting: int) -> None:
        self.last = parcel.numbers[-1]
        self.cancelled = cancelled = Event()

        def job() -> Iterator[Any]:
            yield None
            yield from parcel.outputs(cancelled)

        self.outputs = stream_in_order([job], 1, cancelled, most_waiting)
        # A stream starts only when its first output is asked for.
        next(self.outputs)
