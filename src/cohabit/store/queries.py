"""The methods that query tables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import tzinfo
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from cohabit.common.extras import need_geo
from cohabit.common.names import Names
from cohabit.common.zones import name_of
from cohabit.errors import UsageError
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.store.base import Base, flat

if TYPE_CHECKING:
    from cohabit.query.derived.refresh import RefreshReport
    from cohabit.query.execution import Execution
    from cohabit.query.plan.layout import Plan
    from cohabit.query.recipe import Recipe
    from cohabit.query.result import MapResult, Result
    from cohabit.query.sql.result import SqlResult
    from cohabit.tables.read.snapshot import AsOf

Arguments = ParamSpec("Arguments")
Rows = TypeVar("Rows", bound="Result")
_REMEMBERED: set[str] = set()


def remembered(method: Callable[Arguments, Rows]) -> Callable[Arguments, Rows]:
    """Make a query method record its call in the result, for a table made from it to repeat."""

    _REMEMBERED.add(method.__name__)

    @wraps(method)
    def query(*given: Arguments.args, **named: Arguments.kwargs) -> Rows:
        from cohabit.query.recipe import Recipe

        if method.__name__ != "sql":
            given, named = _plain(given), {name: _plain(item) for name, item in named.items()}  # type: ignore[assignment]
        elif isinstance(zone := named.get("timezone"), tzinfo):
            named["timezone"] = name_of(zone)
        result = method(*given, **named)
        # A table that was made from the past is meant to stay there.
        if named.get("as_of") is None:
            result._recipe = Recipe(
                method.__name__,
                _copied({"*": given[1:], **named, **result._execution.layout.settled}),
            )
        return result

    return query


def _plain(value: Any) -> Any:
    """Turn an iterable into a list and a zone into its name, as only those can be stored."""
    if isinstance(value, tzinfo):
        return name_of(value)
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    return list(map(_plain, value)) if is_list else value


def _copied(value: Any) -> Any:
    """Copy nested lists and mappings, which the caller may go on to change."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return list(map(_copied, value)) if isinstance(value, list | tuple) else value


class Queries(Base):
    """The part of `Store` that queries tables.

    With `as_of`, a version or a time, a query reads the tables as they were then.
    """

    def refresh(
        self,
        *tables: str | Sequence[str],
        full: bool = False,
        memory_limit: str | int | None = None,
    ) -> "list[RefreshReport]":
        """Bring tables that were made with `into` up to date: these, or else all of them.

        Those that they are derived from come first. `full` runs their whole queries again.
        """
        from cohabit.query.derived.refresh import refresh

        MemoryBudget.of(memory_limit)
        plan = partial(self._replanned, memory_limit=memory_limit)
        return refresh(self._cluster().store, flat(tables), plan, full, self._progress)

    def _replanned(self, recipe: "Recipe", memory_limit: str | int | None = None) -> "Execution":
        """Plan a derived table's query again, over the very tables whose changes it follows."""
        # It may have come from a backup that somebody else has written.
        if recipe.method not in _REMEMBERED or (
            recipe.arguments.get("tables", ()) and recipe.method == "sql"
        ):
            raise UsageError(f"{recipe.method!r} is not a query of the store's tables")
        limit = {} if memory_limit is None else {"memory_limit": memory_limit}
        arguments = {**recipe.arguments, **limit}
        result: Result = getattr(self, recipe.method)(*arguments.pop("*"), **arguments)
        execution = result._execution.without_copies()
        execution.is_noted = False
        return execution

    @remembered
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
        from cohabit.query.execution import Execution, planned
        from cohabit.query.operators.join.operator import JoinOptions, plan_join
        from cohabit.query.result import Result
        from cohabit.tables.read.snapshot import StoreSnapshot

        cluster = self._cluster()
        options = JoinOptions(
            how=how,
            on=on,
            columns=columns,
            where=where,
            left_where=left_where,
            right_where=right_where,
            suffix=suffix,
        )

        def plan_of(tables: StoreSnapshot) -> "Plan":
            nodes = len(cluster.config.nodes)
            return plan_join(tables.get(left), tables.get(right), options, nodes, tables)

        plan = planned(plan_of, StoreSnapshot(cluster, as_of))
        return Result(Execution(cluster, plan, self._progress, MemoryBudget.of(memory_limit)))

    @remembered
    def sjoin(
        self,
        left: str,
        right: str,
        how: str = "inner",
        *,
        predicate: str = "intersects",
        distance: str | float | None = None,
        nearest: int | None = None,
        columns: Names | None = None,
        where: str | None = None,
        left_where: str | None = None,
        right_where: str | None = None,
        suffix: str = "_right",
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
    ) -> "Result":
        """Join two layers: a row for each pair in which the left shape `predicate` the right.

        With `distance`, such as "500m", the pairs are those that are no further apart. With
        `nearest`, they are each left shape and that many right ones. Both add a column `distance`.
        `where` filters the joined rows; `left_where` and `right_where` filter a side beforehand.
        """
        need_geo("sjoin")
        from cohabit.query.execution import Execution
        from cohabit.query.operators.spatial_join.operator import SjoinOptions, plan_sjoin
        from cohabit.query.result import Result
        from cohabit.tables.read.snapshot import snapshots

        cluster, budget = self._cluster(), MemoryBudget.of(memory_limit)
        layers = snapshots(cluster, [left, right], as_of)
        options = SjoinOptions(
            how=how,
            predicate=predicate,
            distance=distance,
            nearest=nearest,
            columns=columns,
            where=where,
            left_where=left_where,
            right_where=right_where,
            suffix=suffix,
        )
        plan = plan_sjoin(layers[0], layers[1], options)
        return Result(Execution(cluster, plan, self._progress, budget))

    @remembered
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
        """Return a layer's rows, or those whose shapes meet `bbox` (xmin, ymin, xmax, ymax)."""
        need_geo("extract")
        from cohabit.query.execution import Execution
        from cohabit.query.operators.extract import plan_extract
        from cohabit.query.result import Result
        from cohabit.tables.read.snapshot import snapshots

        cluster = self._cluster()
        plan = plan_extract(snapshots(cluster, [layer], as_of)[0], bbox, columns, where)
        return Result(Execution(cluster, plan, self._progress, MemoryBudget.of(memory_limit)))

    @remembered
    def sql(
        self,
        query: str,
        parameters: Sequence[object] | Mapping[str, object] | None = None,
        *,
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
        tables: Mapping[str, Any] | None = None,
        timezone: str | tzinfo | None = None,
    ) -> "SqlResult":
        """Run a DuckDB SELECT over the store's tables, bucket by bucket as far as it can be.

        `parameters` is a list for `?` and `$1`, or a dict for `$name`. `tables` has frames or
        files that the query may read too, by name. A CREATE or DROP of a view or a macro is
        carried out at once.
        """
        from cohabit.query.sql.result import SqlOptions, run_sql

        cluster, budget = self._cluster(), MemoryBudget.of(memory_limit)
        options = SqlOptions(
            parameters=parameters, timezone=timezone, tables=tables, as_of=as_of, budget=budget
        )
        return run_sql(cluster, query, options, self._progress)

    def map_buckets(
        self, function: Callable[..., Any], *tables: str, as_of: "AsOf | None" = None
    ) -> "MapResult":
        """Call `function` for each bucket that has rows, with one sorted Arrow table a table."""
        from cohabit.query.execution import Execution
        from cohabit.query.operators.map_buckets import plan_map
        from cohabit.query.result import MapResult
        from cohabit.tables.read.snapshot import snapshots

        cluster = self._cluster()
        plan = plan_map(function, snapshots(cluster, tables, as_of))
        return MapResult(Execution(cluster, plan, self._progress))
