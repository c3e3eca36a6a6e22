"""Carries out moves: copy, verify, publish, and only then delete.

A copy that an interrupted run has left is verified and used, so the next run resumes the work.
"""

import secrets
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import NamedTuple, TypedDict

from cohabit.catalog import files as catalog
from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import Progress
from cohabit.errors import NodeError, StoreError
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.locks import oldest_reader
from cohabit.files.runtime.reader import replica_fault
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.files.upkeep.inspection import ReplicaHealth
from cohabit.placement.recovery import Move, schedule
from cohabit.placement.safety import spread


class Copy(TypedDict):
    """One replica that was copied, or in a dry run would be."""

    name: str
    locator: str | None
    source: str
    target: str
    bytes: int


class _Failure(NamedTuple):
    """Why a copy failed, and whether another target might do."""

    reason: str
    is_the_targets: bool


class Mover:
    """Moves replicas, and keeps `files` and `findings` current. A dry run changes only these."""

    def __init__(
        self,
        cluster: Cluster,
        files: Iterable[StoredFile],
        findings: ReplicaHealth,
        progress: Progress,
        *,
        dry_run: bool,
    ) -> None:
        self.files = {file.path: file for file in files}
        self.findings = findings
        self.copies: list[Copy] = []
        self.deferred_bytes = 0
        self.refused: dict[tuple[str, str], str] = {}
        """Why a node did not take a file, by the file's path and the node."""
        self._cluster = cluster
        self._progress = progress
        self._dry_run = dry_run
        self._nodes = {node.name: node for node in cluster.config.nodes}
        self._required = cluster.config.required_spread

    def run(self, moves: Sequence[Move], limit: int, *, whole_locators: bool) -> None:
        """Carry out the moves. With `whole_locators`, a locator's files all move or none does."""
        units: dict[str, list[Move]] = defaultdict(list)
        unit_of = {}
        for move in moves:
            key, locator = move.file.key, move.file.locator
            unit_of[key] = f"/{locator}" if whole_locators and locator else key
            units[unit_of[key]].append(move)
        rounds = list(schedule(moves, self._nodes, limit))
        waiting = Counter(unit_of[f.key] for streams in rounds for s in streams for f in s.files)
        arrived = {move.file.key: set(move.file.good) for move in moves}
        self._publish([units[u] for u in units if not waiting[u]], arrived, whole_locators)
        for number, streams in enumerate(rounds):
            jobs = [(s.source, s.target, [self.files[f.key] for f in s.files]) for s in streams]
            ready = []
            for source, target, file, failure in self._copy(jobs, number, len(rounds)):
                if failure is None:
                    arrived[file.path].add(target)
                    self.copies.append(_copy(file, source, target))
                elif failure.is_the_targets:
                    self.refused[file.path, target] = failure.reason
                waiting[unit_of[file.path]] -= 1
                if not waiting[unit_of[file.path]]:
                    ready.append(units[unit_of[file.path]])
            self._publish(ready, arrived, whole_locators)

    def set_nodes(self, changed: Sequence[StoredFile]) -> None:
        before = [self.files[file.path] for file in changed]
        self.files.update((file.path, file) for file in changed)
        if self._dry_run or not changed:
            return
        with journal.changing(self._cluster) as db:
            commit = catalog.add_commit(db, secrets.token_hex(8))
            for file in changed:
                catalog.set_nodes(db, file, file.nodes, commit)
        dropped = defaultdict(list)
        for old, new in zip(before, changed, strict=True):
            for node in set(old.nodes) - set(self._cluster.storage.servers(new.nodes, old.nodes)):
                dropped[node].append(old)
        reader = oldest_reader(self._cluster.directory)
        for node, files in dropped.items():
            if reader is not None and reader < commit:
                self.deferred_bytes += sum(file.size for file in files)
                continue
            # What stays on a node that is down is an orphan, for `vacuum`.
            with suppress(NodeError):
                self._cluster.storage.delete(node, [file.path for file in files])

    def _copy(
        self, jobs: list[tuple[str, str, list[StoredFile]]], number: int, rounds: int
    ) -> Iterator[tuple[str, str, StoredFile, _Failure | None]]:
        outcomes: list[list[_Failure | None]] = [[None] * len(files) for *_, files in jobs]
        if not self._dry_run:
            tasks = [Task(partial(_copy_files, *job), near=[job[1]]) for job in jobs]

            def on_progress(share: float) -> None:
                self._progress("copying", (number + share) / rounds)

            with closing(run_tasks(self._cluster, tasks, TaskMetrics(), on_progress)) as outputs:
                outcomes = list(outputs)
        for (source, target, files), failures in zip(jobs, outcomes, strict=True):
            for file, failure in zip(files, failures, strict=True):
                yield source, target, file, failure

    def _publish(
        self, units: Iterable[list[Move]], arrived: dict[str, set[str]], whole_locators: bool
    ) -> None:
        changed = []
        for unit in units:
            if whole_locators and not all(arrived[m.file.key].issuperset(m.targets) for m in unit):
                continue
            for move in unit:
                file, good = self.files[move.file.key], arrived[move.file.key]
                for node in good:
                    self.findings.faults.pop((file.path, node), None)
                nodes = self._kept(file, move.targets, good)
                if nodes != file.nodes:
                    changed.append(replace(file, nodes=nodes))
        self.set_nodes(changed)

    def _kept(self, file: StoredFile, targets: tuple[str, ...], good: set[str]) -> tuple[str, ...]:
        """Return a file's nodes after a move: the targets, or else its old and new nodes together.

        No replica is given up while the file is short: even one that is down may come back. Nor is
        a good one given up if that would leave the file less safe than it must be.
        """
        before = spread([self._nodes[name] for name in self.findings.good(file)])
        after = spread([self._nodes[name] for name in targets])
        is_safe = after.meets(before.at_most(self._required))
        if (
            is_safe
            and good.issuperset(targets)
            and len(targets) >= self._cluster.config.rules.replicas
        ):
            return targets
        return tuple(sorted(good.union(file.nodes)))


def _copy(file: StoredFile, source: str, target: str) -> Copy:
    return Copy(name=file.name, locator=file.locator, source=source, target=target, bytes=file.size)


def _copy_files(
    source: str, target: str, files: list[StoredFile], context: TaskContext
) -> Iterator[list[_Failure | None]]:
    failures = [_copy_file(source, target, file, context) for file in files]
    context.reader.forget_faults()
    for directory in {
        str(PurePosixPath(f.path).parent) for f, bad in zip(files, failures, strict=True) if not bad
    }:
        for error in context.storage.sync_directories([target], directory):
            failures = [_Failure(error.reason, True)] * len(files)
    yield failures


def _copy_file(source: str, target: str, file: StoredFile, context: TaskContext) -> _Failure | None:
    if replica_fault(context.storage, target, file) is None:
        return None
    try:
        context.storage.write([target], file.path, context.reader.chunks(file, source), sync=True)
    except NodeError as error:
        return _Failure(error.reason, True)
    except StoreError as error:
        return _Failure(error.message, False)
    fault = replica_fault(context.storage, target, file)
    return None if fault is None else _Failure(f"after the copy, {fault}", True)
