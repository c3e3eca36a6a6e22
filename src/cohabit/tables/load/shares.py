"""The driver's handle on the nodes' shares of one load. A share whose node is lost moves."""

import secrets
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, TypeVar

from cohabit.common.feedback import Progress, notice
from cohabit.common.units import MIB, counted
from cohabit.errors import LostWorkError, StoreError
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Lost, Task, TaskContext, TaskMetrics
from cohabit.ingest.urls import RemoteFile
from cohabit.placement.topology import Node
from cohabit.tables.load import node_share
from cohabit.tables.load.node_share import NodeShare

Output = TypeVar("Output")
Step = Callable[[NodeShare, TaskContext], Iterable[Output]]
"""Runs on a node, with that node's share."""

LEAST_SLICE_BYTES = 16 * MIB
_MOST_SLICES = 8
"""Each node that takes a slice of a file downloads all of it."""
_MOST_MOVES = 4


@dataclass(eq=False)
class Share:
    """One node's part of a load: some whole files that follow each other, or a slice of one."""

    node: str
    files: list[RemoteFile]
    weight: float | None = None
    """The size of a slice, relative to the other slices of its file."""
    followers: list["Share"] = field(default_factory=list)
    """The other slices of the file, if this is its first."""
    is_read: bool = False
    moves: int = 0
    name: str = field(default_factory=lambda: secrets.token_hex(8))
    history: dict[str, tuple[Callable[[NodeShare], Any], Any]] = field(default_factory=dict)
    """The questions that have shaped it, and its answers, which a moved one must repeat."""


def divided(bundles: Sequence[list[RemoteFile]], nodes: Sequence[Node]) -> list[Share]:
    """Divide bundles of files among nodes, in order and in proportion to the nodes' speeds."""
    known = [file.size for files in bundles for file in files if file.size]
    usual = sum(known) / len(known) if known else 1
    sizes = [sum(file.size or usual for file in files) for files in bundles]
    per_speed = sum(sizes) / sum(node.speed for node in nodes)
    ends = list(accumulate(node.speed * per_speed for node in nodes))
    stretches, shares = list(pairwise([0.0, *ends])), list[Share]()
    for files, (start, stop) in zip(bundles, pairwise(accumulate(sizes, initial=0.0)), strict=True):
        first, last = (min(bisect_left(ends, at), len(nodes) - 1) for at in (start, stop))
        weights = {
            nodes[at].name: min(stop, stretches[at][1]) - max(start, stretches[at][0])
            for at in range(first, last + 1)
        }
        is_whole = len(files) > 1 or files[0].table
        count = 0 if is_whole else min(_MOST_SLICES, files[0].size // LEAST_SLICE_BYTES)
        heaviest = [node for node, _ in Counter(weights).most_common(max(1, count))]
        taking = [node for node in heaviest if weights[node] >= weights[heaviest[0]] / 4]
        if len(taking) > 1:
            slices = [Share(node, list(files), weights[node]) for node in taking]
            slices[0].followers = slices[1:]
            shares += slices
        elif shares and shares[-1].node == taking[0] and shares[-1].weight is None:
            shares[-1].files += files
        else:
            shares.append(Share(taking[0], list(files)))
    return shares


class Shares:
    """Runs the steps of a load on the nodes that have its shares."""

    def __init__(
        self,
        cluster: Cluster,
        shares: list[Share],
        download: Callable[[str, list[RemoteFile], TaskContext], Iterator[None]],
        progress: Progress,
    ) -> None:
        self.all = shares
        self._cluster = cluster
        self._download = download
        self._progress = progress
        self._open: set[Share] = set()

    def open(self, shares: Sequence[Share]) -> None:
        """Have each share download its files, and repeat the steps that it took before it moved."""
        self._open.update(shares)
        work = {share: partial(self._download, share.name, share.files) for share in shares}
        lost = [share for share, out in self._run("downloading", work) if isinstance(out, Lost)]
        for share in (share for share in shares if share not in lost):
            for question, answer in share.history.values():
                work = {share: partial(node_share.in_share, share.name, _as_step(question))}
                *_, (_, found) = self._run("checking", work)
                if isinstance(found, Lost):
                    lost.append(share)
                    break
                if answer is not None and found != answer:
                    raise LostWorkError(f"{share.files[0].name} has changed meanwhile")
        self.move(lost)

    def move(self, shares: Sequence[Share]) -> None:
        if not shares:
            return
        nodes = self._cluster.working_nodes()
        for share in shares:
            if share.moves == _MOST_MOVES:
                raise StoreError(
                    f"the worker died each time that it read {share.files[0].name}",
                    "it may need more memory than a node has; Ray's logs on the nodes say why",
                )
            load = Counter(each.node for each in self._open if each is not share)
            node = min(nodes, key=lambda n: (n.name == share.node, (load[n.name] + 1) / n.speed))
            notice(f"{node.name} reads {counted(len(share.files), 'file')} for {share.node}")
            share.node, share.name = node.name, secrets.token_hex(8)
            share.is_read, share.moves = False, share.moves + 1
        self.open(shares)

    def stream(
        self, stage: str, step: Step[Output], shares: Iterable[Share]
    ) -> Iterator[tuple[Share, Output | Lost]]:
        """Yield the outputs of each share's step, and move the shares that end with `Lost`."""
        lost = []
        work = {share: partial(node_share.in_share, share.name, step) for share in shares}
        for share, output in self._run(stage, work):
            lost += [share] if isinstance(output, Lost) else []
            yield share, output
        self.move(lost)

    def ask(
        self, stage: str, question: Callable[[NodeShare], Output], shares: Sequence[Share]
    ) -> dict[Share, Output]:
        answers: dict[Share, Output] = {}
        while left := [share for share in shares if share not in answers]:
            for share, answer in self.stream(stage, _as_step(question), left):
                if isinstance(answer, Lost):
                    answers.pop(share, None)
                else:
                    answers[share] = answer
        return {share: answers[share] for share in shares}

    def close(self, shares: Iterable[Share] | None = None) -> None:
        closing = list(self._open if shares is None else shares)
        self._open.difference_update(closing)
        with suppress(StoreError):
            list(self._run("reading", {s: partial(node_share.drop, s.name) for s in closing}))

    def _run(
        self, stage: str, work: Mapping[Share, Callable[[TaskContext], Iterator[Output]]]
    ) -> Iterator[tuple[Share, Output | Lost]]:
        if not (shares := list(work)):
            return
        tasks = [Task(partial(_numbered, n, work[s]), only_on=s.node) for n, s in enumerate(shares)]
        numbers = {id(task): number for number, task in enumerate(tasks)}
        for output in run_tasks(
            self._cluster, tasks, TaskMetrics(), partial(self._progress, stage)
        ):
            if isinstance(output, Lost):
                yield shares[numbers[id(output.task)]], output
            else:
                yield shares[output[0]], output[1]


def _as_step(question: Callable[[NodeShare], Output]) -> Step[Output]:
    return partial(_answer, question)


def _answer(
    question: Callable[[NodeShare], Output], own: NodeShare, context: TaskContext
) -> list[Output]:
    return [question(own)]


def _numbered(
    number: int, work: Callable[[TaskContext], Iterator[Output]], context: TaskContext
) -> Iterator[tuple[int, Output]]:
    return ((number, output) for output in work(context))
