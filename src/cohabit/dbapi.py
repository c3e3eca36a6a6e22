"""PEP 249 for a store: `cohabit.dbapi.connect("warehouse")`. It runs what `Store.sql` does."""

import builtins
import datetime
import os
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, Self
from weakref import WeakSet

import cohabit
from cohabit import errors

if TYPE_CHECKING:
    from cohabit.query.sql.result import SqlResult

apilevel = "2.0"
threadsafety = 2
paramstyle = "qmark"

_Parameters = Sequence[object] | Mapping[str, object] | None
_Row = tuple[Any, ...]


class Warning(builtins.Warning):
    """PEP 249's warning, which is never raised. Notices go to the logger `cohabit`."""


class Error(errors.CohabitError):
    """The base of this module's errors."""


class InterfaceError(Error):
    """A connection or a cursor is used after it was closed."""


class DatabaseError(Error):
    """A statement has failed."""


class DataError(DatabaseError):
    """An expression fails for one of the values that it is given."""


class OperationalError(DatabaseError):
    """The store is missing, or cannot be read."""


class IntegrityError(DatabaseError):
    """PEP 249's error for broken constraints. It is never raised, as no statement changes rows."""


class InternalError(DatabaseError):
    """PEP 249's error for internal faults, which is never raised."""


class ProgrammingError(DatabaseError):
    """The SQL, or its parameters, are wrong or refused."""


class NotSupportedError(DatabaseError):
    """An error that PEP 249 requires. Changing rows raises `ProgrammingError`, never this."""


class _TypeGroup:
    """A PEP 249 type object, equal to each of some type codes, which are DuckDB's type names."""

    def __init__(self, names: str) -> None:
        self._names = frozenset(names.split())

    def __eq__(self, code: object) -> bool:
        if not isinstance(code, str):
            return self is code
        return not code.endswith("]") and code.split("(")[0].split(" ")[0] in self._names

    def __hash__(self) -> int:
        return hash(self._names)


STRING = _TypeGroup("VARCHAR JSON UUID ENUM")
BINARY = _TypeGroup("BLOB")
NUMBER = _TypeGroup(
    "TINYINT SMALLINT INTEGER BIGINT HUGEINT UTINYINT USMALLINT UINTEGER UBIGINT UHUGEINT"
    " FLOAT DOUBLE DECIMAL"
)
DATETIME = _TypeGroup(
    "DATE TIME TIME_NS TIMESTAMP TIMESTAMP_S TIMESTAMP_MS TIMESTAMP_NS TIMESTAMPTZ_NS"
)
ROWID = _TypeGroup("")

Date, Time, Timestamp, Binary = datetime.date, datetime.time, datetime.datetime, bytes
DateFromTicks, TimestampFromTicks = Date.fromtimestamp, Timestamp.fromtimestamp


def TimeFromTicks(ticks: float) -> datetime.time:
    return TimestampFromTicks(ticks).time()


class _Column(NamedTuple):
    """An entry of a cursor's `description`."""

    name: str
    type_code: str
    display_size: None = None
    internal_size: None = None
    precision: int | None = None
    scale: int | None = None
    null_ok: bool = True


class Connection:
    """A connection without transactions: each statement sees the store as it is then."""

    def __init__(self, store: "cohabit.Store", options: Mapping[str, Any]) -> None:
        self.store = store
        self._options = options
        self._cursors: WeakSet[Cursor] = WeakSet()
        self._is_closed = False

    def cursor(self) -> "Cursor":
        self._check_open()
        return Cursor(self)

    def execute(self, operation: str, parameters: _Parameters = None) -> "Cursor":
        return self.cursor().execute(operation, parameters)

    def commit(self) -> None:
        self._check_open()

    def rollback(self) -> None:
        self._check_open()

    def close(self) -> None:
        """Close the connection, and stop its cursors' queries, which keep files from `vacuum`."""
        self._is_closed = True
        for cursor in list(self._cursors):
            # One that is fetching in another thread cannot be stopped from here.
            with suppress(ValueError):
                cursor.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._is_closed:
            raise InterfaceError("the connection is closed")


class Cursor:
    """A cursor whose rows stream, so its query stops when it is closed or runs another."""

    rowcount = -1
    lastrowid = None

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.arraysize = 1
        self.description: list[_Column] | None = None
        self._rows: Generator[_Row, None, None] | None = None
        self._is_closed = False
        connection._cursors.add(self)

    def execute(self, operation: str, parameters: _Parameters = None) -> Self:
        self._check_open()
        self._forget()
        with _translated():
            result = self.connection.store.sql(operation, parameters, **self.connection._options)
            if result._outcome is None:
                rows = _rows_of(result)
                next(rows)
                self._rows, self.description = rows, _description(result)
        return self

    def executemany(self, operation: str, seq_of_parameters: Iterable[_Parameters]) -> Self:
        for parameters in seq_of_parameters:
            self.execute(operation, parameters)
        return self

    def fetchone(self) -> _Row | None:
        return next(iter(self._fetch(1)), None)

    def fetchmany(self, size: int | None = None) -> list[_Row]:
        return self._fetch(self.arraysize if size is None else size)

    def fetchall(self) -> list[_Row]:
        return self._fetch(None)

    def setinputsizes(self, sizes: object) -> None:
        """Do nothing, as PEP 249 allows."""

    def setoutputsize(self, size: object, column: object = None) -> None:
        """Do nothing, as PEP 249 allows."""

    def close(self) -> None:
        self._forget()
        self._is_closed = True

    def __iter__(self) -> Iterator[_Row]:
        return iter(self.fetchone, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _fetch(self, count: int | None) -> list[_Row]:
        self._check_open()
        if self._rows is None:
            raise ProgrammingError("there are no rows to fetch", "execute a query first")
        try:
            with _translated():
                return list(islice(self._rows, count))
        except BaseException:
            # A later fetch must not look like the end of the rows.
            self._forget()
            raise

    def _forget(self) -> None:
        if self._rows is not None:
            self._rows.close()
        self._rows = self.description = None

    def _check_open(self) -> None:
        self.connection._check_open()
        if self._is_closed:
            raise InterfaceError("the cursor is closed")


def connect(
    path: str | os.PathLike[str] | None = None,
    *,
    timezone: str | None = None,
    memory_limit: str | int | None = None,
    as_of: int | str | None = None,
) -> Connection:
    """Connect to an existing store. The options are those of `Store.sql`, for each query."""
    store = cohabit.open(path)
    with _translated():
        store._cluster()
    return Connection(store, {"timezone": timezone, "memory_limit": memory_limit, "as_of": as_of})


def _description(result: "SqlResult") -> list[_Column]:
    columns = []
    for field, code in zip(result.schema, result._execution.layout.sql_types, strict=True):
        digits = (field.type.precision, field.type.scale) if code[:8] == "DECIMAL(" else ()
        columns.append(_Column(field.name, code, None, None, *([] if "[" in code else digits)))
    return columns


def _rows_of(result: "SqlResult") -> Generator[_Row, None, None]:
    """Yield an empty row once the query has begun, and then the result's rows.

    `execute` takes the empty row, and so raises the errors of the query's start.
    """
    from cohabit.query.output.python_values import python_rows

    layout, has_begun = result._execution.layout, False
    tables = result._stream(_unchanged)
    try:
        for table in tables:
            if not has_begun:
                has_begun = True
                yield ()
            yield from python_rows(table, result._plain_schema, layout.sql_types)
    except (OverflowError, ValueError) as error:
        if isinstance(error, errors.CohabitError):
            raise
        raise errors.EvaluationError(
            f"Python has no such value: {error}", "cast it to text"
        ) from error
    finally:
        tables.close()
    if not has_begun:
        yield ()


def _unchanged(table: Any) -> Any:
    return table


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except errors.CohabitError as error:
        kind: type[Error] = OperationalError
        if isinstance(error, errors.EvaluationError | errors.InputError):
            kind = DataError
        elif isinstance(error, errors.UsageError):
            kind = ProgrammingError
        raise kind(error.message, error.hint) from error
