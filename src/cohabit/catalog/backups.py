"""What a store remembers of its backups."""

import json
from typing import NamedTuple

from cohabit.catalog.database import Transaction
from cohabit.catalog.nodes import set_setting, setting

_LAST = "last_backup"
_IDENTITY = "backup_identity"


class LastBackup(NamedTuple):
    """The latest whole backup that has finished."""

    destination: str
    """The directory or URL, without credentials."""
    time: str
    version: int


def last(db: Transaction) -> LastBackup | None:
    stored = setting(db, _LAST)
    return LastBackup(*json.loads(str(stored))) if stored else None


def record(db: Transaction, backup: LastBackup) -> None:
    set_setting(db, _LAST, json.dumps(backup))


def identity(db: Transaction) -> str:
    """Return the id in this store's backups, which a restored store takes from the original."""
    return str(setting(db, _IDENTITY) or setting(db, "store_id"))


def inherit_identity(db: Transaction, store: str) -> None:
    set_setting(db, _IDENTITY, store)
