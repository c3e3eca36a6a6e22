"""The SQLAlchemy dialect for `cohabit:///path`. It reads, and reflects tables and views."""

import json
import re
from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any

from sqlalchemy import exc, types
from sqlalchemy.engine import URL, Connection, default, reflection
from sqlalchemy.sql import compiler

import cohabit
from cohabit import dbapi
from cohabit.common import names
from cohabit.query.duck.databases import literal, quoted, run, sealed
from cohabit.tables.read.snapshot import StoreSnapshot

if TYPE_CHECKING:
    from sqlalchemy.engine.interfaces import IsolationLevel, ReflectedColumn

_SCHEMA = "main"
_OPTIONS = ("timezone", "memory_limit", "as_of")
_ISOLATION_LEVELS: "list[IsolationLevel]" = ["READ COMMITTED", "AUTOCOMMIT"]
_TYPES: dict[str, types.TypeEngine[Any]] = {
    **dict.fromkeys(["TINYINT", "UTINYINT", "SMALLINT"], types.SMALLINT()),
    **dict.fromkeys(["USMALLINT", "INTEGER"], types.INTEGER()),
    **dict.fromkeys(["UINTEGER", "BIGINT", "UBIGINT", "HUGEINT", "UHUGEINT"], types.BIGINT()),
    **dict.fromkeys([f"TIMESTAMP{unit}" for unit in ("", "_S", "_MS", "_NS")], types.TIMESTAMP()),
    **dict.fromkeys(["TIME", "TIME_NS"], types.TIME()),
    **dict.fromkeys(["BLOB", "GEOMETRY"], types.BLOB()),
    **dict.fromkeys(["VARCHAR", "ENUM"], types.VARCHAR()),
    "BOOLEAN": types.BOOLEAN(),
    "FLOAT": types.FLOAT(),
    "DOUBLE": types.DOUBLE(),
    "DATE": types.DATE(),
    **dict.fromkeys(["TIMESTAMP WITH TIME ZONE", "TIMESTAMPTZ_NS"], types.TIMESTAMP(timezone=True)),
    "TIME WITH TIME ZONE": types.TIME(timezone=True),
    "INTERVAL": types.Interval(),
    "UUID": types.UUID(),
    "JSON": types.JSON(),
}


class _Interval(types.TypeEngine[Any]):
    """A native interval type. SQLAlchemy's own would be held as a time since 1970."""

    __visit_name__ = "INTERVAL"

    @classmethod
    def adapt_emulated_to_native(cls, interval: object, **options: Any) -> "_Interval":
        return cls()


class _JsonPath(types.JSON.JSONPathType):
    """A list of fields and indexes, which DuckDB takes as text."""

    def bind_processor(self, dialect: Any) -> Any:
        return _json_path

    def literal_processor(self, dialect: Any) -> Any:
        return lambda steps: literal(_json_path(steps))


class _JsonIndex(types.JSON.JSONIndexType):
    """One field or index, as a path."""

    def bind_processor(self, dialect: Any) -> Any:
        return lambda step: _json_path([step])

    def literal_processor(self, dialect: Any) -> Any:
        return lambda step: literal(_json_path([step]))


class _TypeCompiler(compiler.GenericTypeCompiler):
    """Spells the types that casts name."""

    def visit_INTERVAL(self, type_: Any, **options: Any) -> str:
        return "INTERVAL"

    def visit_JSON(self, type_: Any, **options: Any) -> str:
        return "JSON"

    def visit_ARRAY(self, type_: Any, **options: Any) -> str:
        return self.process(type_.item_type, **options) + "[]" * (type_.dimensions or 1)

    def visit_float(self, type_: Any, **options: Any) -> str:
        return "DOUBLE"

    def visit_TIMESTAMP(self, type_: Any, **options: Any) -> str:
        return "TIMESTAMPTZ" if type_.timezone else "TIMESTAMP"

    def visit_DATETIME(self, type_: Any, **options: Any) -> str:
        return self.visit_TIMESTAMP(type_)

    def visit_TIME(self, type_: Any, **options: Any) -> str:
        return "TIMETZ" if type_.timezone else "TIME"


class _Compiler(compiler.SQLCompiler):
    """Spells what DuckDB does not take in the standard way."""

    def limit_clause(self, select: Any, **options: Any) -> str:
        parts = {"LIMIT": select._limit_clause, "OFFSET": select._offset_clause}
        given = ((word, part) for word, part in parts.items() if part is not None)
        return "".join(f"\n {word} {self.process(part, **options)}" for word, part in given)

    def visit_floordiv_binary(self, binary: Any, operator: Any, **options: Any) -> str:
        left, right = (self.process(side, **options) for side in (binary.left, binary.right))
        is_whole = all(isinstance(s.type, types.Integer) for s in (binary.left, binary.right))
        return f"{left} // {right}" if is_whole else f"floor({left} / {right})"

    def visit_bitwise_xor_op_binary(self, binary: Any, operator: Any, **options: Any) -> str:
        return (
            f"xor({self.process(binary.left, **options)}, {self.process(binary.right, **options)})"
        )

    def visit_regexp_match_op_binary(self, binary: Any, operator: Any, **options: Any) -> str:
        return self._with_flags("regexp_matches", binary, options)

    def visit_not_regexp_match_op_binary(self, binary: Any, operator: Any, **options: Any) -> str:
        return f"NOT {self._with_flags('regexp_matches', binary, options)}"

    def visit_regexp_replace_op_binary(self, binary: Any, operator: Any, **options: Any) -> str:
        return self._with_flags("regexp_replace", binary, options)

    def visit_json_getitem_op_binary(self, binary: Any, operator: Any, **options: Any) -> str:
        given = ", ".join(self.process(side, **options) for side in (binary.left, binary.right))
        if isinstance(binary.type, types.JSON):
            return f"json_extract({given})"
        return f"CAST(json_extract_string({given}) AS {binary.type.compile(self.dialect)})"

    visit_json_path_getitem_op_binary = visit_json_getitem_op_binary

    def visit_empty_set_expr(self, element_types: Any, **options: Any) -> str:
        return f"SELECT {', '.join(['NULL'] * len(element_types))} WHERE false"

    def _with_flags(self, function: str, binary: Any, options: dict[str, Any]) -> str:
        given = [self.process(side, **options) for side in (binary.left, binary.right)]
        if flags := binary.modifiers["flags"]:
            given.append(self.render_literal_value(flags, types.String()))
        return f"{function}({', '.join(given)})"


class _Preparer(compiler.IdentifierPreparer):
    """Quotes DuckDB's keywords."""

    def __init__(self, dialect: Any) -> None:
        super().__init__(dialect)
        self.reserved_words = _keywords()


class CohabitDialect(default.DefaultDialect):
    """The dialect of a store: one schema, `main`, whose tables have no constraints or indexes."""

    name = driver = "cohabit"
    statement_compiler = _Compiler
    type_compiler_cls = _TypeCompiler
    preparer: Any = _Preparer
    colspecs = {  # noqa: RUF012 - SQLAlchemy declares it
        types.Interval: _Interval,
        types.JSON.JSONIndexType: _JsonIndex,
        types.JSON.JSONPathType: _JsonPath,
    }
    supports_statement_cache = True
    supports_native_boolean = supports_native_decimal = supports_native_uuid = True
    returns_native_bytes = True
    supports_alter = supports_sane_rowcount = supports_sane_multi_rowcount = False
    div_is_floordiv = False

    def __init__(
        self, json_serializer: Any = None, json_deserializer: Any = None, **options: Any
    ) -> None:
        # With numbers, DuckDB can see that an expression in GROUP BY is one that is selected.
        super().__init__(**{"paramstyle": "numeric_dollar", **options})
        self._json_serializer, self._json_deserializer = json_serializer, json_deserializer

    @classmethod
    def import_dbapi(cls) -> ModuleType:
        return dbapi

    def create_connect_args(self, url: URL) -> tuple[list[Any], dict[str, Any]]:
        if url.host or url.username or not url.query.keys() <= set(_OPTIONS):
            raise exc.ArgumentError(
                "a store's URL is cohabit:///relative/path or cohabit:////absolute/path,"
                f" and its options are {', '.join(_OPTIONS)}"
            )
        return [url.database or None], dict(url.query)

    def get_isolation_level_values(self, dbapi_connection: Any) -> "list[IsolationLevel]":
        return list(_ISOLATION_LEVELS)

    def get_isolation_level(self, dbapi_connection: Any) -> "IsolationLevel":
        return _ISOLATION_LEVELS[0]

    def set_isolation_level(self, dbapi_connection: Any, level: "IsolationLevel") -> None:
        """Do nothing, as the levels mean the same where no statement changes rows."""

    def _get_default_schema_name(self, connection: Connection) -> str:
        return _SCHEMA

    def _get_server_version_info(self, connection: Connection) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", cohabit.__version__)))

    def get_schema_names(self, connection: Connection, **options: Any) -> list[str]:
        return [_SCHEMA]

    def get_table_names(
        self, connection: Connection, schema: str | None = None, **options: Any
    ) -> list[str]:
        return _contents(connection, schema)[0]

    def get_view_names(
        self, connection: Connection, schema: str | None = None, **options: Any
    ) -> list[str]:
        return list(_contents(connection, schema)[1])

    def get_view_definition(
        self, connection: Connection, view_name: str, schema: str | None = None, **options: Any
    ) -> str:
        views = _contents(connection, schema)[1]
        if (found := names.find(view_name, views)) is None:
            raise exc.NoSuchTableError(view_name)
        return views[found]

    @reflection.cache
    def has_table(
        self, connection: Connection, table_name: str, schema: str | None = None, **options: Any
    ) -> bool:
        tables, views = _contents(connection, schema)
        return names.find(table_name, [*tables, *views]) is not None

    @reflection.cache
    def get_columns(
        self, connection: Connection, table_name: str, schema: str | None = None, **options: Any
    ) -> "list[ReflectedColumn]":
        self._check_exists(connection, table_name, schema)
        try:
            rows = connection.exec_driver_sql(f"DESCRIBE {quoted(table_name)}")
        except exc.ProgrammingError as error:
            raise exc.UnreflectableTableError(f"{table_name}: {error.orig}") from error
        return [
            {"name": name, "type": _reflected(kind), "nullable": True, "default": None}
            for name, kind, *_ in rows
        ]

    def get_pk_constraint(
        self, connection: Connection, table_name: str, schema: str | None = None, **options: Any
    ) -> Any:
        self._check_exists(connection, table_name, schema)
        return {"name": None, "constrained_columns": []}

    def get_indexes(
        self, connection: Connection, table_name: str, schema: str | None = None, **options: Any
    ) -> list[Any]:
        self._check_exists(connection, table_name, schema)
        return []

    get_foreign_keys = get_unique_constraints = get_check_constraints = get_indexes

    def _check_exists(self, connection: Connection, table: str, schema: str | None) -> None:
        if not self.has_table(connection, table, schema):
            raise exc.NoSuchTableError(table)


def _contents(connection: Connection, schema: str | None) -> tuple[list[str], dict[str, str]]:
    """Return the names of the tables, and the views with their queries."""
    if schema not in (None, _SCHEMA):
        return [], {}
    driver: Any = connection.connection.driver_connection
    store = StoreSnapshot(driver.store._cluster(), driver._options["as_of"])
    views = (each for each in store.stored_sql.values() if each.kind == "view")
    return sorted(store.names), {view.name: view.body for view in views}


def _json_path(steps: Sequence[str | int]) -> str:
    spelled = (
        f"[{s}]" if isinstance(s, int) else f".{json.dumps(s, ensure_ascii=False)}" for s in steps
    )
    return "$" + "".join(spelled)


def _reflected(name: str) -> types.TypeEngine[Any]:
    if name.endswith("]"):
        inner = re.sub(r"(\[\d*\])+$", "", name)
        return types.ARRAY(_reflected(inner), dimensions=name[len(inner) :].count("["))
    if match := re.fullmatch(r"DECIMAL\((\d+), ?(\d+)\)", name):
        return types.DECIMAL(int(match[1]), int(match[2]))
    return _TYPES.get(name.partition("(")[0], types.NullType())


@cache
def _keywords() -> set[str]:
    query = "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
    with sealed() as connection:
        return {word for (word,) in run(connection, query)}
