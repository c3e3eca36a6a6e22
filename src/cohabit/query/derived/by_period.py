"""Refreshes the periods, such as days, in which rows have changed."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from cohabit.catalog.records import Run
from cohabit.query.derived.part import Part, Refresh, is_by_bucket, rewrites_of
from cohabit.query.derived.stale_rows import (
    OfPeriods,
    changed_times,
    column_scan,
    overlaps,
    with_null_times,
)
from cohabit.query.plan.parts import Dependence, Edge, InRanges, Parts, Period, Span, over_runs
from cohabit.tables.read.snapshot import by_bucket

_MOST_RANGES = 16
"""Each range is a term of a filter, so beyond these the nearest are joined."""


class _Choice(NamedTuple):
    """The changed ranges of one period, and the runs whose times can fall in them."""

    ranges: list[tuple[Edge, Edge]]
    period: Period
    runs: dict[str, list[Run]]

    @property
    def cost(self) -> tuple[int, int]:
        rows = sum(run.rows for runs in self.runs.values() for run in runs)
        return rows, -len(self.ranges)


def by_period(refresh: Refresh, parts: Parts, found: Dependence, adds_up: bool) -> Part | None:
    """Compute the changed periods again, or if they add up, add the new rows to them."""
    if not found.periods:
        return None
    spans, with_nulls = _changed_spans(refresh)
    choices = [_choice(refresh, period, found.tables, spans) for period in found.periods]
    if (best := min(filter(None, choices), key=lambda each: each.cost, default=None)) is None:
        return None
    table, values = refresh.table, [(low.value, high.value) for low, high in best.ranges]
    root = parts.planned(InRanges(best.period, best.ranges, with_nulls), table if adds_up else None)
    if root is None:
        return None
    is_local = refresh.why_not_by_key is None and is_by_bucket(root)
    buckets = refresh.changed_buckets if is_local else refresh.stored.keys()
    rows = OfPeriods(table.schema.field(best.period.column), values, with_nulls)
    stale = dict.fromkeys(buckets, rows)
    hits = refresh.hits(stale)
    if adds_up:
        runs = refresh.new_runs(found.tables) | {table.record.name: [run for run, _ in hits]}
    else:
        runs = {
            name: [*own, *(_with_nulls(refresh, name, own) if with_nulls else ())]
            for name, own in best.runs.items()
        }
    root = over_runs(root, runs)
    plans = refresh.in_buckets(root, buckets) if is_local else [refresh.plan(root)]
    return Part(plans, hits, rewrites_of(hits, stale))


def _changed_spans(refresh: Refresh) -> tuple[dict[str, list[Span]], bool]:
    """Return the times of each table's changed rows, and whether one may have had no time."""
    spans, with_nulls = {}, False
    for name, changes in refresh.changes.items():
        table, swapped = refresh.inputs[name], [*changes.swapped, *changes.upserted]
        jobs = [
            (partial(changed_times, column_scan(table, str(table.record.time), runs)), runs)
            for runs in by_bucket(changes.loaded).values()
        ]
        found = refresh.run(jobs)
        # The files of runs that were swapped out may be deleted at any moment.
        own = [span for run in swapped if (span := _span(run))]
        spans[name] = _joined([*own, *(span for each in found for span in each.spans)])
        with_nulls |= bool(swapped) or any(each.has_nulls for each in found)
    return spans, with_nulls


def _span(run: Run) -> Span | None:
    first, last = run.first_second, run.last_second
    return None if first is None or last is None else (first, last)


def _joined(spans: Iterable[Span]) -> list[Span]:
    found: list[Span] = []
    for first, last in sorted(spans):
        if found and first <= found[-1][1] + 1:
            found[-1] = found[-1][0], max(last, found[-1][1])
        else:
            found.append((first, last))
    return found


def _choice(
    refresh: Refresh, period: Period, tables: Iterable[str], spans: Mapping[str, Sequence[Span]]
) -> _Choice | None:
    edges = [pair for name, own in spans.items() for pair in period.edges(name, own)]
    if None in edges:
        return None
    ranges = _few_ranges([pair for pair in edges if pair])
    values, runs = [(low.value, high.value) for low, high in ranges], {}
    for name in tables:
        timed = [(run, span) for run in refresh.inputs[name].runs() if (span := _span(run))]
        bounds = period.edges(name, [span for _, span in timed])
        runs[name] = [
            run
            for (run, _), own in zip(timed, bounds, strict=True)
            if own is None or overlaps((own[0].value, own[1].value), values)
        ]
    return _Choice(ranges, period, runs)


def _few_ranges(ranges: Sequence[tuple[Edge, Edge]]) -> list[tuple[Edge, Edge]]:
    found: list[tuple[Edge, Edge]] = []
    for low, high in sorted(ranges):
        if found and overlaps((low.value, high.value), [(found[-1][0].value, found[-1][1].value)]):
            found[-1] = found[-1][0], max(high, found[-1][1])
        else:
            found.append((low, high))
    if len(found) <= _MOST_RANGES:
        return found
    by_gap = sorted(
        range(1, len(found)), key=lambda at: found[at - 1][1].ticks - found[at][0].ticks
    )
    starts = [0, *sorted(by_gap[: _MOST_RANGES - 1])]
    stops = [*starts[1:], len(found)]
    return [
        (found[start][0], found[stop - 1][1]) for start, stop in zip(starts, stops, strict=True)
    ]


def _with_nulls(refresh: Refresh, name: str, chosen: Sequence[Run]) -> list[Run]:
    """Find the table's other runs that have a row with no time."""
    table, paths = refresh.inputs[name], {run.file.path for run in chosen}
    others = by_bucket(run for run in table.runs() if run.file.path not in paths)
    return refresh.run(
        [
            (partial(with_null_times, column_scan(table, str(table.record.time), runs)), runs)
            for runs in others.values()
        ]
    )
