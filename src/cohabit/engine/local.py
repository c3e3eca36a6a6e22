"""The embedded engine: one thread a core, standing in for whichever node a task belongs to."""

from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial

from cohabit.engine.interface import Output
from cohabit.engine.threads import stream_in_order


class LocalEngine:
    def run(
        self, tasks: Iterable[tuple[str, Callable[[str], Iterator[Output]]]]
    ) -> Generator[Output, None, None]:
        return stream_in_order(partial(function, node) for node, function in tasks)
