"""`repair --from`: takes the files that have no good replica from a backup."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import PurePosixPath

from cohabit.backup.manifest import OBJECT, Entry, digest_of
from cohabit.backup.places import Place
from cohabit.backup.repository import Repository
from cohabit.backup.transfer import DamagedObjectError, checked_chunks
from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import Progress, notice
from cohabit.common.units import counted
from cohabit.errors import NodeError, UsageError
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics, run_tasks
from cohabit.storage.hiding import is_adopted


def fetch(
    place: Place, progress: Progress, cluster: Cluster, lost: Sequence[StoredFile], dry_run: bool
) -> list[str]:
    """The names of those that a node has again. Any backup will do, as it is found by content."""
    repository = Repository(place, cluster.directory)
    if repository.owner() is None:
        raise UsageError(f"there is no backup in {place.name}")
    matches = filter(None, map(OBJECT.fullmatch, repository.objects() if lost else ()))
    paths = {match["digest"]: match[0] for match in matches}
    own = (file for file in lost if not is_adopted(file.path))
    entries = [Entry(paths[digest_of(f)], f) for f in own if digest_of(f) in paths]
    if len(entries) < len(lost):
        notice(f"the backup lacks {counted(len(lost) - len(entries), 'lost file')}")
    if dry_run or not entries:
        return [entry.file.name for entry in entries]
    states, tasks = cluster.probe(), []
    others = sorted(
        (n.name for n in cluster.working_nodes(states)), key=lambda n: -states[n].free_bytes
    )
    for number, entry in enumerate(entries):
        # The repair that follows finds a replica on any node, and copies it to the right ones.
        nodes = [node for node in entry.file.nodes if node in states]
        spare = others[number % len(others) :] + others
        tried = list(dict.fromkeys([*nodes, *spare]))
        work = partial(_fetch, place, entry, tried)
        tasks.append(Task(work, near=tried[:1], on_driver=not place.is_shared))
    return list(run_tasks(cluster, tasks, TaskMetrics(), partial(progress, "fetching")))


def _fetch(place: Place, entry: Entry, nodes: list[str], context: TaskContext) -> Iterator[str]:
    file, storage = entry.file, context.storage
    for node in nodes:
        try:
            storage.write([node], file.path, checked_chunks(place, entry), sync=True)
            if not storage.sync_directories([node], str(PurePosixPath(file.path).parent)):
                yield file.name
                return
        except NodeError as error:
            notice(f"cannot write {file.name} to {error}")
        except DamagedObjectError as error:
            notice(error.message)
            return
