"""What the file layer needs from a thing that runs tasks."""

from collections.abc import Callable, Iterator, Sequence
from threading import Event
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

if TYPE_CHECKING:
    import pyarrow as pa

Output = TypeVar("Output")


class WorkerLostError(Exception):
    """The node that a task ran on has died or fallen silent, or the process on it."""

    def __init__(self, node: str) -> None:
        super().__init__(node)
        self.node = node


Attempt = tuple[str, Callable[[], Iterator[Output]]]
"""A node, and the function that does a task there."""
SecondAttempt = Callable[[], Attempt[Output] | None]
"""A callback that may name another way to run a task. It is asked now and then while the task has
given nothing, until it names one."""


class Engine(Protocol):
    """Runs a task's function on a node. It knows nothing of files or tables."""

    is_distributed: bool

    def slots(self) -> int:
        """Return how many tasks should be under way at once."""

    def cores(self, node: str) -> int:
        """Return how many tasks a node works on at once, or 1 if nodes do not differ in that."""

    def run(
        self,
        node: str,
        function: Callable[[], Iterator[Output]],
        cancelled: Event,
        second: SecondAttempt[Output] | None = None,
    ) -> Iterator[Output]:
        """Run `function` on the node and yield its outputs, going only as far as they are taken.

        Of two attempts, the one that answers first gives all outputs.
        """

    def keep(self, table: "pa.Table") -> Any:
        """Leave a table on the node of the calling task, and return a reference to it."""

    def dataset(self, kept: Sequence[Any], schema: "pa.Schema") -> Any:
        """Make a Ray dataset of tables that were kept."""
