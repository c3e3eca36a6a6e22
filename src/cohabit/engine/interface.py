"""What the file layer needs from a thing that runs tasks."""

from collections.abc import Callable, Iterator, Sequence
from threading import Event
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

if TYPE_CHECKING:
    import pyarrow as pa

Output = TypeVar("Output")


class WorkerLostError(Exception):
    """The node that a task ran on has died, or the process on it."""


class Engine(Protocol):
    """Runs a task's function on a node. It knows nothing of files or tables."""

    is_distributed: bool

    def slots(self) -> int:
        """How many tasks should be under way at once."""

    def run(
        self, node: str, function: Callable[[], Iterator[Output]], cancelled: Event
    ) -> Iterator[Output]:
        """The outputs of `function`, which runs on the node and only as far as they are taken."""

    def keep(self, table: "pa.Table") -> Any:
        """In a task: leave a table on this node, and return what stands for it."""

    def dataset(self, kept: Sequence[Any], schema: "pa.Schema") -> Any:
        """A Ray dataset of tables that were kept."""
