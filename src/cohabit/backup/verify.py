"""Proves that a backup could be restored, by reading all of it."""

from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import islice

from cohabit.backup.contents import catalog_of
from cohabit.backup.manifest import Entry, Manifest
from cohabit.backup.repository import DAMAGED, Repository
from cohabit.backup.transfer import fault_of, several_at_once
from cohabit.common.feedback import Progress
from cohabit.common.units import counted
from cohabit.errors import CohabitError, StoreError

_STEP_FILES = 64
_MOST_NAMED = 5


def verify(
    repository: Repository, manifest: Manifest, progress: Progress, good: Collection[str] = ()
) -> set[str]:
    """Returns the paths that it has read. Those that are `good` have just been."""
    with closing(catalog_of(manifest)):
        faults = missing(repository, manifest)
    paths = {entry.path for entry in manifest.entries()}
    left = paths.difference(good, faults)
    count, entries = len(left), _once(manifest, left)
    while step := list(islice(entries, _STEP_FILES)):
        found = several_at_once(partial(fault_of, repository.place), step)
        faults |= {entry.path: fault for entry, fault in zip(step, found, strict=True) if fault}
        progress("verifying", 1 - len(left) / count)
    if faults:
        with suppress(CohabitError):
            repository.write_json(DAMAGED, sorted({*faults, *repository.damaged()}))
        raise unrestorable(repository, faults)
    return paths


def missing(repository: Repository, manifest: Manifest) -> dict[str, str]:
    sizes = repository.objects()
    return {
        entry.path: "its size is wrong" if entry.path in sizes else "it is missing"
        for entry in manifest.entries()
        if sizes.get(entry.path) != entry.file.size
    }


def unrestorable(repository: Repository, faults: dict[str, str]) -> StoreError:
    named = "".join(f"\n  {path}: {faults[path]}" for path in sorted(faults)[:_MOST_NAMED])
    return StoreError(
        f"the backup in {repository.place.name} cannot be restored, for"
        f" {counted(len(faults), 'bad file')}:{named}",
        "the next `cohabit backup` copies them again, if the store still has them",
    )


def _once(manifest: Manifest, left: set[str]) -> Iterator[Entry]:
    for entry in manifest.entries():
        if entry.path in left:
            left.remove(entry.path)
            yield entry
