"""Moves files between the nodes and a backup, in tasks, and checks each against its checksums."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from cohabit.backup.manifest import Entry
from cohabit.backup.places import Place
from cohabit.common.units import MIB
from cohabit.errors import StoreError
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.reader import blocks_match
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics, run_tasks

Result = TypeVar("Result")

_AT_ONCE = 4
"""In each task, as a request to an object store mostly waits."""
_TASK_BYTES = 64 * MIB
_TASK_FILES = 64


class DamagedObjectError(StoreError):
    """A backup's file does not have the bytes that its manifest says."""


def upload(
    cluster: Cluster, place: Place, entries: Sequence[Entry], on_progress: Callable[[float], None]
) -> None:
    tasks = [
        Task(
            partial(_upload, place, bundle),
            [entry.file for entry in bundle],
            on_driver=not place.is_shared,
        )
        for bundle in _bundles(entries, cluster.engine.slots())
    ]
    for _ in run_tasks(cluster, tasks, TaskMetrics(), on_progress):
        pass


def checked_chunks(place: Place, entry: Entry) -> Iterator[memoryview]:
    done, file = 0, entry.file
    for chunk in (memoryview(data) for data in place.read(entry.path, file.size)):
        if not blocks_match(chunk, done, file.checksums):
            break
        done += len(chunk)
        yield chunk
    else:
        if done == file.size:
            return
    raise DamagedObjectError(f"{entry.path} in {place.name} is damaged: its checksum is wrong")


def fault_of(place: Place, entry: Entry) -> str | None:
    try:
        for _ in checked_chunks(place, entry):
            pass
    except DamagedObjectError:
        return "its checksum is wrong"
    return None


def several_at_once(work: Callable[[Entry], Result], entries: Iterable[Entry]) -> list[Result]:
    pool = ThreadPoolExecutor(_AT_ONCE, "cohabit-backup")
    try:
        return list(pool.map(work, entries))
    finally:
        pool.shutdown(cancel_futures=True)


def _upload(place: Place, entries: Sequence[Entry], context: TaskContext) -> Iterator[None]:
    def copy(entry: Entry) -> None:
        place.write(entry.path, entry.file.size, partial(context.reader.chunks, entry.file))

    several_at_once(copy, entries)
    place.sync(entry.path for entry in entries)
    yield None


def _bundles(entries: Sequence[Entry], slots: int) -> list[list[Entry]]:
    """The files of each are on the same nodes."""
    most_files = min(_TASK_FILES, 1 + len(entries) // slots)
    bundles, size = list[list[Entry]](), 0
    for entry in sorted(entries, key=lambda entry: entry.file.nodes):
        last = bundles[-1] if bundles else []
        is_full = len(last) >= most_files or (size >= _TASK_BYTES and len(last) >= _AT_ONCE)
        if not last or is_full or last[0].file.nodes != entry.file.nodes:
            bundles.append([])
            size = 0
        bundles[-1].append(entry)
        size += entry.file.size
    return bundles
