"""Takes the rows of a wide exchange to their buckets in two steps.

If each of a thousand senders had a slice for each of 4,096 buckets, the driver would list four
million slices, and the nodes would fetch them one by one. So the senders divide their rows only
into 64 spans of 64 buckets, and a second stage divides each span. A broadcast is collected
likewise, so that not every sender writes to every node.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import isqrt

from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.runner import Runner
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.tables.shuffle.blocks import SLOT
from cohabit.tables.shuffle.exchange import (
    BLOCK_BYTES,
    Origin,
    ShuffleBlock,
    ShuffleWriter,
    SlicesOfBlocks,
    WaitingBlocks,
)

MOST_PAIRS = 32_768
"""Up to so many pairs of a node and a receiver, it is cheaper to send each row only once."""
_FEWEST_SLICES = 64


class Relay:
    """An exchange whose senders write to `first`. Only a wide one has a second step."""

    def __init__(self, cluster: Cluster, rows: WaitingBlocks, *, is_aligned: bool = False) -> None:
        """`is_aligned` says that each sender has rows of its own buckets only."""
        writer = rows.shuffle_writer
        receivers = len(cluster.config.nodes) if writer.is_everywhere else writer.buckets
        self.first = self._last = rows
        if not is_aligned and is_relayed(cluster, receivers):
            span = isqrt(writer.buckets)
            self.first = WaitingBlocks(replace(writer, span=span, is_everywhere=False))
            self._last = WaitingBlocks(replace(writer, key=[SLOT]))

    def finish(self, runner: Runner) -> WaitingBlocks:
        """Return the rows by bucket, once all senders have run."""
        first, last = self.first, self._last
        if first is last or not first.blocks:
            return last
        runner = replace(runner, metrics=TaskMetrics())

        def relayed(parts: list[SlicesOfBlocks]) -> list[list[ShuffleBlock]]:
            work = partial(_divided, last.shuffle_writer)
            tasks = [Task(partial(work, part), recover=first.recover) for part in parts]
            return list(runner.run("shuffling", tasks))

        parts = list(_parts(first))
        last.add(list(map(Origin, relayed(parts), parts)), relayed)
        return last


def is_relayed(cluster: Cluster, receivers: int) -> bool:
    pairs = len(cluster.config.nodes) * receivers
    return cluster.engine.is_distributed and receivers > 1 and pairs > MOST_PAIRS


def _parts(rows: WaitingBlocks) -> Iterator[SlicesOfBlocks]:
    """Cut each span's slices, in their order, into parts that make about one block each."""
    most = max(_FEWEST_SLICES, rows.buckets)
    for span in range(rows.buckets):
        part, size = [], 0.0
        for block, place in rows.of_buckets([span]).places:
            part.append((block, place))
            size += block.rows_at(place) * block.bytes_a_row
            if len(part) == most or size >= BLOCK_BYTES:
                yield SlicesOfBlocks(part)
                part, size = [], 0.0
        if part:
            yield SlicesOfBlocks(part)


def _divided(
    writer: ShuffleWriter, part: SlicesOfBlocks, context: TaskContext
) -> Iterator[list[ShuffleBlock]]:
    yield list(writer(part.stream(context), context))
