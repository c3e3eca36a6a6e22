"""The backups of one store in one place: their manifests and their files."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from cohabit.backup.claims import RUNNING
from cohabit.backup.manifest import (
    FORMAT,
    MANIFESTS,
    DamagedManifestError,
    Entry,
    Manifest,
    ManifestName,
)
from cohabit.backup.places import Place, listed_twice, size_asked_twice
from cohabit.backup.transfer import UnreadableObjectError, insisting, several_at_once
from cohabit.common.feedback import notice
from cohabit.errors import CohabitError, StoreError, UsageError
from cohabit.storage.interface import FILES, TABLES
from cohabit.tables.read.snapshot import AsOf, moment_of

MARKER = "cohabit-backup.json"
DAMAGED = "damaged.json"
"""The paths that `--verify` has found bad, which the next backup copies again."""


class Inventory(NamedTuple):
    """The manifests that a place has, compared with those that its marker lists."""

    marked_store: str | None
    marked: list[ManifestName] | None
    """The marker's list, or None if there is no marker or it is from a release that kept none."""
    manifests: list[ManifestName]
    """Oldest first."""
    missing: list[ManifestName]
    """The manifests that are gone, though pruning would not have deleted them."""


class Repository:
    """The marker, the manifests and the list of damaged files in one place."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self._last_read: Manifest | None = None

    def inventory(self, gives_up: bool = False) -> Inventory:
        """Find the manifests. Those that the marker lists are found though a listing omits them."""
        try:
            store, marked = insisting(self.place, self._marker)
        except UnreadableObjectError as error:
            if not gives_up:
                raise
            notice(error.message)
            store, marked = None, None
        listed = (ManifestName.of(*each) for each in listed_twice(self.place, MANIFESTS).items())
        found, gone = [name for name in listed if name], []
        numbers = {name.number for name in found}
        for name in (name for name in marked or () if name.number not in numbers):
            if (size := size_asked_twice(self.place, name.path)) is None:
                gone.append(name)
            else:
                found.append(name._replace(size=size))
        # Pruning deletes the oldest first, and never the last.
        first = min((name.number for name in found), default=0)
        return Inventory(store, marked, sorted(found), [n for n in gone if n.number > first])

    def owner(self, inventory: Inventory) -> str | None:
        """Return the id of the store whose backups are here, or None if the place is empty."""
        # The manifests count first, as an earlier release could leave another store's marker.
        if last := self.last_readable(inventory):
            return last.header.store
        if inventory.marked_store is not None:
            return inventory.marked_store
        # A first backup that was cut off may leave a claim, and a part of the marker.
        ours = {"lost+found", RUNNING, MARKER}
        if any(name not in ours and not name.startswith(".") for name in self.place.entries()):
            raise UsageError(
                f"{self.place.name} is no backup, and has other files", "name an empty directory"
            )
        return None

    def mark(self, store: str, manifests: Iterable[ManifestName]) -> None:
        paths = [name.path for name in manifests]
        self._write_json(MARKER, {"format": FORMAT, "store": store, "manifests": paths})

    def read(self, name: ManifestName) -> Manifest:
        if self._last_read is None or self._last_read.name.path != name.path:
            self._last_read = Manifest(name, self._bytes(name.path, name.size))
        return self._last_read

    def last_readable(self, inventory: Inventory) -> Manifest | None:
        for name in reversed(inventory.manifests):
            try:
                return self.read(name)
            except DamagedManifestError as error:
                notice(error.message)
        return None

    def chosen(self, as_of: AsOf | None, gives_up: bool = False) -> tuple[Manifest, bool]:
        """Read the last manifest, that of a version, or the last one that was made by a time.

        `gives_up` goes back past those that cannot be read. Also returns whether it had to.
        """
        wanted, inventory = _wanted(as_of), self.inventory(gives_up)
        names = sorted([*inventory.manifests, *inventory.missing])
        if not names:
            raise UsageError(f"there is no finished backup in {self.place.name}")
        others, skipped = [], list[StoreError]()
        for name in reversed(names):
            if isinstance(wanted, datetime) and name.time > wanted:
                continue
            try:
                if name in inventory.missing:
                    raise DamagedManifestError(name, "is missing")
                manifest = insisting(self.place, partial(self.read, name))
            except (DamagedManifestError, UnreadableObjectError) as error:
                if isinstance(wanted, int):
                    notice(error.message)
                else:
                    skipped.append(error)
                continue
            if isinstance(wanted, int) and manifest.header.version != wanted:
                others.append(str(manifest.header.version))
                continue
            version = manifest.header.version
            if skipped and not gives_up:
                hint = f"`cohabit restore --as-of {version}` takes the backup of {name.time}"
                raise StoreError(skipped[0].message, hint)
            for each in skipped:
                notice(f"{each.message}; the backup of {name.time} is taken instead")
            return manifest, bool(skipped)
        if skipped:
            raise skipped[0]
        raise UsageError(
            f"{self.place.name} has no backup as of {as_of}",
            f"its versions are {', '.join(dict.fromkeys(others))}"
            if others
            else f"its first is of {names[0].time}",
        )

    def objects(self, expected: Iterable[Entry] = ()) -> dict[str, int]:
        """List the store's files here with their sizes, and ask by name for any that should be."""
        sizes = self.place.listing(TABLES) | self.place.listing(FILES)
        doubtful = list({e.path: e for e in expected if sizes.get(e.path) != e.file.size}.values())
        answers = several_at_once(lambda entry: size_asked_twice(self.place, entry.path), doubtful)
        found = zip(doubtful, answers, strict=True)
        return sizes | {entry.path: size for entry, size in found if size is not None}

    def damaged(self) -> set[str]:
        with suppress(ValueError, TypeError):
            return set(map(str, self._read_json(DAMAGED) or ()))
        return set()

    def set_damaged(self, paths: set[str]) -> None:
        if not paths:
            # A key that may not delete leaves an empty list.
            with suppress(StoreError):
                return self.place.delete([DAMAGED])
        return self._write_json(DAMAGED, sorted(paths))

    def _marker(self) -> tuple[str | None, list[ManifestName] | None]:
        with suppress(ValueError, LookupError, TypeError):
            marker = self._read_json(MARKER)
            store = str(marker["store"])
            return store, list(_names(marker["manifests"])) if "manifests" in marker else None
        return None, None

    def _read_json(self, path: str) -> Any:
        size = size_asked_twice(self.place, path)
        return None if size is None else json.loads(self._bytes(path, size))

    def _bytes(self, path: str, size: int) -> bytes:
        try:
            return b"".join(self.place.read(path, size))
        except CohabitError as error:
            raise UnreadableObjectError(error.message, error.hint) from None

    def _write_json(self, path: str, value: object) -> None:
        data = json.dumps(value).encode()
        self.place.write(path, len(data), lambda: [data])
        self.place.sync([path])


def _names(paths: Iterable[str]) -> Iterator[ManifestName]:
    return filter(None, (ManifestName.of(path, 0) for path in paths))


def _wanted(as_of: AsOf | None) -> int | datetime | None:
    wanted = None if as_of is None else moment_of(as_of)
    try:
        return wanted.astimezone() if isinstance(wanted, datetime) else wanted
    except (OverflowError, ValueError):
        raise UsageError(f"the time {wanted} is out of range") from None
