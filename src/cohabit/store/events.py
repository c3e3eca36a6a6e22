"""The methods that follow each key's events in time order."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from cohabit.common.names import Names
from cohabit.files.runtime.budget import MemoryBudget
from cohabit.store.base import Base, flat, listed
from cohabit.store.queries import remembered

if TYPE_CHECKING:
    from cohabit.query.plan.layout import Plan
    from cohabit.query.result import Result
    from cohabit.tables.read.snapshot import AsOf


class Events(Base):
    """The part of `Store` that finds sessions, funnels, retention and paths.

    Each method also takes a view for a table, and a `unit` in place of the key.
    """

    @remembered
    def sessionize(
        self,
        *tables: str | Sequence[str],
        gap: str | timedelta = "30m",
        agg: str | Sequence[str] = (),
        label: bool = False,
        max_length: str | timedelta | None = None,
        split_days: str | None = None,
        split_on: str | None = None,
        start_when: str | None = None,
        end_when: str | None = None,
        unit: Names | None = None,
        where: str | None = None,
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
    ) -> "Result":
        """Return a row for each session, or with `label` each event with its session's number.

        `agg` adds SQL aggregates over a session's events, such as `"sum(amount) as spent"`. `where`
        keeps only some events. Besides a pause, a session is ended by a `max_length`, by midnight
        in the zone `split_days`, by a new value of `split_on`, which is a column or SQL, and by the
        conditions `start_when` and `end_when`.
        """
        options = {
            "gap": gap,
            "agg": listed(agg),
            "label": label,
            "max_length": max_length,
            "split_days": split_days,
            "split_on": split_on,
            "start_when": start_when,
            "end_when": end_when,
            "unit": unit,
        }
        return self._operate("sessionize", flat(tables), where, options, memory_limit, as_of)

    @remembered
    def funnel(
        self,
        tables: str | Sequence[str],
        steps: str | Sequence[str],
        *,
        within: str | timedelta | None = None,
        order: str = "sequential",
        exclude: str | Sequence[str] | None = None,
        by: Names | None = None,
        attribute: str = "best",
        trend: str | None = None,
        timezone: str | None = None,
        label: str | Sequence[str] | None = None,
        per_key: bool = False,
        unit: Names | None = None,
        where: str | None = None,
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
    ) -> "Result":
        """Count, for each step, the keys whose events meet the SQL conditions up to that one.

        `order` is `sequential`, `strict` or `any`. `by` has columns or expressions, of the first
        step's event or of other tables, and `attribute` is `best`, `first` or `each`. A `trend` has
        a funnel for each `day`, `week` or `month` of `timezone`. `label` names the steps, and
        `per_key` gives each key's steps in place of the totals.
        """
        options = {
            "steps": listed(steps),
            "within": within,
            "order": order,
            "exclude": listed(exclude),
            "by": by,
            "attribute": attribute,
            "trend": trend,
            "timezone": timezone,
            "label": listed(label),
            "per_key": per_key,
            "unit": unit,
        }
        return self._operate("funnel", listed(tables), where, options, memory_limit, as_of)

    @remembered
    def retention(
        self,
        *tables: str | Sequence[str],
        first: str | None = None,
        then: str | None = None,
        period: str = "day",
        timezone: str | None = None,
        by: Names | None = None,
        unit: Names | None = None,
        where: str | None = None,
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
    ) -> "Result":
        """Count the keys of each cohort that were active in each `day`, `week` or `month` since.

        A key's cohort is the period of its earliest event that meets `first`. It is active in the
        periods with an event that meets `then`. Periods are those of `timezone`, or else of UTC.
        """
        options: dict[str, Any] = {
            "first": first,
            "then": then,
            "period": period,
            "timezone": timezone,
        }
        options |= {"by": by, "unit": unit}
        return self._operate("retention", flat(tables), where, options, memory_limit, as_of)

    @remembered
    def paths(
        self,
        tables: str | Sequence[str],
        column: str,
        *,
        from_: object = None,
        to: object = None,
        length: int = 5,
        gap: str | timedelta = "30m",
        fold_repeats: bool = False,
        top: int | None = None,
        by: Names | None = None,
        unit: Names | None = None,
        where: str | None = None,
        memory_limit: str | int | None = None,
        as_of: "AsOf | None" = None,
    ) -> "Result":
        """Return the sequences of a column's values in sessions, the most frequent first.

        A path has up to `length` values: a session's first, those `from_` a value on, or those up
        `to` one. `top` gives only that many paths, for each value of `by`.
        """
        options = {
            "column": column,
            "from": from_,
            "to": to,
            "length": length,
            "gap": gap,
            "fold_repeats": fold_repeats,
            "top": top,
            "by": by,
            "unit": unit,
        }
        return self._operate("paths", listed(tables), where, options, memory_limit, as_of)

    def _operate(
        self,
        operator: str,
        tables: Sequence[str],
        where: str | None,
        options: Mapping[str, Any],
        memory_limit: str | int | None,
        as_of: "AsOf | None",
    ) -> "Result":
        from cohabit.query.execution import Execution, planned
        from cohabit.query.operators.planning import plan_operator
        from cohabit.query.operators.sources import StoredEvents
        from cohabit.query.result import Result
        from cohabit.tables.read.snapshot import StoreSnapshot

        cluster, budget = self._cluster(), MemoryBudget.of(memory_limit)

        def plan_of(snapshot: StoreSnapshot) -> "Plan":
            if any(map(snapshot.is_view, tables)):
                from cohabit.query.sql.event_queries import view_events

                source = view_events(snapshot, tables)
            else:
                source = StoredEvents(operator, snapshot, tables)
            return plan_operator(operator, snapshot, source, where, options)

        plan = planned(plan_of, StoreSnapshot(cluster, as_of))
        return Result(Execution(cluster, plan, self._progress, budget))
