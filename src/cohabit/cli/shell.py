"""`cohabit sql` with no query: a prompt that runs one statement after another."""

import os
import re
import signal
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.filters import Condition
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.lexers import PygmentsLexer
from pygments.lexers.sql import PostgresLexer

import cohabit
from cohabit.cli.terminal import printable, say
from cohabit.errors import CohabitError
from cohabit.query.duck.databases import quoted, run, sealed
from cohabit.query.duck.text import statements, tokens
from cohabit.query.operators.registry import OPERATORS
from cohabit.query.sql.analyze.statement import view_schema
from cohabit.tables.read.snapshot import StoreSnapshot

_HELP = """End a statement with a semicolon. Tab completes names, and Ctrl-R searches the history.
SHOW TABLES lists the tables, and DESCRIBE TABLE shows the columns of one.
Ctrl-C ends a query, and Ctrl-D or .quit ends the shell."""
_ENDS = (".quit", ".exit", "quit", "exit", "\\q")
_SHORTCUTS = {".tables": "SHOW TABLES"}


def shell(store: cohabit.Store, lent: Iterable[str], execute: Callable[[str], None]) -> None:
    """Prompt for statements and `execute` them. `lent` names its tables besides the store's."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    completer = _Names(store, list(lent))
    session: PromptSession[str] = PromptSession(
        "cohabit> ",
        history=_history(),
        completer=completer,
        complete_while_typing=False,
        lexer=PygmentsLexer(PostgresLexer),
        multiline=Condition(lambda: not _is_whole(session.default_buffer.text)),
        prompt_continuation="     ... ",
    )
    say(_HELP)
    while True:
        try:
            text = session.prompt().strip()
            if text.rstrip(";").lower() in _ENDS:
                return
            if text.startswith(".") and text not in _SHORTCUTS:
                say(_HELP)
                continue
            for statement in filter(tokens, statements(_SHORTCUTS.get(text, text))):
                execute(statement)
            completer.refresh()
        except EOFError:
            return
        except KeyboardInterrupt:
            continue
        except CohabitError as error:
            say(f"error: {error}")


def _is_whole(text: str) -> bool:
    words = [token.word for token in tokens(text)]
    return words[-1:] in ([], [";"]) or text.lstrip()[:1] == "." or text.strip().lower() in _ENDS


def _history() -> History:
    """Open the shell's history file. Only its owner can read it, as queries may hold user ids."""
    with suppress(OSError, RuntimeError):
        state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
        path = Path(state) / "cohabit" / "sql_history"
        path.parent.mkdir(parents=True, exist_ok=True)
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))
        return FileHistory(path)
    return InMemoryHistory()


class _Names(Completer):
    """Offers tables after FROM and JOIN, and else the columns of the statement's tables."""

    def __init__(self, store: cohabit.Store, lent: list[str]) -> None:
        self._store = store
        self._lent = lent
        with sealed() as connection:
            keywords = run(connection, "FROM duckdb_keywords()")
        self._reserved = {word for word, kind in keywords if kind != "unreserved"}
        self.refresh()

    def refresh(self) -> None:
        tables = StoreSnapshot(self._store._cluster())
        self._columns = {name: tables.get(name).schema.names for name in tables.names}
        self._columns |= {name: [] for name in self._lent}
        self._functions = list(OPERATORS)
        for stored in tables.stored_sql.values():
            if stored.kind == "view":
                self._columns[stored.name] = view_schema(stored.name, tables).names
            else:
                self._functions.append(stored.name)

    def get_completions(self, document: Document, event: CompleteEvent) -> Iterable[Completion]:
        before = document.text_before_cursor
        typed = re.findall(r'"?\w*$', before)[0]
        if re.search(r"(?i)\b(from|join|describe|summarize)\s+$", before.removesuffix(typed)):
            offered = list(self._columns)
        else:
            named = [table for table in self._columns if table.lower() in document.text.lower()]
            offered = [name for table in named or self._columns for name in self._columns[table]]
            offered += [] if before.removesuffix(typed).endswith(".") else list(self._columns)
        for name in dict.fromkeys([*offered, *self._functions]):
            if name.lower().startswith(typed.lstrip('"').lower()) and name == printable(name):
                is_bare = name.isidentifier() and name.lower() not in self._reserved
                yield Completion(name if is_bare else quoted(name), -len(typed))
