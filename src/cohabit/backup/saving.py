"""`backup`: prunes a place, copies what it lacks of one version, and then writes the manifest."""

import time
from collections import Counter
from collections.abc import Collection, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import islice

from cohabit.backup import transfer
from cohabit.backup.claims import Claim, UnwrittenClaimError
from cohabit.backup.manifest import (
    FORMAT,
    Entry,
    Header,
    Manifest,
    ManifestName,
    entries_at,
    packed_body,
    packed_header,
)
from cohabit.backup.places import Directory, Place
from cohabit.backup.pruning import Holdings
from cohabit.backup.repository import Inventory, Repository
from cohabit.backup.verify import MOST_NAMED, verify
from cohabit.catalog import backups
from cohabit.catalog import files as file_catalog
from cohabit.catalog.changes import format_of
from cohabit.catalog.database import Transaction, UnwritableError
from cohabit.catalog.formats import FORMAT_VERSION
from cohabit.common.feedback import Progress, notice, without_repeats
from cohabit.common.units import counted
from cohabit.errors import CohabitError, StoreError, UsageError
from cohabit.files.commit import continuity, journal
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.locks import backup_lock
from cohabit.files.runtime.read_view import viewing

DEFAULT_KEEP = timedelta(days=30)
_STEP_FILES = 2000
_PARTIAL_HINT = "after `cohabit repair` or a load of their input, the next backup adds them"


@dataclass(frozen=True)
class BackupReport:
    """What a backup holds, and what `backup` has done to make it."""

    destination: str
    version: int
    files: int
    bytes: int
    copied_files: int = 0
    copied_bytes: int = 0
    pruned: int = 0
    """The earlier backups that have expired."""
    verified: bool = False
    seconds: float = 0.0
    partial: bool = False
    """Whether the backup lacks some of the version's files."""
    missing: tuple[str, ...] = ()
    """The names of the files that the store could not read, and that the place lacks."""


def backup(
    cluster: Cluster, place: Place, keep: timedelta | None, verifies: bool, progress: Progress
) -> BackupReport:
    started, repository = time.perf_counter(), Repository(place)
    _check_outside(cluster, place)
    if continuity.verify(cluster, cluster.probe()).forked:
        raise StoreError(
            "the store's journal has forked, so its catalog may lack data",
            "`cohabit recover` brings the other branch back",
        )
    claim = Claim(place, cluster.directory)
    with backup_lock(cluster.directory), closing(claim), without_repeats():
        is_first = _is_vacant(cluster, repository, repository.inventory())
        begin = partial(_Saving, cluster, repository, claim, keep, progress)
        pruned = 0
        try:
            claim.take(is_first)
        except UnwrittenClaimError:
            pruned = begin().make_room()
            claim.take(is_first)
        report = begin().run(verifies)
    return replace(report, pruned=pruned + report.pruned, seconds=time.perf_counter() - started)


def verify_only(place: Place, progress: Progress) -> BackupReport:
    started, repository = time.perf_counter(), Repository(place)
    if loss := _lost_backups(repository, repository.inventory()):
        raise StoreError(loss, "`cohabit restore --give-up` takes the last one that is left")
    manifest, _ = repository.chosen(None)
    verify(repository, manifest, progress)
    sizes = [entry.file.size for entry in manifest.entries()]
    report = BackupReport(place.name, manifest.header.version, len(sizes), sum(sizes))
    return replace(report, verified=True, seconds=time.perf_counter() - started)


class _Saving:
    """One backup, by a store that has shown that the place's last one is of its own past."""

    def __init__(
        self,
        cluster: Cluster,
        repository: Repository,
        claim: Claim,
        keep: timedelta | None,
        progress: Progress,
    ) -> None:
        self._time = datetime.now(UTC).replace(microsecond=0)
        self._cluster, self._repository, self._claim = cluster, repository, claim
        self._place, self._progress = repository.place, progress
        # Another store may have begun here before the claim was taken.
        self._found = found = repository.inventory()
        self._is_first = _is_vacant(cluster, repository, found)
        self._marked = found.marked_store, [name.path for name in found.marked or ()]
        self._loss = _lost_backups(repository, found)
        last = repository.last_readable(found)
        self._check_is_own_past(last)
        self._last = last if last and last.name == found.manifests[-1] else None
        sizes = repository.objects(last.entries() if last else ())
        self._held = Holdings(repository, claim, [*found.manifests], sizes, repository.damaged())
        before = timedelta(seconds=last.header.keep_seconds) if last else DEFAULT_KEEP
        self._keep = before if keep is None else keep
        # Keeping nothing is for one erasure, not for all later backups.
        self._rule = keep or before

    def run(self, verifies: bool) -> BackupReport:
        held, good, damaged = self._held, set[str](), set(self._held.damaged)
        if self._is_first:
            self._repository.mark(_identity(self._cluster), [])
        if self._loss:
            notice(f"{self._loss}, so nothing is pruned this time")
        # A backup would hide that a file had gone missing, so what is there is read first.
        if verifies and self._last:
            known = damaged | self._last.missing()
            good = verify(self._repository, self._last, self._on_progress, known)
        with viewing(self._cluster) as (db, view):
            # `recover` would undo a version whose writer died before the journal had it.
            with suppress(UnwritableError):
                journal.settle(self._cluster)
            wanted = {entry.path: entry.file.size for entry in entries_at(db, view.commit)}
            self._prune_if_allowed(wanted)
            report, lost = self._copy(db, view.commit, wanted)
            self._write_manifest(db, view.commit, lost)
        self._mark()
        if (left := held.damaged & held.sizes.keys()) != damaged:
            self._repository.set_damaged(left)
        if verifies:
            manifest = self._repository.read(held.manifests[-1])
            verify(self._repository, manifest, self._on_progress, good | lost)
        if not lost:
            self._record(report.version)
        if not self._keep:
            self._erase(wanted, is_partial=bool(lost))
        if lost and (verifies or (self._loss and not self._keep)):
            raise StoreError(self._partial(report), _PARTIAL_HINT)
        if self._loss and (verifies or not self._keep):
            erasure = "" if self._keep else "; a second `--keep 0` erases all that is earlier"
            raise StoreError(self._loss, f"their files are kept, and the new one is made{erasure}")
        if lost:
            notice(f"{self._partial(report)}; {_PARTIAL_HINT}")
        return replace(report, pruned=held.pruned, verified=verifies)

    def make_room(self) -> int:
        """Prune a place that is too full to take a claim, and count the backups that went."""
        with viewing(self._cluster) as (db, view):
            self._prune_if_allowed({each.path for each in entries_at(db, view.commit)})
        return self._held.pruned

    def _prune_if_allowed(self, wanted: Collection[str]) -> None:
        try:
            if not self._loss:
                self._held.prune(self._keep, self._time, wanted)
        except CohabitError as error:
            # A key that may not delete still makes backups.
            notice(f"expired backups stay: {error.message}")

    def _erase(self, wanted: Collection[str], is_partial: bool) -> None:
        """Delete all backups but the new one, or say why they stay."""
        if is_partial:
            notice("earlier backups are not all erased, as a partial one supersedes none")
        elif not self._loss:
            try:
                # A file that the first listing left out must not outlast an erasure.
                self._held.sizes |= self._repository.objects()
                self._held.prune(self._keep, self._time, wanted)
                self._held.delete_unfinished_manifests()
                if len(self._held.manifests) > 1:
                    raise StoreError("the place does not show the new one whole", "try again")
            except CohabitError as error:
                message = f"the backup is made, but earlier ones are not erased: {error.message}"
                raise StoreError(message, error.hint) from None
            self._mark()

    def _copy(
        self, db: Transaction, commit: int, wanted: dict[str, int]
    ) -> tuple[BackupReport, set[str]]:
        """Copy the files that the place lacks. Also return the paths that it still lacks."""
        held, unread = self._held, dict[str, str]()
        lacking = {path: size for path, size in wanted.items() if not held.has(path, size)}
        left = set(lacking)
        with closing(_taking(entries_at(db, commit), left)) as entries:
            while left and (step := list(islice(entries, _STEP_FILES))):
                done, part = 1 - (len(left) + len(step)) / len(lacking), len(step) / len(lacking)
                on_progress = partial(self._on_copying, done, part)
                unread |= transfer.upload(self._cluster, self._place, step, on_progress)
        copied = {path: size for path, size in lacking.items() if path not in unread}
        lost = self._not_to_be_had([e for e in entries_at(db, commit) if e.path in unread])
        for path in sorted(lost)[:MOST_NAMED]:
            notice(unread[path])
        held.sizes |= {path: size for path, size in lacking.items() if path not in lost}
        held.damaged -= lacking.keys() - lost
        sizes, missing = [], []
        for entry in entries_at(db, commit):
            if entry.path in lost:
                missing.append(entry.file.name)
            else:
                sizes.append(entry.file.size)
        counts = len(sizes), sum(sizes), len(copied), sum(copied.values())
        report = BackupReport(self._place.name, commit, *counts)
        return replace(report, partial=bool(lost), missing=tuple(missing)), lost

    def _not_to_be_had(self, unread: list[Entry]) -> set[str]:
        """Return the paths that neither the place nor a twin in the store has whole."""
        twins = Counter(entry.path for entry in unread)
        for entry in (entry for entry in unread if twins[entry.path] > 1):
            # Files with the same bytes share a path, and only one of them has been tried.
            if not transfer.upload(self._cluster, self._place, [entry], lambda share: None):
                del twins[entry.path]
        left = [entry for entry in unread if entry.path in twins]
        faults = transfer.several_at_once(partial(transfer.fault_of, self._place), left)
        return {entry.path for entry, fault in zip(left, faults, strict=True) if fault}

    def _write_manifest(self, db: Transaction, commit: int, lost: set[str]) -> None:
        token, seconds = file_catalog.commit_token(db, commit), self._rule.total_seconds()
        catalog_format = max(FORMAT_VERSION, format_of(db))
        header = Header(FORMAT, catalog_format, backups.identity(db), commit, token, seconds)
        body, digest = packed_body(db, commit, lost)
        if self._last and (self._last.header, self._last.name.digest) == (header, digest):
            return
        self._claim.confirm()
        earlier = (name.number for name in (*self._found.manifests, *self._found.missing))
        packed = packed_header(header) + body
        name = ManifestName(max(earlier, default=0) + 1, self._time, digest, len(packed))
        try:
            self._place.write(name.path, name.size, lambda: [packed])
        except CohabitError:
            # Not every file system writes a file whole or not at all.
            with suppress(CohabitError):
                self._place.delete([name.path])
            raise
        self._place.sync([name.path])
        self._held.manifests.append(name)

    def _mark(self) -> None:
        """List the manifests in the marker, so that later commands notice if one is missing."""
        identity, names = _identity(self._cluster), self._held.manifests
        if self._marked != (marked := (identity, [name.path for name in names])):
            try:
                self._repository.mark(identity, names)
                self._marked = marked
            except CohabitError as error:
                notice(f"the backup is made, but not listed in the marker: {error.message}")

    def _record(self, version: int) -> None:
        made = backups.LastBackup(self._place.name, self._time.isoformat(), version)
        with suppress(UnwritableError), journal.changing(self._cluster) as db:
            backups.record(db, made)

    def _partial(self, report: BackupReport) -> str:
        return (
            f"the backup in {self._place.name} is partial: it lacks"
            f" {counted(len(report.missing), 'file')} that the store cannot read"
        )

    def _on_progress(self, stage: str, share: float) -> None:
        self._claim.renew()
        self._progress(stage, share)

    def _on_copying(self, done: float, part: float, share: float) -> None:
        self._on_progress("copying", done + part * share)

    def _check_is_own_past(self, last: Manifest | None) -> None:
        with self._cluster.catalog.read() as db:
            if last and file_catalog.commit_token(db, last.header.version) != last.header.token:
                raise UsageError(
                    f"{self._place.name} has a backup of version {last.header.version}, which"
                    " this store never had: it is a copy that has diverged, or is behind",
                    "name another place, so that those backups stay as they are",
                )


def _identity(cluster: Cluster) -> str:
    with cluster.catalog.read() as db:
        return backups.identity(db)


def _is_vacant(cluster: Cluster, repository: Repository, found: Inventory) -> bool:
    """Return whether no store owns the place yet, and refuse one that another store owns."""
    if (owner := repository.owner(found)) not in (None, _identity(cluster)):
        raise UsageError(
            f"{repository.place.name} has the backups of another store", "name another place"
        )
    return owner is None


def _lost_backups(repository: Repository, found: Inventory) -> str | None:
    """Return a message if manifests have gone that no pruning would have deleted."""
    if found.missing:
        gone = f"{counted(len(found.missing), 'manifest')}, up to that of {found.missing[-1].time}"
    elif found.marked is None and not found.manifests and repository.objects():
        gone = "all manifests"
    else:
        return None
    return f"backups are missing: {repository.place.name} has lost {gone}"


def _taking(entries: Iterator[Entry], wanted: set[str]) -> Generator[Entry, None, None]:
    """Yield one entry for each wanted path, and take that path out of `wanted`."""
    for entry in entries:
        if entry.path in wanted:
            wanted.remove(entry.path)
            yield entry


def _check_outside(cluster: Cluster, place: Place) -> None:
    if isinstance(place, Directory):
        own = [cluster.directory.resolve(), *cluster.own_paths()]
        is_inside = any(map(place.root.resolve().is_relative_to, own))
    else:
        is_inside = f"{place.name}/".startswith(f"{cluster.config.storage}/")
    if is_inside:
        raise UsageError(
            f"{place.name} is inside the store, and would be lost with it", "name another place"
        )
