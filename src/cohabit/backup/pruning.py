"""Deletes the backups that have expired, and the files that only those have.

Nothing is deleted without a base: a whole backup that is at least as old as the time for which
backups are kept. It has superseded all before it, also any that a listing left out. The manifests
after it have consecutive numbers, which proves that all of them have been read. Only a backup
that keeps nothing needs no base, and only in a place that has never had a manifest.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

from cohabit.backup.claims import Claim
from cohabit.backup.manifest import MANIFESTS, OBJECT, DamagedManifestError, ManifestName
from cohabit.backup.repository import Repository
from cohabit.common.feedback import notice

_UNFINISHED = re.compile(r".*/\.(part|\d{8})-.*\.tmp")
_STEP_FILES = 1000


@dataclass
class Holdings:
    """What a place has. A backup keeps this up to date while it adds and deletes."""

    repository: Repository
    claim: Claim
    manifests: list[ManifestName]
    sizes: dict[str, int]
    """The size of each of the store's files in the place, by its path."""
    damaged: set[str]
    pruned: int = 0

    def has(self, path: str, size: int) -> bool:
        return self.sizes.get(path) == size and path not in self.damaged

    def prune(self, keep: timedelta, now: datetime, wanted: Collection[str]) -> None:
        """Delete what has expired, except the files that the backup under way has `wanted`."""
        old, unused = [], set(filter(_UNFINISHED.fullmatch, self.sizes))
        # A first backup that has filled the place must not block all later ones.
        if (base := self._base(keep, now) if keep or self.manifests else 0) is not None:
            old = self.manifests[:base]
            spare = set(filter(OBJECT.fullmatch, self.sizes)).difference(wanted)
            unused |= self._in_none_of(self.manifests[base:], spare)
        if not old and not unused:
            return
        place, paths = self.repository.place, sorted(unused)
        self.claim.confirm()
        # Manifests first, so that none is left that lacks a file.
        for name in old:
            place.delete([name.path])
            self.manifests.remove(name)
            self.pruned += 1
        place.sync(name.path for name in old)
        for start in range(0, len(paths), _STEP_FILES):
            self.claim.renew()
            place.delete(step := paths[start : start + _STEP_FILES])
            for path in step:
                del self.sizes[path]

    def delete_unfinished_manifests(self) -> None:
        place = self.repository.place
        place.delete(list(filter(_UNFINISHED.fullmatch, place.listing(MANIFESTS))))

    def _base(self, keep: timedelta, now: datetime) -> int | None:
        """Find the index of the last backup that is whole and at least `keep` old."""
        for index, name in reversed(list(enumerate(self.manifests))):
            if (not keep or now - name.time >= keep) and self._is_whole(name):
                return index
        return None

    def _is_whole(self, name: ManifestName) -> bool:
        try:
            return all(self.has(e.path, e.file.size) for e in self.repository.read(name).entries())
        except DamagedManifestError:
            return False

    def _in_none_of(self, kept: Sequence[ManifestName], spare: set[str]) -> set[str]:
        """Return the spare files that are proved to be in none of the backups that stay."""
        if spare and any(later.number > name.number + 1 for name, later in pairwise(kept)):
            notice("a manifest is missing, so no file is deleted until that backup has expired")
            return set()
        for name in (name for name in kept if spare):
            try:
                spare.difference_update(e.path for e in self.repository.read(name).entries())
            except DamagedManifestError as error:
                notice(f"no file is deleted until that backup has expired: {error.message}")
                return set()
        return spare
