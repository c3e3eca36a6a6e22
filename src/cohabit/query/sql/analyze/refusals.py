"""Refuses the statements that `sql` does not run, and names the command for each one's job."""

import re

import duckdb

from cohabit.common import names
from cohabit.errors import UsageError
from cohabit.query.duck.databases import first_line
from cohabit.query.duck.spatial.names import reworded
from cohabit.query.duck.text import tokens
from cohabit.tables.read.snapshot import StoreSnapshot

_COMMANDS = {
    "insert": "`cohabit load` adds rows, and --into stores a query's",
    "update merge": "`cohabit load --upsert` replaces the rows of some keys",
    "delete": "`cohabit delete TABLE --where CONDITION` deletes rows",
    "truncate": "`cohabit delete TABLE --where true` empties a table",
    "drop": "`cohabit drop` removes a table",
    "temp temporary": "views and macros last, so leave out TEMP; --table NAME=FILE lends a table",
    "index": "a table's key is its index; `cohabit load --key` chooses it",
    "create": "--into stores a query's rows as a table, and `cohabit load` a file's",
    "alter": "--into TABLE --replace rewrites a table, and `cohabit rebucket` retypes a key",
    "copy": "-o FILE writes a query's rows, and `cohabit load` reads a file",
    "export import": "`cohabit backup` copies a store, and `cohabit restore` brings it back",
    "attach detach use": "--store names the store, and --table NAME=FILE joins a file",
    "set reset": "--timezone and --memory-limit are a query's settings",
    "begin start commit end rollback abort": "each change commits; `cohabit undo` takes one back",
    "vacuum analyze checkpoint": "`cohabit vacuum` frees room, and `cohabit compact` merges files",
    "install load force": "extensions cannot be added; `cohabit load` reads files",
    "pragma call": "`cohabit status` describes the store; a table function goes in FROM",
    "prepare execute deallocate": "--param gives a query's parameters",
}
_HINTS = {word: hint for words, hint in _COMMANDS.items() for word in words.split()}
_USUAL = "tables are changed by `cohabit load`, `delete` and `drop`, and made by --into"


def refusal(statement: str) -> UsageError:
    words = [token.word for token in tokens(statement)]
    if words[:1] == ["create"]:
        words = [*(w for w in words[1:4] if w in ("temp", "temporary", "index")), "create"]
    elif words[:1] == ["with"]:
        words = [word for word in words if word in ("insert", "update", "merge", "delete", "copy")]
    hint = _HINTS.get(words[0], _USUAL) if words else _USUAL
    return UsageError("sql takes one SELECT statement, and changes no rows", hint)


def explained(error: duckdb.Error, tables: StoreSnapshot) -> UsageError:
    message = first_line(error)
    missing = re.match(r'Table with name "?(.*?)"? does not exist', message)
    if isinstance(error, duckdb.PermissionException) or (missing and "." in missing[1]):
        return UsageError(
            "a query reads only the store's tables",
            "`cohabit load` the file first, or join it with --table NAME=FILE",
        )
    if missing:
        hint = names.suggest(missing[1], [*tables.names, *tables.views], "table")
        return UsageError(f"{tables.owner} has no table {names.show(missing[1])}", hint)
    return UsageError(message_of(error))


def message_of(error: duckdb.Error) -> str:
    lines = "\n".join([first_line(error), *str(error).splitlines()[1:]])
    return reworded(lines).replace("\t", "  ").strip()
