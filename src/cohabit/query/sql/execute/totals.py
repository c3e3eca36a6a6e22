"""Runs an operator whose result is about all keys: tasks give partial rows, and DuckDB adds up."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.column_types import conform
from cohabit.common.feedback import Progress
from cohabit.common.key_kinds import kind_of
from cohabit.engine.threads import thread_count
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import TaskMetrics, as_task
from cohabit.query.duck.binder import Sql
from cohabit.query.duck.databases import Connection, quoted, run
from cohabit.query.duck.in_task import task_database
from cohabit.query.duck.streams import ArrowStream, DeferredErrors
from cohabit.query.execution import BucketExecution, Finish, Output, unchanged
from cohabit.query.plan import PARTIAL_ROWS, SHUFFLED_BYTES, BucketPlan, Totals
from cohabit.query.sql.execute.tasks import HELD_BYTES, results


class TotalsExecution(BucketExecution):
    """Partial rows wait in memory. Many of them go into DuckDB, which can spill."""

    def __init__(
        self,
        cluster: Cluster,
        plan: BucketPlan,
        totals: Totals,
        progress: Progress,
        budget: MemoryBudget | None,
    ) -> None:
        # The tasks and DuckDB each get half.
        super().__init__(cluster, plan, progress, budget and MemoryBudget(budget.bytes // 2))
        self._totals, self._task_budget, self.budget = totals, self.budget, budget
        self.layout = replace(
            self.layout,
            schema=totals.schema,
            key=(totals.key,),
            key_kinds=(str(kind_of(totals.schema.field(totals.key).type)),),
            beside=None,
            local_inputs=frozenset(),
            chart=totals.chart,
        )

    def _outputs(
        self, finish: Finish[Output], metrics: TaskMetrics
    ) -> Generator[Output, None, None]:
        budget, schema, faults = self._task_budget, self._totals.schema, DeferredErrors()
        threads = budget.tasks(thread_count()) if budget else thread_count()
        with (
            as_task(self.cluster, [], metrics, budget.bytes if budget else None) as context,
            task_database(context, self.layout.inputs[0].view.commit, threads) as connection,
        ):
            with faults.raised("the query"):
                self._gather(connection, metrics, budget.bytes // 8 if budget else HELD_BYTES // 2)
            tables = results(Sql(_for_arrow(self._totals), {}), connection, context, faults)
            yield from finish((conform(table, schema) for table in tables), context)

    def _gather(self, connection: Connection, metrics: TaskMetrics, most_bytes: int) -> None:
        empty = arrays.empty_table(self.plan.schema)
        connection.register("waiting", ArrowStream.of(empty))
        run(connection, "CREATE TEMP TABLE gathered AS FROM waiting")
        waiting: list[pa.Table] = []
        size, source = 0, "FROM waiting"
        with closing(self.of_buckets(unchanged, metrics, self._task_budget)) as tables:
            for table in tables:
                metrics.counts[SHUFFLED_BYTES] += table.nbytes
                waiting.append(table)
                if (size := size + table.nbytes) > most_bytes:
                    connection.register("waiting", ArrowStream.of(pa.concat_tables(waiting)))
                    run(connection, "INSERT INTO gathered FROM waiting")
                    waiting, size, source = [], 0, "FROM gathered UNION ALL FROM waiting"
        connection.register("waiting", ArrowStream.of(pa.concat_tables(waiting or [empty])))
        run(connection, f"CREATE TEMP VIEW {PARTIAL_ROWS} AS {source}")


def _for_arrow(totals: Totals) -> str:
    """An interval would become Arrow's type with months and days, which Parquet lacks."""
    named = list(map(quoted, totals.schema.names))
    columns = [
        f"epoch_us({name}) AS {name}" if pa.types.is_duration(kind) else name
        for name, kind in zip(named, totals.schema.types, strict=True)
    ]
    return f"SELECT {', '.join(columns)} FROM ({totals.query}) AS totals({', '.join(named)})"
