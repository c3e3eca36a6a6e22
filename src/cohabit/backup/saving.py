"""`backup`: copies what a place lacks of one version, and then writes the manifest."""

import tempfile
import time
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO

from cohabit.backup import transfer
from cohabit.backup.manifest import (
    FORMAT,
    DamagedManifestError,
    Entry,
    Header,
    ManifestName,
    entries_at,
    packed_header,
    write_body,
)
from cohabit.backup.places import Directory, Place
from cohabit.backup.repository import DAMAGED, MARKER, Claim, Repository
from cohabit.backup.verify import verify
from cohabit.catalog import backups
from cohabit.catalog import files as file_catalog
from cohabit.catalog.database import Transaction, UnwritableError
from cohabit.catalog.formats import FORMAT_VERSION
from cohabit.common.feedback import Progress, notice
from cohabit.errors import StoreError, UsageError
from cohabit.files.commit import continuity, journal
from cohabit.files.runtime.cluster import Cluster, scratch_directory
from cohabit.files.runtime.locks import backup_lock
from cohabit.files.runtime.read_view import viewing
from cohabit.files.runtime.reader import CHUNK_BYTES

DEFAULT_KEEP = timedelta(days=30)
_STEP_FILES = 2000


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


def backup(
    cluster: Cluster, place: Place, keep: timedelta | None, verifies: bool, progress: Progress
) -> BackupReport:
    started, repository = time.perf_counter(), Repository(place, cluster.directory)
    _check_outside(cluster, place)
    with backup_lock(cluster.directory):
        with cluster.catalog.read() as db:
            identity = backups.identity(db)
        if (owner := repository.owner()) not in (None, identity):
            raise UsageError(f"{place.name} has the backups of another store", "name another place")
        if owner is None:
            repository.write_json(MARKER, {"format": FORMAT, "store": identity})
        claim, good = Claim(place, cluster.directory), set[str]()
        with claim.held():

            def on_progress(stage: str, share: float) -> None:
                claim.renew()
                progress(stage, share)

            saving = _Saving(cluster, repository, claim, keep, on_progress)
            # A backup would hide that a file had gone missing, so what is there is read first.
            if verifies and saving.is_last_whole and not repository.damaged():
                with repository.opened(None) as manifest:
                    good = verify(repository, manifest, on_progress)
            report = saving.save()
            if verifies:
                with repository.opened(None) as manifest:
                    verify(repository, manifest, on_progress, good)
            report = replace(report, pruned=saving.prune(), verified=verifies)
    with suppress(UnwritableError), journal.changing(cluster) as db:
        backups.record(db, backups.LastBackup(place.name, saving.time.isoformat(), report.version))
    return replace(report, seconds=time.perf_counter() - started)


def verify_only(place: Place, store: Path, progress: Progress) -> BackupReport:
    started, repository = time.perf_counter(), Repository(place, store)
    with repository.opened(None) as manifest:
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
        self.time = datetime.now(UTC).replace(microsecond=0)
        self._cluster, self._repository, self._claim = cluster, repository, claim
        self._progress = progress
        self._unused: set[str] = set()
        self._names = repository.manifests()
        self._last, self.is_last_whole = self._last_header()
        before = timedelta(seconds=self._last.keep_seconds) if self._last else DEFAULT_KEEP
        self._keep = before if keep is None else keep
        # Keeping nothing is for one erasure, not for all later backups.
        self._rule = keep or before

    def save(self) -> BackupReport:
        cluster, place = self._cluster, self._repository.place
        if continuity.verify(cluster, cluster.probe()).forked:
            raise StoreError(
                "the store's journal has forked, so its catalog may lack data",
                "`cohabit recover` brings the other branch back",
            )
        with tempfile.TemporaryFile(dir=scratch_directory(cluster.directory)) as body:
            with viewing(cluster) as (db, view):
                header, digest = self._header(db, view.commit), write_body(db, view.commit, body)
                # Its writer may have died before the journal had it, and `recover` would undo it.
                journal.settle(cluster)
                report = self._copy(db, view.commit)
            is_same = self.is_last_whole and (self._last, self._names[-1].digest) == (
                header,
                digest,
            )
            if not is_same:
                self._claim.confirm()
                number = self._names[-1].number + 1 if self._names else 1
                path, first = ManifestName(number, self.time, digest).path, packed_header(header)
                place.write(path, len(first) + body.tell(), partial(_chunks, first, body))
                place.sync([path])
        return report

    def prune(self) -> int:
        return self._repository.prune(self._keep, self.time, self._unused, self._claim)

    def _copy(self, db: Transaction, commit: int) -> BackupReport:
        place, present = self._repository.place, self._repository.objects()
        self._unused, damaged = set(present), self._repository.damaged()
        files = size = 0
        lacking: dict[str, int] = {}
        for entry in entries_at(db, commit):
            files, size = files + 1, size + entry.file.size
            self._unused.discard(entry.path)
            if present.get(entry.path) != entry.file.size or entry.path in damaged:
                lacking[entry.path] = entry.file.size
        count, copied = len(lacking), sum(lacking.values())
        with closing(_taking(entries_at(db, commit), lacking)) as entries:
            while lacking and (step := list(islice(entries, _STEP_FILES))):
                done = count - len(lacking) - len(step)
                on_progress = partial(self._on_progress, done / count, len(step) / count)
                transfer.upload(self._cluster, place, step, on_progress)
        if damaged:
            # No later backup may rely on those that this one did not need.
            place.delete(sorted(damaged & self._unused))
            place.delete([DAMAGED])
        return BackupReport(place.name, commit, files, size, count, copied)

    def _on_progress(self, done: float, step: float, share: float) -> None:
        self._progress("copying", done + step * share)

    def _header(self, db: Transaction, commit: int) -> Header:
        token, seconds = file_catalog.commit_token(db, commit), self._rule.total_seconds()
        return Header(FORMAT, FORMAT_VERSION, backups.identity(db), commit, token, seconds)

    def _last_header(self) -> tuple[Header | None, bool]:
        """That of the last manifest that is whole, and whether there is no later one."""
        for name in reversed(self._names):
            try:
                with self._repository.reading(name) as manifest:
                    header = manifest.header
            except DamagedManifestError as error:
                notice(error.message)
                continue
            with self._cluster.catalog.read() as db:
                is_ours = file_catalog.commit_token(db, header.version) == header.token
            if not is_ours:
                raise UsageError(
                    f"{self._repository.place.name} has a backup of version {header.version}, which"
                    " this store never had: it is a copy that has diverged, or is behind",
                    "name another place, so that those backups stay as they are",
                )
            return header, name == self._names[-1]
        return None, False


def _taking(entries: Iterator[Entry], wanted: dict[str, int]) -> Generator[Entry, None, None]:
    """Two files with the same bytes have one path, which is given once."""
    yield from (entry for entry in entries if wanted.pop(entry.path, None) is not None)


def _chunks(first: bytes, body: IO[bytes]) -> Iterator[bytes]:
    body.seek(0)
    return chain([first], iter(partial(body.read, CHUNK_BYTES), b""))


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
