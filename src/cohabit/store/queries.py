"""The methods that query tables."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from cohabit.catalog.database import Catalog
from cohabit.common.extras import need_geo
from cohabit.common.names import Names
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.store.base import Base, flat, listed

if TYPE_CHECKING:
    from cohabit.query.result import MapResult, Result
    from cohabit.query.sql.result import SqlResult
    from cohabit.tables.read.snapshot import AsOf


class Queries(Base):
    """With `as_of`, a version or a time, a query reads the tables as they were then."""

    def sessionize(
        self,
        *tables: str | Sequence[str],
        gap: str | timedelta = "30m",
        agg: str | Sequence[str] = (),
        label: bool = False,
        where: str | None = None,
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
    ) -> "Result":
        """One row for each session; with `label`, each event with its session's number.

        `agg` adds SQL aggregates over a session's events, such as `"sum(amount) as spent"`.
        `where` keeps only some events.
        """
        options = {"gap": gap, "agg": listed(agg), "label": label}
        return self._operate("sessionize", flat(tables), where, options, memory_limit, as_of)

    def _operate(
        self,
        operator: str,
        tables: Sequence[str],
        where: str | None,
        options: Mapping[str, Any],
        memory_limit: str | int | None,
        as_of: "AsOf | None",
    ) -> "Result":
        from cohabit.query.execution import BucketExecution
        from cohabit.query.operators.planning import plan_operator
        from cohabit.query.result import Result
        from cohabit.tables.read.snapshot import snapshots

        with Catalog(self.path).kept_open():
            cluster = self._cluster()
            plan = plan_operator(operator, snapshots(cluster, tables, as_of), where, options)
        return Result(BucketExecution(cluster, plan, self._progress, MemoryBudget.of(memory_limit)))

    def join(
        self,
        left: str,
        right: str,
        how: str = "inner",
        *,
        on: Names | None = None,
        columns: Names | None = None,
        where: str | None = None,
        left_where: str | None = None,
        right_where: str | None = None,
        suffix: str = "_right",
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
    ) -> "Result":
        """Join two tables on their keys, or `on` other columns.

        `where` filters the joined rows; `left_where` and `right_where` filter a side beforehand.
        """
        from cohabit.query.execution import BucketExecution
        from cohabit.query.operators.join.operator import JoinOptions, plan_join
        from cohabit.query.result import Result
        from cohabit.tables.read.snapshot import snapshots

        cluster = self._cluster()
        first, second = snapshots(cluster, [left, right], as_of)
        options = JoinOptions(
            how=how,
            on=on,
            columns=columns,
            where=where,
            left_where=left_where,
            right_where=right_where,
            suffix=suffix,
        )
        plan = plan_join(first, second, options)
        return Result(BucketExecution(cluster, plan, self._progress, MemoryBudget.of(memory_limit)))

    def sjoin(
        self,
        left: str,
        right: str,
        how: str = "inner",
        *,
        predicate: str = "intersects",
        columns: Names | None = None,
        where: str | None = None,
        suffix: str = "_right",
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
    ) -> "Result":
        """Join two layers: a row for each pair in which the left shape `predicate` the right."""
        need_geo("sjoin")
        from cohabit.query.operators.spatial_join.operator import SpatialJoinExecution, plan_sjoin
        from cohabit.query.result import Result
        from cohabit.tables.read.snapshot import snapshots

        cluster, budget = self._cluster(), MemoryBudget.of(memory_limit)
        layers = snapshots(cluster, [left, right], as_of)
        plan = plan_sjoin(layers[0], layers[1], predicate, how, columns, where, suffix)
        return Result(SpatialJoinExecution(cluster, layers, plan, self._progress, budget))

    def extract(
        self,
        layer: str,
        bbox: str | Sequence[float] | None = None,
        *,
        columns: Names | None = None,
        where: str | None = None,
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
    ) -> "Result":
        """A layer's rows; with `bbox` (xmin, ymin, xmax, ymax), those whose shapes meet it."""
        need_geo("extract")
        from cohabit.query.execution import BucketExecution
        from cohabit.query.operators.extract import plan_extract
        from cohabit.query.result import Result
        from cohabit.tables.read.snapshot import snapshots

        cluster = self._cluster()
        plan = plan_extract(snapshots(cluster, [layer], as_of)[0], bbox, columns, where)
        return Result(BucketExecution(cluster, plan, self._progress, MemoryBudget.of(memory_limit)))

    def sql(
        self,
        query: str,
        parameters: Sequence[object] | Mapping[str, object] | None = None,
        *,
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
    ) -> "SqlResult":
        """Run a DuckDB SELECT over the store's tables, bucket by bucket as far as it can be.

        `parameters` is a list for `?` and `$1`, or a dict for `$name`.
        """
        from cohabit.query.sql.execute.execution import SqlExecution
        from cohabit.query.sql.result import SqlResult

        with Catalog(self.path).kept_open():
            cluster, budget = self._cluster(), MemoryBudget.of(memory_limit)
            return SqlResult(
                SqlExecution(cluster, query, parameters, self._progress, budget, as_of)
            )

    def map_buckets(
        self, function: Callable[..., Any], *tables: str, as_of: "AsOf | None" = None
    ) -> "MapResult":
        """Call `function` for each bucket that has rows, with one sorted Arrow table a table."""
        from cohabit.query.execution import BucketExecution
        from cohabit.query.operators.map_buckets import plan_map
        from cohabit.query.result import MapResult
        from cohabit.tables.read.snapshot import snapshots

        cluster = self._cluster()
        plan = plan_map(function, snapshots(cluster, tables, as_of))
        return MapResult(BucketExecution(cluster, plan, self._progress))
