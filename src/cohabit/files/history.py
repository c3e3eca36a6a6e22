"""The history of the files that were put, which the catalog's rows of files tell by themselves."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from cohabit.catalog import files as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import StoredFile
from cohabit.common.feedback import Progress
from cohabit.errors import ConflictError, StoreError
from cohabit.files.put import in_place_of
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.reader import unreadable
from cohabit.files.upkeep.check import problems
from cohabit.files.upkeep.inspection import inspect
from cohabit.files.upkeep.repair import COPIES_PER_SOURCE, mend
from cohabit.files.upkeep.self_replicating import located

UNDO = "undo "
"""The prefix of the token of a commit that undoes a change to files."""


@dataclass(frozen=True)
class FileChange:
    """What one commit did to some files."""

    commit: int
    action: str
    names: list[str]


def file_changes(db: Transaction, name: str) -> list[FileChange]:
    """Return the changes to a file, or below a directory, as far as `vacuum` has left them."""
    added, retired = defaultdict(set), defaultdict(set)
    for file, added_by, retired_by in catalog.lives_of_put_files(db, name):
        added[added_by].add(file)
        if retired_by is not None:
            retired[retired_by].add(file)

    def action(commit: int) -> str:
        if str(catalog.commit_token(db, commit)).startswith(UNDO):
            return "undo"
        return "put" if not retired[commit] else "replace" if added[commit] else "rm"

    commits = sorted({*added, *retired})
    return [FileChange(c, action(c), sorted(added[c] | retired[c])) for c in commits]


def require_readable(cluster: Cluster, files: Sequence[StoredFile], progress: Progress) -> None:
    """Read files in full before they are made live again, and raise if one is lost."""
    files = located(cluster, files)
    found = inspect(cluster, files, progress)
    if lost := [file for file in files if file.path in found.lost]:
        raise StoreError(
            f"that version cannot be restored: {unreadable(lost[0], found.of(lost[0])).message}",
            "nothing was changed",
        )


def exchange(
    db: Transaction, commit: int, retired: Sequence[StoredFile], revived: Sequence[StoredFile]
) -> None:
    if not catalog.are_live(db, retired):
        raise ConflictError("other writers keep changing these files", "try again")
    catalog.retire(db, retired, commit)
    for file in revived:
        if not file.name.startswith("tables/") and in_place_of(db, file.name):
            raise ConflictError(f"another file has the name {file.name} now", "nothing was changed")
    catalog.revive(db, revived, commit)


def gather(cluster: Cluster, revived: Sequence[StoredFile], progress: Progress) -> None:
    """Move revived files back to their locators' nodes and mend them, if all nodes are up.

    Their locators may have moved, or their nodes changed, while they were retired.
    """
    with cluster.catalog.read() as db:
        files = [file for each in revived if (file := catalog.find_file(db, each.name))]
        locators = sorted({file.locator for file in files if file.locator is not None})
        files = [file for file in files if file.locator is None]
        files += [file for each in locators for file in catalog.files_with_locator(db, each)]
    now = located(cluster, files)
    found = problems(cluster, now, inspect(cluster, now, progress, quick=True))
    # Nodes that are down are for `repair` to judge.
    if len(cluster.probe()) == len(cluster.config.nodes) and any(found):
        mend(cluster, files, False, True, COPIES_PER_SOURCE, progress)
