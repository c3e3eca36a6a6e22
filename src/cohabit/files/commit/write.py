"""All-or-nothing writes: record the intent, write and sync the replicas, publish at once.

A writer holds a file lock for as long as its intent stands. The kernel drops the lock when the
process dies, which is how the next writer knows that it may remove what was left behind.
"""

import os
import secrets
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from random import Random

from cohabit.catalog import files, usage
from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.nodes import read_config
from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import notice
from cohabit.common.names import listing
from cohabit.common.units import counted, format_bytes
from cohabit.errors import LostRowsError, NodeError, StoreError
from cohabit.files.commit import continuity, journal
from cohabit.files.commit.destination import Destination
from cohabit.files.commit.jobs import Outcome, WriteJob, Written, tasks_of
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster, as_found
from cohabit.files.runtime.locks import is_writing, writer_lock
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import TaskMetrics
from cohabit.placement.placer import Placer
from cohabit.storage.interface import FILES, SCRATCH, TABLES, NodeState, Storage


class Commit:
    """One write in progress. None of its files is visible before `publishing` ends."""

    def __init__(self, cluster: Cluster, directory: str, token: str, region: str | None) -> None:
        self.token = token
        self._region = region
        self._cluster = cluster
        self.directory = directory
        # A query's working files are not synced, and have a spare only where a node can die.
        self._working_replicas = min(
            cluster.config.rules.replicas, 1 + cluster.engine.is_distributed
        )
        self._is_durable = directory.startswith((TABLES, FILES))
        self._failures: dict[str, str] = {}
        self._overflowed: set[str] = set()
        self._is_retry = False
        self._is_hidden = cluster.has_one_directory

    @property
    def storage(self) -> Storage:
        return self._cluster.storage

    @property
    def slots(self) -> int:
        """How many jobs can run at once."""
        return self._cluster.engine.slots()

    def record_intent(self) -> None:
        """Record the intent early, for tasks that write files with the token by themselves."""
        with self._cluster.catalog.write() as db:
            catalog.add_intent(db, self.token, self.directory)

    def least_room(self) -> int:
        """Return the bytes that the fullest node can still take."""
        states = self._cluster.probe()
        with self._cluster.catalog.read() as db:
            placer = placer_for(db, states, replicas=1)
        used = placer.usage.used
        rooms = ((n.capacity_bytes or 0) - used.get(n.name, 0) for n in placer.nodes.values())
        return min(rooms, default=0)

    def write(
        self,
        data_set: str,
        jobs: Sequence[WriteJob[Written]],
        on_progress: Callable[[float], None],
        budget: MemoryBudget | None = None,
        make_again: Callable[[set[str]], bool] | None = None,
    ) -> list[Written]:
        """Run each job on the nodes that placement gives it, going round those that fail.

        `make_again` replaces the input that was waiting on some nodes, and says if it could.
        """
        done: dict[int, Outcome[Written]] = {}
        while left := [index for index in range(len(jobs)) if index not in done]:
            own = [jobs[index] for index in left]
            placed = list(zip(left, own, self._reserve(data_set, own), strict=True))
            tasks = tasks_of(placed, self.slots)
            for outcomes in run_tasks(self._cluster, tasks, TaskMetrics(), on_progress, budget):
                done.update((outcome.number, outcome) for outcome in outcomes)
            lost = [o.result for o in done.values() if isinstance(o.result, LostRowsError)]
            self._drop_failed(done)
            if lost and not (make_again and make_again({error.node for error in lost})):
                raise lost[0]
            self._is_retry = self._is_retry or len(done) < len(jobs)
        self._report([file for outcome in done.values() for file in outcome.files])
        results = (done[index].result for index in range(len(jobs)))
        return [result for result in results if not isinstance(result, NodeError | LostRowsError)]

    @contextmanager
    def publishing(
        self, files: Sequence[StoredFile], others: Sequence["Commit"] = ()
    ) -> Iterator[tuple[Transaction, int]]:
        """Publish `files` together with what the caller adds to the transaction.

        Some of them may have been written by `others`, which end with this one.
        """
        with journal.changing(self._cluster) as db:
            dead = [c.token for c in (self, *others) if not catalog.remove_intent(db, c.token)]
            if any(token in file.path for token in dead for file in files):
                raise StoreError(
                    "this write was taken for dead, as its lock file or the catalog was replaced",
                    "nothing was committed; try again",
                )
            commit = catalog.add_commit(db, self.token)
            catalog.add_files(db, files, commit)
            self._check_capacity(db, {node for file in files for node in file.nodes})
            yield db, commit

    def _reserve(self, data_set: str, jobs: Sequence[WriteJob[Written]]) -> list[Destination]:
        states = self._cluster.probe()
        self._cluster.live_nodes(states)
        continuity.verify(self._cluster, states)
        chosen: dict[int, tuple[str, ...]] = {}
        # One write transaction, so that concurrent first files of a locator agree on its nodes.
        with self._cluster.catalog.write() as db:
            catalog.add_intent(db, self.token, self.directory)
            placer = placer_for(
                db,
                states,
                [data_set],
                {job.locator for job in jobs if job.locator is not None},
                avoid=self._failures,
                replicas=None if self._is_durable else self._working_replicas,
                regions={data_set: self._region} if self._region else None,
            )
            # Largest first, so that the small ones can even out what the large ones leave.
            for index in _largest_first(jobs):
                locator, size = jobs[index].locator, jobs[index].size
                if locator is not None and placer.is_crowded_out(locator, size):
                    self._overflowed.add(locator)
                chosen[index] = placer.place(size, locator, data_set)
                if not chosen[index]:
                    raise self._no_room(size)
            placed = ((jobs[i].locator, nodes, jobs[i].size) for i, nodes in chosen.items())
            catalog.reserve(db, self.token, data_set, placed)
        return [self._destination(data_set, job, chosen[i]) for i, job in enumerate(jobs)]

    def _destination(
        self, data_set: str, job: WriteJob[Written], nodes: tuple[str, ...]
    ) -> Destination:
        destination = Destination(
            directory=self.directory,
            token=self.token,
            data_set=data_set,
            is_durable=self._is_durable,
            is_hidden=self._is_hidden,
            locator=job.locator,
            nodes=nodes,
        )
        is_at_risk = self._is_retry and self._cluster.engine.is_distributed
        return destination.renamed() if is_at_risk else destination

    def _drop_failed(self, done: dict[int, Outcome[Written]]) -> None:
        """Note the nodes that have failed, and undo the jobs that they have spoiled."""
        failures = [o.result for o in done.values() if isinstance(o.result, NodeError)]
        unsynced = []
        if self._is_durable:
            nodes = {node for o in done.values() for file in o.files for node in file.nodes}
            unsynced = self._cluster.storage.sync_directories(nodes, self.directory)
        self._failures |= {failure.node: failure.reason for failure in (*unsynced, *failures)}
        lost = {failure.node for failure in unsynced}
        for index, outcome in list(done.items()):
            is_spoiled = lost and any(lost.intersection(file.nodes) for file in outcome.files)
            if is_spoiled or isinstance(outcome.result, NodeError | LostRowsError):
                del done[index]
                for file in outcome.files:
                    for node in file.nodes:
                        with suppress(NodeError):
                            self._cluster.storage.delete(node, [file.path])

    def _no_room(self, size: int) -> StoreError:
        if self._failures:
            causes = "; ".join(f"{node}: {reason}" for node, reason in self._failures.items())
            return StoreError(f"cannot write to any node ({causes})", "nothing was committed")
        return StoreError(
            f"no node has room for another {format_bytes(size)}",
            "nothing was committed; `cohabit vacuum` or `cohabit node add` makes room",
        )

    def _report(self, files: Sequence[StoredFile]) -> None:
        for node, reason in self._failures.items():
            notice(f"wrote to other nodes in place of {node}: {reason}")
        if not self._is_durable:
            return
        if self._overflowed:
            notice(
                f"{counted(len(self._overflowed), 'locator')} spilled from full nodes to others"
                f" ({listing(sorted(self._overflowed)[:3])}); `cohabit repair` gathers what it can"
            )
        replicas = self._cluster.config.rules.replicas
        if short := sum(len(file.nodes) < replicas for file in files):
            notice(
                f"too few nodes are up and have room: {counted(short, 'file')} got fewer than"
                f" {replicas} replicas; `cohabit repair` adds them later"
            )

    def _check_capacity(self, db: Transaction, written_to: set[str]) -> None:
        """Refuse a commit that overfills a node, as nodes were chosen by estimated sizes."""
        used = usage.used_bytes(db)
        for node in self._cluster.config.nodes:
            capacity = node.capacity_bytes
            if node.name in written_to and capacity is not None and used[node.name] > capacity:
                raise StoreError(
                    f"node {node.name} has no room: it would go over its {format_bytes(capacity)}",
                    "nothing was committed; `cohabit vacuum` or `cohabit node add` makes room",
                )


@contextmanager
def begin_commit(
    cluster: Cluster, directory: str | Callable[[str], str], region: str | None = None
) -> Iterator[Commit]:
    """Begin a commit. What it has written is removed on exit, unless it was published.

    `region` keeps one replica of each of its files.
    """
    roll_back_dead_writers(cluster)
    token, owner = secrets.token_hex(8), os.getpid()
    with writer_lock(cluster.directory, token):
        try:
            place = directory(token) if callable(directory) else directory
            yield Commit(cluster, place, token, region)
        finally:
            # If this fails too, the intent stays, and the next writer cleans up.
            with suppress(OSError, StoreError):
                if os.getpid() == owner:
                    _roll_back(cluster, token)


def roll_back_dead_writers(cluster: Cluster) -> None:
    with cluster.catalog.read() as db:
        unfinished = catalog.intents(db)
    for token in unfinished:
        if not is_writing(cluster.directory, token):
            _roll_back(cluster, token)


def _roll_back(cluster: Cluster, token: str) -> None:
    # Only the catalog knows whether an interrupted publish went through.
    with cluster.catalog.read() as db:
        directory = catalog.intents(db).get(token)
    if directory is None:
        return
    states = cluster.probe()
    # A catalog that was copied during a write has its intent, though another branch published it.
    may_be_published = bool(continuity.verify(cluster, states)) and not directory.startswith(
        SCRATCH
    )
    with cluster.catalog.read() as db:
        # A recovery may have replaced the catalog meanwhile.
        if token not in catalog.intents(db):
            return
    for node in cluster.storage.volumes(() if may_be_published else states):
        # What stays on a node that is down is an orphan, for `vacuum`.
        with suppress(NodeError):
            cluster.storage.delete_matching(node, directory, token)
    with cluster.catalog.write() as db:
        catalog.remove_intent(db, token)


def _largest_first(jobs: Sequence[WriteJob[Written]]) -> list[int]:
    """Order jobs by size, with each locator's together so that the next sees their sum."""
    units: dict[str | int, list[int]] = defaultdict(list)
    for index in sorted(range(len(jobs)), key=lambda index: -jobs[index].size):
        units[jobs[index].locator or index].append(index)
    by_size = sorted(units.values(), key=lambda unit: -sum(jobs[index].size for index in unit))
    return [index for unit in by_size for index in unit]


def placer_for(
    db: Transaction,
    states: Mapping[str, NodeState],
    data_sets: Iterable[str] = (),
    locators: Iterable[str] = (),
    *,
    avoid: Collection[str] = (),
    full: Collection[str] = (),
    replicas: int | None = None,
    regions: Mapping[str, str] | None = None,
) -> Placer:
    """Make a placer for the usable nodes, each limited by its capacity and by its free disk."""
    config, used = read_config(db), usage.used_bytes(db)
    nodes = []
    for node in config.nodes:
        if node.name in states and node.name not in config.draining and node.name not in avoid:
            free = 0 if node.name in full else states[node.name].free_bytes
            on_disk = used.get(node.name, 0) + free
            capacity = on_disk if node.capacity_bytes is None else min(node.capacity_bytes, on_disk)
            nodes.append(replace(as_found(node, states[node.name]), capacity_bytes=capacity))
    rules = config.rules
    if replicas is not None:
        rules = replace(rules, replicas=replicas, replica_sets=None)
    sets = [*usage.live_sets(db), *usage.reserved_sets(db)] if rules.replica_sets else []
    # A larger set is that of a table which is everywhere.
    sets = [nodes for nodes in sets if len(nodes) <= config.rules.replicas]
    random = Random(files.commit_count(db))
    held = usage.usage(db, data_sets, locators)
    return Placer(nodes, rules, random, held, sets, {**config.regions, **(regions or {})})
