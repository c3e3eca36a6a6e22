"""The content digests of each version of a remote object that a load has read."""

import json
from collections.abc import Mapping, Sequence

from cohabit.catalog.database import Transaction
from cohabit.catalog.nodes import set_setting

_PREFIX = "object "


def seen(db: Transaction) -> dict[str, list[str]]:
    rows = db.execute(f"SELECT name, value FROM settings WHERE name GLOB '{_PREFIX}*'")
    return {name.removeprefix(_PREFIX): json.loads(value) for name, value in rows}


def remember(db: Transaction, objects: Mapping[str, Sequence[str]]) -> None:
    for key, digests in objects.items():
        set_setting(db, _PREFIX + key, json.dumps(digests))


def forget_unloaded(db: Transaction) -> None:
    loaded = {digest.hex() for (digest,) in db.execute("SELECT digest FROM contents")}
    unused = (key for key, digests in seen(db).items() if not loaded.issuperset(digests))
    db.executemany("DELETE FROM settings WHERE name = ?", ([_PREFIX + key] for key in unused))
