"""`repair --from`: takes the files that have no good replica from a backup."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import PurePosixPath

from cohabit.backup.manifest import OBJECT, Entry, digest_of, entries_at
from cohabit.backup.places import Place
from cohabit.backup.repository import Repository
from cohabit.backup.transfer import (
    DamagedObjectError,
    UnreadableObjectError,
    checked_chunks,
    insisting,
)
from cohabit.catalog.files import commit_count
from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import Progress, notice
from cohabit.common.units import counted
from cohabit.errors import NodeError, StoreError, UsageError
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.storage.hiding import is_adopted


def fetch(
    place: Place, progress: Progress, cluster: Cluster, lost: Sequence[StoredFile], dry_run: bool
) -> list[str]:
    """Copy lost files from any backup in a place to the nodes, and return their names.

    If the place has a file that could not be copied, this raises once it has copied the others,
    so that `--give-up` does not drop that file.
    """
    found = _found(Repository(place), cluster, lost)
    if len(found) < len(lost):
        notice(f"the backup lacks {counted(len(lost) - len(found), 'lost file')}")
    if dry_run or not found:
        return [file.name for file, _ in found]
    states, tasks = cluster.probe(), []
    others = sorted(
        (n.name for n in cluster.working_nodes(states)), key=lambda n: -states[n].free_bytes
    )
    for number, (file, paths) in enumerate(found):
        # The repair that follows finds a replica on any node, and copies it to the right ones.
        nodes = [node for node in file.nodes if node in states]
        spare = others[number % len(others) :] + others
        tried = list(dict.fromkeys([*nodes, *spare]))
        work = partial(_fetch_any, place, file, paths, tried)
        tasks.append(Task(work, near=tried[:1], on_driver=not place.is_shared))
    outcomes = dict(run_tasks(cluster, tasks, TaskMetrics(), partial(progress, "fetching")))
    if failures := [failure for failure in outcomes.values() if failure]:
        raise StoreError(
            f"fetched {len(outcomes) - len(failures):,} of {counted(len(found), 'file')}:"
            f" {failures[0]}",
            "try again, or run `cohabit repair` without --from to go on with those that came",
        )
    return list(outcomes)


def _found(
    repository: Repository, cluster: Cluster, lost: Sequence[StoredFile]
) -> list[tuple[StoredFile, list[str]]]:
    """Find the paths that a place has for each lost file's contents, which needs no manifest."""
    own = [file for file in lost if not is_adopted(file.path)]
    names = {file.name for file in own}
    with cluster.catalog.read() as db:
        expected = [each for each in entries_at(db, commit_count(db)) if each.file.name in names]
    sizes, paths = repository.objects(expected) if own else {}, defaultdict(list)
    for match in filter(None, map(OBJECT.fullmatch, sorted(sizes))):
        paths[match["digest"]].append(match[0])
    if not paths and repository.owner(repository.inventory()) is None:
        raise UsageError(f"there is no backup in {repository.place.name}")
    return [(file, paths[digest_of(file)]) for file in own if digest_of(file) in paths]


def _fetch_any(
    place: Place, file: StoredFile, paths: list[str], nodes: list[str], context: TaskContext
) -> Iterator[tuple[str, str | None]]:
    """Try each path until one is good. Yield as `_fetch` does."""
    outcomes: list[tuple[str, str | None]] = []
    for path in paths:
        outcomes += _fetch(place, Entry(path, file), nodes, context)
        if (file.name, None) in outcomes:
            break
    yield from outcomes[-1:]


def _fetch(
    place: Place, entry: Entry, nodes: list[str], context: TaskContext
) -> Iterator[tuple[str, str | None]]:
    """Yield the file's name and why it could not be copied, or nothing if it is damaged."""
    file, storage, failure = entry.file, context.storage, None

    def copy(node: str) -> None:
        storage.write([node], file.path, checked_chunks(place, entry), sync=True)
        if unsynced := storage.sync_directories([node], str(PurePosixPath(file.path).parent)):
            raise unsynced[0]

    for node in nodes:
        try:
            insisting(place, partial(copy, node))
        except NodeError as error:
            notice(failure := f"cannot write {file.name} to {error}")
            continue
        except DamagedObjectError as error:
            notice(error.message)
            return
        except UnreadableObjectError as error:
            failure = error.message
        else:
            failure = None
        break
    yield file.name, failure
