"""Proves that a backup could be restored, by reading all of it."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice

from cohabit.backup.contents import catalog_of
from cohabit.backup.manifest import Entry, Manifest
from cohabit.backup.repository import Repository
from cohabit.backup.transfer import fault_of, several_at_once
from cohabit.common.feedback import Progress, notice
from cohabit.common.units import counted
from cohabit.errors import CohabitError, StoreError

_STEP_FILES = 64
MOST_NAMED = 5


def verify(
    repository: Repository, manifest: Manifest, progress: Progress, skipped: Collection[str] = ()
) -> set[str]:
    """Read a backup's files, except the `skipped`, and raise if one is bad. Return their paths."""
    with closing(catalog_of(manifest)):
        wanted = [entry for entry in manifest.entries() if entry.path not in skipped]
    faults = absent(repository, manifest, wanted)
    paths = {entry.path for entry in wanted}
    left = paths.difference(faults)
    count, entries = len(left), _once(wanted, left)
    while step := list(islice(entries, _STEP_FILES)):
        found = several_at_once(partial(fault_of, repository.place), step)
        faults |= {entry.path: fault for entry, fault in zip(step, found, strict=True) if fault}
        progress("verifying", 1 - len(left) / count)
    if faults:
        advice = "the next `cohabit backup` copies them again, if the store still has them"
        try:
            repository.set_damaged({*faults, *repository.damaged()})
        except CohabitError as error:
            notice(f"the bad files cannot be noted in the place: {error.message}")
            advice = f"once they are deleted there, {advice}"
        hint = f"{advice}; `cohabit restore --give-up` brings back the rest"
        raise unrestorable(repository, faults, hint)
    return paths


def absent(repository: Repository, manifest: Manifest, entries: Sequence[Entry]) -> dict[str, str]:
    """Return, by path, what is wrong with the files that are gone or have another size."""
    sizes, unsaved = repository.objects(entries), manifest.missing()

    def fault(path: str) -> str:
        if path in unsaved:
            return "the store could not read it, so this backup is partial"
        return "its size is wrong" if path in sizes else "it is missing"

    return {
        each.path: fault(each.path) for each in entries if sizes.get(each.path) != each.file.size
    }


def unrestorable(repository: Repository, faults: dict[str, str], hint: str) -> StoreError:
    named = "".join(f"\n  {path}: {faults[path]}" for path in sorted(faults)[:MOST_NAMED])
    return StoreError(
        f"the backup in {repository.place.name} cannot be restored, for"
        f" {counted(len(faults), 'bad file')}:{named}",
        hint,
    )


def _once(entries: Sequence[Entry], left: set[str]) -> Iterator[Entry]:
    for entry in entries:
        if entry.path in left:
            left.remove(entry.path)
            yield entry
