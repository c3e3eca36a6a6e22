"""Finds the hot subspaces in a log of SQL: the sets of columns that its queries filter by."""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from math import floor, log10
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.column_types import is_number
from cohabit.common.feedback import notice
from cohabit.common.units import counted
from cohabit.common.user_input import decoded_text
from cohabit.errors import InputError
from cohabit.grouping.subspaces import Subspace
from cohabit.query.duck.text import statements
from cohabit.query.sql.trees.logged import Filters, filters_in

MOST_HOT = 16
_BINS = 16
_PERIOD_DAYS = {"year": 365, "quarter": 91, "month": 30, "week": 7, "day": 1, "hour": 0}


def hot_subspaces(log: Path, table: pa.Table, id_column: str) -> list[Subspace]:
    """Return the most frequent subspaces in a log, each weighted by its number of queries."""
    try:
        text = decoded_text(log.read_bytes()).replace("\0", "")
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8 text")
        raise InputError(f"cannot read {log}: {cause}") from error
    filtered: Counter[Filters] = Counter()
    for statement, repeats in Counter(statements(text)).items():
        for filters in filters_in(statement):
            filtered[filters] += repeats
    known, counts = _attributes(table, id_column), subspace_counts(filtered, table, id_column)
    skipped = filtered.total() - counts.total()
    if not counts:
        raise InputError(
            f"no query in {log} filters by a column of the files",
            f"they are {names.listing(known[:12])}",
        )
    if skipped:
        parts = counted(skipped, "part")
        notice(
            f"{log}: left out {parts} that are no query in DuckDB's SQL with a filter on the files"
        )
    if len(counts) > MOST_HOT:
        notice(f"{log}: took the {MOST_HOT} most frequent of {len(counts)} subspaces")
    return [Subspace(columns, count) for columns, count in counts.most_common(MOST_HOT)]


def subspace_counts(
    filtered: Mapping[Filters, int], table: pa.Table, id_column: str
) -> Counter[tuple[tuple[str, str], ...]]:
    """Count queries by the attributes that they filter by, each with the width of its bins."""
    known = _attributes(table, id_column)
    width = lru_cache(None)(lambda name, is_range: _width(table[name], is_range))
    counts: Counter[tuple[tuple[str, str], ...]] = Counter()
    for filters, repeats in filtered.items():
        ranges: dict[str, bool] = {}
        for name, is_range in filters:
            if found := names.find(name, known):
                ranges[found] = ranges.get(found, False) or is_range
        counts[tuple((n, width(n, ranges[n])) for n in known if n in ranges)] += repeats
    del counts[()]
    return counts


def _attributes(table: pa.Table, id_column: str) -> list[str]:
    return [f.name for f in table.schema if f.name != id_column and not pa.types.is_nested(f.type)]


def _width(column: pa.ChunkedArray, is_range: bool) -> str:
    """Return a round width that makes about 16 bins of a column, or "" if it needs none.

    Only floats, timestamps, and numbers or dates that are compared with a range get bins.
    """
    values, kind = arrays.decoded(column), column.type
    is_time = pa.types.is_timestamp(kind) or pa.types.is_date(kind)
    is_continuous = pa.types.is_timestamp(kind) or pa.types.is_floating(kind)
    if not (is_time or is_number(kind)) or not (is_range or is_continuous):
        return ""
    if pc.count_distinct(values).as_py() <= 2 * _BINS:
        return ""
    if is_time:
        days = pc.days_between(*pc.min_max(values).values()).as_py()
        return next(name for name, length in _PERIOD_DAYS.items() if length * _BINS / 2 <= days)
    values = values.cast(pa.float64(), safe=False)
    low, high = pc.quantile(values.filter(pc.is_finite(values)), [0.01, 0.99]).to_pylist()
    if not 0 < (ideal := (high - low) / _BINS) < float("inf"):
        return ""
    power = 10.0 ** floor(log10(ideal))
    return f"{min((power * n for n in (1, 2, 5, 10)), key=lambda width: abs(width - ideal)):.12g}"
