"""Moves files between the nodes and a backup, in tasks, and checks each against its checksums."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TypeVar

from cohabit.backup.manifest import Entry
from cohabit.backup.places import Place
from cohabit.common.units import MIB
from cohabit.errors import CohabitError, StoreError
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.reader import WRONG_CHECKSUM, blocks_match, unreadable
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics

Result = TypeVar("Result")

_AT_ONCE = 4
"""The files that one task moves at once, as a request to an object store mostly waits."""
_TASK_BYTES = 64 * MIB
_TASK_FILES = 64


class UnreadableObjectError(StoreError):
    """A backup's file cannot be read."""


class DamagedObjectError(UnreadableObjectError):
    """A backup's file does not have the bytes that its manifest says."""


class _LostFileError(StoreError):
    """No replica of a store's file can be read."""


def upload(
    cluster: Cluster, place: Place, entries: Sequence[Entry], on_progress: Callable[[float], None]
) -> dict[str, str]:
    """Copy files to a place. Return, by path, why the store could not read some of them."""
    live = cluster.live_nodes()
    # No task would start if one of them needed a file whose nodes are all down.
    away = (entry for entry in entries if not cluster.storage.servers(entry.file.nodes, live))
    lost = {entry.path: unreadable(entry.file, {}).message for entry in away}
    entries = [entry for entry in entries if entry.path not in lost]
    tasks = [
        Task(
            partial(_upload, place, bundle),
            [entry.file for entry in bundle],
            on_driver=not place.is_shared,
        )
        for bundle in _bundles(entries, cluster.engine.slots())
    ]
    for found in run_tasks(cluster, tasks, TaskMetrics(), on_progress):
        lost |= found
    return lost


def checked_chunks(place: Place, entry: Entry) -> Iterator[memoryview]:
    """Read a backup's file, and raise unless it has its full length and its checksums."""
    done, file = 0, entry.file
    try:
        for chunk in (memoryview(data) for data in place.read(entry.path, file.size)):
            if not blocks_match(chunk, done, file.checksums):
                break
            done += len(chunk)
            yield chunk
        else:
            if done == file.size:
                return
    except CohabitError as error:
        raise UnreadableObjectError(error.message, error.hint) from None
    raise DamagedObjectError(f"{entry.path} in {place.name} is damaged: {WRONG_CHECKSUM}")


def insisting(place: Place, read: Callable[[], Result]) -> Result:
    """Run a step that reads one file, and blame that file only if it fails twice.

    If the whole place is out of reach, the error is not an `UnreadableObjectError`.
    """
    with suppress(UnreadableObjectError):
        return read()
    try:
        return read()
    except UnreadableObjectError:
        if not place.entries():
            raise StoreError(f"{place.name} has vanished", "is its disk mounted?") from None
        raise


def fault_of(place: Place, entry: Entry) -> str | None:
    """Read all of a backup's file, and return what is wrong with it."""
    try:
        insisting(place, lambda: sum(map(len, checked_chunks(place, entry))))
    except DamagedObjectError:
        return WRONG_CHECKSUM
    except UnreadableObjectError as error:
        return error.message
    return None


def several_at_once(work: Callable[[Entry], Result], entries: Iterable[Entry]) -> list[Result]:
    pool = ThreadPoolExecutor(_AT_ONCE, "cohabit-backup")
    try:
        return list(pool.map(work, entries))
    finally:
        pool.shutdown(cancel_futures=True)


def _upload(
    place: Place, entries: Sequence[Entry], context: TaskContext
) -> Iterator[dict[str, str]]:
    lost = {}

    def chunks(entry: Entry) -> Iterator[memoryview]:
        try:
            yield from context.reader.chunks(entry.file)
        except StoreError as error:
            raise _LostFileError(error.message) from None

    def copy(entry: Entry) -> None:
        try:
            place.write(entry.path, entry.file.size, partial(chunks, entry))
        except _LostFileError as error:
            lost[entry.path] = error.message

    several_at_once(copy, entries)
    place.sync(entry.path for entry in entries if entry.path not in lost)
    if lost:
        # The reader would say that it has found other replicas of these.
        context.reader.forget_faults()
    yield lost


def _bundles(entries: Sequence[Entry], slots: int) -> list[list[Entry]]:
    """Divide files among tasks, so that each task's files are on the same nodes."""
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
