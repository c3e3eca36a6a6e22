"""The backups of one store in one place: their manifests, their files, and who is writing there."""

import json
import os
import re
import secrets
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import xxhash

from cohabit.backup.manifest import MANIFESTS, OBJECT, DamagedManifestError, Manifest, ManifestName
from cohabit.backup.places import Place
from cohabit.common.feedback import notice
from cohabit.errors import StoreError, UsageError
from cohabit.files.runtime.cluster import scratch_directory
from cohabit.storage.interface import FILES, TABLES
from cohabit.tables.read.snapshot import AsOf, moment_of

MARKER = "cohabit-backup.json"
DAMAGED = "damaged.json"
"""The paths that `--verify` has found bad, which the next backup copies again."""

_RUNNING = "running"
_CLAIM = re.compile(rf"{_RUNNING}/(?P<owner>[0-9a-f]{{16}})-(?P<time>\d+)-[0-9a-f]+")
_UNFINISHED = re.compile(r".*/\.(part-|\d{8}-).*\.tmp")
_STALE_SECONDS = 3600
_RENEW_SECONDS = 300


class Repository:
    """`store` is the directory of the store that uses it, which need not exist."""

    def __init__(self, place: Place, store: Path) -> None:
        self.place = place
        self._store = store

    def owner(self) -> str | None:
        """The id of the store whose backups it has. None if it is still empty."""
        entries = [e for e in self.place.entries() if e != "lost+found" and not e.startswith(".")]
        if not entries:
            return None
        with suppress(ValueError, LookupError, TypeError):
            if MARKER in entries:
                return str(self.read_json(MARKER)["store"])
        # The marker is only a shortcut, as each manifest names the store.
        if MANIFESTS in entries and self.manifests():
            with self.opened(None) as manifest:
                return manifest.header.store
        raise UsageError(
            f"{self.place.name} is no backup, and has other files", "name an empty directory"
        )

    def manifests(self) -> list[ManifestName]:
        """Oldest first."""
        listed = self.place.listing(MANIFESTS).items()
        return sorted(filter(None, (ManifestName.of(*each) for each in listed)))

    @contextmanager
    def opened(self, as_of: AsOf | None) -> Iterator[Manifest]:
        """The last one, or the one of a version, or the last one that was made by a time."""
        names = self.manifests()
        if not names:
            raise UsageError(f"there is no finished backup in {self.place.name}")
        wanted = None if as_of is None else moment_of(as_of)
        others = []
        for name in reversed(names):
            if isinstance(wanted, datetime) and name.time > wanted.astimezone():
                continue
            try:
                with self.reading(name) as manifest:
                    if not isinstance(wanted, int) or manifest.header.version == wanted:
                        wanted = None
                        yield manifest
                        return
                    others.append(str(manifest.header.version))
            except DamagedManifestError:
                if not isinstance(wanted, int):
                    raise
        raise UsageError(
            f"{self.place.name} has no backup as of {as_of}",
            f"its versions are {', '.join(others)}"
            if others
            else f"its first is of {names[0].time}",
        )

    @contextmanager
    def reading(self, name: ManifestName) -> Iterator[Manifest]:
        with tempfile.TemporaryFile(dir=scratch_directory(self._store)) as file:
            file.writelines(self.place.read(name.path, name.size))
            yield Manifest(name, file)

    def objects(self) -> dict[str, int]:
        return self.place.listing(TABLES) | self.place.listing(FILES)

    def damaged(self) -> set[str]:
        with suppress(ValueError, TypeError):
            return set(self.read_json(DAMAGED)) if DAMAGED in self.place.entries() else set()
        return set()

    def read_json(self, path: str) -> Any:
        return json.loads(b"".join(self.place.read(path, self.place.size(path))))

    def write_json(self, path: str, value: object) -> None:
        data = json.dumps(value).encode()
        self.place.write(path, len(data), lambda: [data])
        self.place.sync([path])

    def prune(self, keep: timedelta, now: datetime, unused: set[str], claim: "Claim") -> int:
        """Deletes old backups, and those of the `unused` files that no other has. Counts them."""
        *earlier, last = self.manifests()
        ends = [name.time for name in (*earlier[1:], last)]
        old = [n for n, end in zip(earlier, ends, strict=False) if not keep or now - end >= keep]
        unused = {path for path in unused if OBJECT.fullmatch(path) or _UNFINISHED.fullmatch(path)}
        for name in (name for name in reversed(earlier) if name not in old and unused):
            try:
                with self.reading(name) as manifest:
                    unused.difference_update(entry.path for entry in manifest.entries())
            except DamagedManifestError as error:
                notice(f"no file is deleted until it has expired: {error.message}")
                unused.clear()
        if old or unused:
            claim.confirm()
            # Manifests first, so that none is left that lacks a file.
            self.place.delete([name.path for name in old])
            self.place.sync(name.path for name in old)
            paths = sorted(unused)
            for start in range(0, len(paths), 1000):
                claim.renew()
                self.place.delete(paths[start : start + 1000])
        return len(old)


class Claim:
    """Says in the place itself that a backup is running, for copies of the store to see.

    Each writes its claim before it looks for others, so of two at once at least one gives way.
    """

    def __init__(self, place: Place, store: Path) -> None:
        self._place = place
        where = f"{socket.gethostname()} {store.resolve()} {os.getuid()}"
        self._owner = xxhash.xxh3_64_hexdigest(where.encode(errors="replace"))
        self._path, self._since = "", 0.0

    @contextmanager
    def held(self) -> Iterator[None]:
        """The caller has the store's own lock, so an earlier claim of that store is dead."""
        self._write()
        try:
            claims = filter(None, map(_CLAIM.fullmatch, self._place.listing(_RUNNING)))
            others = [claim for claim in claims if claim[0] != self._path]
            for claim in (claim for claim in others if claim["owner"] != self._owner):
                if time.time() - int(claim["time"]) < _STALE_SECONDS:
                    raise StoreError(
                        f"a copy of this store is backing up to {self._place.name}",
                        f"if that has died, wait an hour, or delete {claim[0]} there",
                    )
            self._place.delete([claim[0] for claim in others])
            yield
        finally:
            with suppress(StoreError, UsageError):
                self._place.delete([self._path])

    def renew(self) -> None:
        if time.time() - self._since > _RENEW_SECONDS:
            self.confirm()

    def confirm(self) -> None:
        """Raises if it has been taken for dead, after which another may have deleted files."""
        before = self._path
        if time.time() - self._since > _RENEW_SECONDS:
            self._write()
        if before not in self._place.listing(_RUNNING):
            raise StoreError(f"another backup has taken over {self._place.name}", "try again")
        if before != self._path:
            self._place.delete([before])

    def _write(self) -> None:
        self._since = time.time()
        self._path = f"{_RUNNING}/{self._owner}-{int(self._since)}-{secrets.token_hex(4)}"
        self._place.write(self._path, 0, list)
