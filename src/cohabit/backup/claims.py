"""Claims, which keep two stores, or two copies of one, from backing up to one place at once."""

import os
import re
import secrets
import socket
import time
from contextlib import suppress
from pathlib import Path

import xxhash

from cohabit.backup.places import Place, listed_twice
from cohabit.errors import CohabitError, StoreError

RUNNING = "running"

_CLAIM = re.compile(rf"{RUNNING}/(?P<owner>[0-9a-f]{{16}})-(?P<time>\d+)-[0-9a-f]+")
_ENDED = b"ended"
_STALE_SECONDS = 3600
_RENEW_SECONDS = 300
_PAUSES_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


class UnwrittenClaimError(StoreError):
    """The place does not even take an empty file."""


class Claim:
    """An empty file in the place, which says that a backup is running.

    Each backup writes its claim before it looks for others, so of two at once at least one gives
    way. The caller has the store's own lock, so an earlier claim of the same store is dead.
    """

    def __init__(self, place: Place, store: Path) -> None:
        self._place = place
        where = f"{socket.gethostname()} {store.resolve()} {os.getuid()}"
        self._owner = xxhash.xxh3_64_hexdigest(where.encode(errors="replace"))
        self._path, self._since = "", 0.0

    def take(self, is_first: bool) -> None:
        """Write the claim, and raise if another backup has one."""
        self._place.create()
        try:
            self._write()
        except StoreError as error:
            self.close()
            raise UnwrittenClaimError(error.message, error.hint) from None
        # Two first backups must not both give way, so the one with the lesser claim waits.
        pauses = iter(_PAUSES_SECONDS if is_first else ())
        while rivals := self._rivals(claims := self._claims()):
            if min(rivals) < self._path or (pause := next(pauses, None)) is None:
                raise self._busy(rivals)
            time.sleep(pause)
        self._end({path: size for path, size in claims.items() if path != self._path})

    def close(self) -> None:
        if self._path:
            self._end({self._path: 0})
        self._path = ""

    def renew(self) -> None:
        if time.time() - self._since > _RENEW_SECONDS:
            self.confirm()

    def confirm(self) -> None:
        """Raise if another backup has ended this claim, and so may have deleted files.

        A claim that could not be written only checks that no other backup is running.
        """
        if not (before := self._path):
            if rivals := self._rivals(self._claims()):
                raise self._busy(rivals)
            return
        if time.time() - self._since > _RENEW_SECONDS:
            self._write()
        if self._claims().get(before) != 0:
            raise StoreError(f"another backup has taken over {self._place.name}", "try again")
        if before != self._path:
            self._end({before: 0})

    def _write(self) -> None:
        self._since = time.time()
        self._path = f"{RUNNING}/{self._owner}-{int(self._since)}-{secrets.token_hex(4)}"
        self._place.write(self._path, 0, list)

    def _claims(self) -> dict[str, int]:
        listed = listed_twice(self._place, RUNNING)
        return {path: size for path, size in listed.items() if _CLAIM.fullmatch(path)}

    def _rivals(self, claims: dict[str, int]) -> list[str]:
        running = filter(None, (_CLAIM.fullmatch(path) for path in claims if not claims[path]))
        return [
            claim[0]
            for claim in running
            if claim["owner"] != self._owner and time.time() - int(claim["time"]) < _STALE_SECONDS
        ]

    def _busy(self, rivals: list[str]) -> StoreError:
        return StoreError(
            f"another store, or a copy of this one, is backing up to {self._place.name}",
            f"if that has died, wait an hour, or delete {rivals[0]} there",
        )

    def _end(self, claims: dict[str, int]) -> None:
        """Delete claims, or write into them if the key may not delete."""
        try:
            self._place.delete(list(claims))
        except CohabitError:
            for path in (path for path, size in claims.items() if not size):
                with suppress(CohabitError):
                    self._place.write(path, len(_ENDED), lambda: [_ENDED])
