"""The file layer's part of bringing back another branch: its nodes, and the files that it put."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import count

from cohabit.catalog import changes, nodes
from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import PUT_FILES, StoredFile
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.common.units import counted
from cohabit.errors import ConflictError, UsageError
from cohabit.files.commit import journal
from cohabit.files.commit.creation import write_node_list
from cohabit.files.commit.destination import Destination
from cohabit.files.commit.jobs import WriteJob
from cohabit.files.commit.write import begin_commit
from cohabit.files.history import file_changes
from cohabit.files.put import in_place_of, name_on_disk
from cohabit.files.runtime.cluster import Cluster, open_cluster
from cohabit.files.runtime.reader import unreadable
from cohabit.files.runtime.tasks import TaskContext
from cohabit.files.upkeep.inspection import inspect
from cohabit.storage.hiding import is_adopted
from cohabit.storage.interface import FILES


def with_nodes_of(cluster: Cluster, other: Transaction) -> Cluster:
    """Add the nodes that only the other branch has, and return the cluster with them."""
    theirs, ours = nodes.read_config(other), cluster.config.paths
    with cluster.catalog.read() as db:
        taken = {*ours.values(), *nodes.removed_paths(db)}
    new = [n for n in theirs.nodes if n.name not in ours and theirs.paths[n.name] not in taken]
    if not new:
        return cluster
    with journal.changing(cluster) as db:
        for node in new:
            nodes.save_node(db, node, theirs.paths[node.name])
    cluster = open_cluster(cluster.store)
    write_node_list(cluster)
    notice(f"added {names.listing(node.name for node in new)}, as the other branch had")
    return cluster


def found_on_nodes(
    cluster: Cluster, files: Sequence[StoredFile], progress: Progress
) -> list[StoredFile]:
    """Return the files with the nodes that have them now, as either branch may have moved them."""
    live = tuple(cluster.live_nodes())
    everywhere = [replace(file, nodes=live) for file in files]
    found = inspect(cluster, everywhere, progress)
    if lost := [file for file in files if file.path in found.lost]:
        raise unreadable(lost[0], found.of(lost[0]))
    return [replace(file, nodes=found.good(file) or file.nodes) for file in everywhere]


def bring_files(cluster: Cluster, other: Transaction, progress: Progress) -> None:
    """Copy in the files that were put only on the other branch.

    A file that the other branch has only removed stays. A name that both have changed gets a
    suffix.
    """
    with cluster.catalog.read() as db:
        heard_of = catalog.commit_tokens(db)
        commits = {
            change.commit: token
            for change in file_changes(other, "")
            if (token := str(catalog.commit_token(other, change.commit))) not in heard_of
            and not changes.is_settled(db, token)
        }
        theirs = [
            file
            for file in catalog.files_of_data_set(other, PUT_FILES)
            if catalog.added_by(other, file) in commits and not is_adopted(file.path)
        ]
        named = [(file, name) for file in theirs if (name := _name_for(db, other, file))]
    sources = found_on_nodes(cluster, [file for file, _ in named], progress)
    jobs = [
        WriteJob(file.locator, file.size, partial(_copy, number, file, name))
        for number, (file, (_, name)) in enumerate(zip(sources, named, strict=True))
    ]
    if not jobs:
        return
    with begin_commit(cluster, lambda token: f"{FILES}/{token[:2]}") as commit:
        written = commit.write(PUT_FILES, jobs, partial(progress, "copying"))
        with commit.publishing(written) as (db, number):
            for file in written:
                if (old := catalog.find_file(db, file.name)) and old.path != file.path:
                    if not _is_common(db, other, old):
                        raise ConflictError(f"{names.show(file.name)} has changed meanwhile")
                    catalog.retire(db, [old], number)
            changes.mark_settled(db, commits.values())
    renamed = [name for file, name in named if name != file.name]
    notice(
        f"brought back {counted(len(written), 'file')} from the other branch"
        + (f"; as both have changed their names, see {names.listing(renamed)}" if renamed else "")
    )


def _name_for(db: Transaction, other: Transaction, file: StoredFile) -> str | None:
    """Choose a name for the other branch's file. Return None if its bytes are there already."""
    flat = file.name.replace("/", "_")
    suffixes = (f".recovered{f'-{n}' if n > 1 else ''}" for n in count(1))
    name = file.name
    while True:
        try:
            old = in_place_of(db, name)
        except UsageError:
            name = flat + next(suffixes)
            continue
        if old is not None and (old.size, old.checksums) == (file.size, file.checksums):
            return None
        if old is None or (name == file.name and _is_common(db, other, old)):
            return name
        name = file.name + next(suffixes)


def _is_common(db: Transaction, other: Transaction, file: StoredFile) -> bool:
    """Return whether the commit that added a file is common to both branches."""
    commit = catalog.added_by(db, file)
    return catalog.commit_record(db, commit) == catalog.commit_record(other, commit)


def _copy(
    number: int, file: StoredFile, name: str, destination: Destination, task: TaskContext
) -> StoredFile:
    chunks = task.reader.chunks(file)
    return destination.write(task.storage, name_on_disk(number, name), chunks, name)
