"""The life of a client's query: it is prepared or sent, planned, given a ticket, and fetched."""

import time
from collections import deque
from collections.abc import Callable, Generator, Hashable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa
from pyarrow import flight

from cohabit.errors import UsageError
from cohabit.files.runtime.caches import RecentItems
from cohabit.query.duck.databases import DatabasePool
from cohabit.query.sql.description import Description, describe, parameter_names
from cohabit.query.sql.result import SqlResult
from cohabit.server.admission import Admission, Job
from cohabit.server.handles import Handles
from cohabit.server.limits import MOST_TEXT_BYTES, Limits, check_size
from cohabit.server.query_log import log_query
from cohabit.server.values import announced_parameters, parameters_from, sent_batches, sent_schema
from cohabit.tables.read.snapshot import StoreSnapshot

Value = TypeVar("Value")

STOPPING = "the server is stopping"
_KEPT_SECONDS = 1
"""How long a plan waits for its client's next call. It has a lease, and the client may be gone."""
_FETCH_SECONDS = 5
_UNKNOWN_COLUMNS = pa.schema({"columns are known after execution": pa.string()})
"""JDBC would take a statement with no columns for an update."""


class Source(NamedTuple):
    """What the server needs of a store."""

    sql: Callable[..., SqlResult]
    tables: Callable[[], StoreSnapshot]


@dataclass(frozen=True)
class _Query:
    """A statement with the values of its parameters, and for a moment its plan."""

    text: str
    names: list[str] = field(default_factory=list)
    parameters: Mapping[str, object] = field(default_factory=dict)
    size: int = 0
    planned: list[SqlResult] = field(default_factory=list)
    """Whoever pops the plan may use it."""

    @property
    def identity(self) -> Hashable:
        return self.text, repr(self.parameters)

    def take_plan(self) -> SqlResult | None:
        try:
            return self.planned.pop()
        except IndexError:
            return None


class _Ticket(NamedTuple):
    """A query that waits to be fetched."""

    query: _Query
    schema: pa.Schema
    arrived: float


class _Descriptions(RecentItems[Description]):
    """The descriptions of statements, by a hash of their text and of all columns and views."""

    most = 256


class Queries:
    """The queries of all clients. A `call` is pyarrow's context of the call that is under way."""

    def __init__(self, source: Source, limits: Limits) -> None:
        self.is_stopping = False
        self._source, cluster = source, source.tables().cluster
        self.admission = Admission(limits, cluster.engine.is_distributed)
        # A limit slows a query down, and on a cluster it would bind every node. So where memory is
        # ample only DuckDB gets one, as nothing else grows with the data.
        is_free = limits.is_ample or cluster.engine.is_distributed
        self._memory = None if is_free else limits.memory_limit
        cluster.store.caches.get(DatabasePool).query_bytes = limits.memory_limit // 2
        self._statements = Handles[_Query]("the statement is closed; prepare it again")
        self._tickets = Handles[_Ticket]("the result is fetched or cancelled; run the query again")
        self._fetching: dict[bytes, Job[pa.RecordBatch]] = {}
        self._kept: deque[tuple[float, list[SqlResult]]] = deque()
        self._descriptions = _Descriptions()

    @property
    def is_idle(self) -> bool:
        return self.admission.is_idle and not any(plans for _, plans in list(self._kept))

    @property
    def awaits_fetch(self) -> bool:
        """Whether the client of a ticket that was given a moment ago may still come for it."""
        newest = self._tickets.newest()
        return newest is not None and time.monotonic() - newest.arrived < _FETCH_SECONDS

    def watch(self) -> None:
        self.admission.watch()
        while self._kept and self._kept[0][0] < time.monotonic() - _KEPT_SECONDS:
            self._kept.popleft()[1].clear()

    def prepare(self, call: Any, text: str) -> tuple[bytes, Description]:
        """Return the handle of a new prepared statement, and its description."""

        def prepared() -> tuple[_Query, Description]:
            query = _Query(text, parameter_names(text), size=len(text))
            if query.names:
                return query, self._described(query)
            result = self._planned(query)
            self._keep(query, result)
            return query, Description(pa.schema([]), result.schema)

        query, (parameters, columns) = self._planning(call, text, text, prepared)
        sent = announced_parameters(parameters), sent_schema(columns or _UNKNOWN_COLUMNS)
        return self._statements.add(query, query.size), Description(*sent)

    def bind(self, handle: bytes, rows: pa.Table) -> None:
        query = self._statements.get(handle)
        values, size = parameters_from(rows, query.names), len(query.text) + rows.nbytes
        self._statements.put(handle, replace(query, parameters=values, size=size), size)

    def close(self, handle: bytes) -> None:
        self._statements.discard(handle)

    def columns(self, call: Any, statement: str | bytes) -> pa.Schema:
        """Return the columns of a query's text, or of the prepared statement with this handle."""
        text = statement if isinstance(statement, str) else self._statements.get(statement).text
        handle, description = self.prepare(call, text)
        self.close(handle)
        return description.columns

    def submit(self, call: Any, statement: str | bytes) -> tuple[bytes, pa.Schema]:
        """Plan a query's text or a prepared statement, and return a ticket and the columns."""
        arrived = time.monotonic()
        if isinstance(statement, str):
            given = _Query(statement, size=len(statement))
        else:
            given = self._statements.get(statement)

        def planned() -> SqlResult:
            early = given.take_plan()
            return early if early and early._is_current() else self._planned(given)

        result = self._planning(call, given.text, given.identity, planned)
        self._keep(query := replace(given, planned=[]), result)
        ticket = _Ticket(query, sent_schema(result.schema), arrived)
        return self._tickets.add(ticket, query.size), ticket.schema

    def fetch(self, call: Any, handle: bytes) -> tuple[pa.Schema, Generator[Any, None, None]]:
        """Use up a ticket, and return the columns and the batches of its query."""
        ticket = self._tickets.take(handle)
        return ticket.schema, self._fetched(call, handle, ticket)

    def cancel(self, handle: bytes) -> bool:
        """End the query of a ticket, and return whether there was one."""
        if job := self._fetching.get(handle):
            job.end(flight.FlightCancelledError, "the query was cancelled")
        return self._tickets.discard(handle) or job is not None

    def compute(self, call: Any, identity: Hashable, work: Callable[[], Value]) -> Value:
        """Do some work that gives no rows, within the limits that queries have."""
        if self.is_stopping:
            raise flight.FlightUnavailableError(STOPPING)

        def steps() -> Generator[list[Value], None, None]:
            yield [work()]

        job = Job(("plan", identity), steps, call.is_cancelled, time.monotonic())
        ((value,),) = self.admission.run(job)
        return value

    def _planning(
        self, call: Any, text: str, identity: Hashable, work: Callable[[], Value]
    ) -> Value:
        began = time.monotonic()
        try:
            check_size("text for a query", len(text.encode()), MOST_TEXT_BYTES)
            return self.compute(call, identity, work)
        except Exception as error:
            log_query(call.peer(), _outcome(error), 0, began, None)
            raise

    def _planned(self, query: _Query) -> SqlResult:
        return self._source.sql(query.text, query.parameters or None, memory_limit=self._memory)

    def _keep(self, query: _Query, result: SqlResult) -> None:
        query.planned.append(result)
        self._kept.append((time.monotonic(), query.planned))

    def _described(self, query: _Query) -> Description:
        tables = self._source.tables()
        columns = ((name, tables.get(name).schema) for name in tables.names)
        key = hash((query.text, *columns, *tables.stored_sql.values()))
        if (found := self._descriptions.get(key)) is None:
            found = self._descriptions[key] = describe(query.text, query.names, tables)
        return found

    def _fetched(
        self, call: Any, handle: bytes, ticket: _Ticket
    ) -> Generator[pa.RecordBatch, None, None]:
        def batches() -> Generator[pa.RecordBatch, None, None]:
            result = ticket.query.take_plan() or self._planned(ticket.query)
            if sent_schema(result.schema) != ticket.schema:
                raise UsageError("the query's columns have changed meanwhile", "run it again")
            with closing(result.batches()) as rows:
                for batch in rows:
                    yield from sent_batches(batch, ticket.schema)

        def log(outcome: str) -> None:
            if self._fetching.pop(handle, None):
                log_query(peer, outcome, rows, ticket.arrived, ticket.query.text)

        peer, rows = call.peer(), 0
        job = Job(ticket.query.identity, batches, call.is_cancelled, ticket.arrived)
        job.on_abandoned = lambda refusal: log(_outcome(refusal))
        self._fetching[handle] = job
        try:
            with closing(self.admission.run(job)) as outputs:
                for batch in outputs:
                    rows += len(batch)
                    yield batch
            log("done")
        except BaseException as error:
            log(_outcome(error))
            raise


def _outcome(error: BaseException) -> str:
    """Name the way in which a query has ended. The error's message may have values."""
    outcomes = {
        GeneratorExit: "cancelled",
        flight.FlightCancelledError: "cancelled",
        flight.FlightTimedOutError: "timed out",
        flight.FlightUnavailableError: "turned away",
    }
    return outcomes.get(type(error), "failed")
