"""What the file layer needs from a thing that runs tasks."""

from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Protocol, TypeVar

Output = TypeVar("Output")


class Engine(Protocol):
    def run(
        self, tasks: Iterable[tuple[str, Callable[[str], Iterator[Output]]]]
    ) -> Generator[Output, None, None]:
        """Call each function with the name of its node, on that node.

        Outputs come in task order, and only a bounded amount waits for the consumer. Closing
        the generator cancels the tasks, and returns once none is running.
        """
