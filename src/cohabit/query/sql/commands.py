"""The statements other than queries: EXPLAIN, those about views and macros, and the refused."""

from collections.abc import Sequence
from typing import NamedTuple

from cohabit.catalog import stored_sql
from cohabit.catalog import tables as catalog
from cohabit.catalog.stored_sql import Kind, StoredSql
from cohabit.common import names
from cohabit.common.units import check_durations
from cohabit.errors import UsageError
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import Cluster
from cohabit.query.duck.databases import quoted, run, sealed
from cohabit.query.duck.text import Token, check_text, fold, tokens, unquoted
from cohabit.query.operators.registry import OPERATORS
from cohabit.query.sql.analyze.macros import parse_macro
from cohabit.query.sql.analyze.statement import check_statement, prepare
from cohabit.query.sql.trees import syntax
from cohabit.tables.read.snapshot import StoreSnapshot

_KINDS: dict[str, Kind] = {"view": "view", "macro": "macro", "function": "macro"}


class Explain(NamedTuple):
    """An EXPLAIN of a query. With ANALYZE, that is also run."""

    query: str
    is_analyzed: bool


class Definition(NamedTuple):
    """A CREATE or a DROP of a view or a macro. A DROP's has no header and no body."""

    stored: StoredSql
    replaces: bool = False
    is_optional: bool = False
    """Whether the statement has IF EXISTS, or IF NOT EXISTS."""


def command_of(text: object) -> Explain | Definition | None:
    """Parse an EXPLAIN, or a CREATE or DROP of a view or macro. Return None for anything else."""
    if not isinstance(text, str) or not any(w in text.lower() for w in ("explain", *_KINDS)):
        return None
    check_text("the query", text)
    words = [token.word for token in tokens(text)]
    if words[:1] == ["explain"]:
        rest = tokens(text)[1 + (is_analyzed := words[1:2] in (["analyze"], ["analyse"])) :]
        return Explain("".join(token.text for token in rest), is_analyzed)
    start = 3 if words[:3] == ["create", "or", "replace"] else 1
    if words[:1] not in (["create"], ["drop"]) or not _KINDS.keys() & words[start : start + 1]:
        return None
    text = check_statement(text, ("CREATE", "DROP"))
    rest = tokens(text)[start + 1 :]
    kind, optional = _KINDS[words[start]], ["if", *["not"] * (words[0] == "create"), "exists"]
    if words[0] == "drop" and kind == "macro" and rest[0].word == "table":
        rest = rest[1:]
    is_optional = [token.word for token in rest[: len(optional)]] == optional
    rest = rest[len(optional) * is_optional :]
    return Definition(_stored(kind, rest, words[0] == "drop"), start == 3, is_optional)


def define(cluster: Cluster, definition: Definition) -> str:
    """Create, replace or drop a view or macro, and return a message that says what was done."""
    new = definition.stored
    what = f"{new.kind} {names.show(new.name)}"
    if new.body:
        check_durations(new.body)
        _check_usable(cluster, new)
    with journal.changing(cluster) as db:
        old = stored_sql.find(db, new.kind, new.name)
        if new.kind == "view" and catalog.find_table(db, new.name) and (new.body or not old):
            hint = "choose another name" if new.body else f"`cohabit drop {new.name}` removes it"
            raise UsageError(f"{names.show(new.name)} is a table", hint)
        if (old is None) != bool(new.body) and not definition.replaces:
            fact = f"there is a {what} already" if old else f"there is no {what}"
            if definition.is_optional:
                return fact
            raise UsageError(fact, "CREATE OR REPLACE replaces it" if old else None)
        (stored_sql.save if new.body else stored_sql.remove)(db, new)
    return f"{'dropped' if not new.body else 'replaced' if old else 'created'} the {what}"


def _stored(kind: Kind, tokens: Sequence[Token], is_drop: bool) -> StoredSql:
    name, words = unquoted(tokens[0].text), [t.word if not t.depth else "" for t in tokens]
    if words[1:2] in (["."], [","]) or not names.is_plain(name):
        raise UsageError(f"give the {kind} one plain name, with no schema")
    if is_drop:
        return StoredSql(kind, name, "", "")
    header, body = tokens[: words.index("as")], tokens[words.index("as") + 1 :]
    spelled = "".join(token.text for token in header).rstrip(" ")
    return StoredSql(kind, name, spelled, "".join(token.text for token in body).strip())


def _check_usable(cluster: Cluster, new: StoredSql) -> None:
    tables, use = StoreSnapshot(cluster), f"FROM {quoted(new.name)}"
    tables.stored_sql[new.key] = new
    if new.kind == "macro":
        _check_name_is_free(new)
    try:
        if new.kind == "macro":
            use = _call_with_nulls(new)
        prepare(use, None, tables).binder.connection.close()
    except syntax.NotParsedError as error:
        raise UsageError(
            f"the {new.kind} {names.show(new.name)} cannot be stored: {error}"
        ) from None
    except UsageError as error:
        # A macro may well refuse nulls, though its real arguments suit it.
        signs = ("does not exist", "has no table", "Referenced column", "itself", "the store's")
        if new.kind == "view" or any(sign in error.message for sign in signs):
            raise


def _call_with_nulls(new: StoredSql) -> str:
    with sealed() as connection:
        macro = parse_macro(connection, new)
    nulls = ", ".join(["NULL"] * len(macro.parameters))
    return f"{'FROM' if macro.is_table else 'SELECT'} {quoted(new.name)}({nulls})"


def _check_name_is_free(new: StoredSql) -> None:
    with sealed() as connection:
        query = "SELECT 1 FROM duckdb_functions() WHERE function_name = ?"
        is_taken = run(connection, query, [fold(new.name)])
    if is_taken or fold(new.name) in OPERATORS:
        raise UsageError(
            f"there is a function {names.show(new.name)} already", "choose another name"
        )
