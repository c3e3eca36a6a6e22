"""Views and macros. Each is a setting, so the journal has it."""

import json
from typing import Literal, NamedTuple

from cohabit.catalog.connections import remembered
from cohabit.catalog.database import Transaction
from cohabit.catalog.nodes import set_setting
from cohabit.common import names
from cohabit.errors import UsageError

Kind = Literal["view", "macro"]


class StoredSql(NamedTuple):
    """A view or a macro, as the statement that created it spelled it."""

    kind: Kind
    name: str
    header: str
    """The name of the view or macro, with its columns or parameters."""
    body: str

    @property
    def key(self) -> str:
        return key_of(self.kind, self.name)

    @property
    def text(self) -> str:
        return f"CREATE {self.kind.upper()} {self.header} AS {self.body}"


def key_of(kind: Kind, name: str) -> str:
    return f"sql {kind} {names.fold(name)}"


@remembered
def everything(db: Transaction) -> dict[str, StoredSql]:
    rows = db.execute("SELECT name, value FROM settings WHERE name GLOB 'sql *' ORDER BY name")
    return {key: StoredSql(*json.loads(value)) for key, value in rows}


def find(db: Transaction, kind: Kind, name: str) -> StoredSql | None:
    return everything(db).get(key_of(kind, name))


def is_view(name: str) -> UsageError:
    return UsageError(
        f"{names.show(name)} is a view, not a table",
        "SQL reads it, --into stores its rows, and DROP VIEW in `cohabit sql` removes it",
    )


def save(db: Transaction, stored: StoredSql) -> None:
    set_setting(db, stored.key, json.dumps(stored))


def remove(db: Transaction, stored: StoredSql) -> None:
    db.execute("DELETE FROM settings WHERE name = ?", [stored.key])
