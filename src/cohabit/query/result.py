"""The result of a query: nothing runs until its rows are asked for, and then they stream."""

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, BinaryIO

import pyarrow as pa

from cohabit.common.column_types import conform, with_distinct_names
from cohabit.common.geometry import shape_columns
from cohabit.common.intervals import as_durations, schema_with_durations, with_durations
from cohabit.common.logical_types import FOR_ARROW, changed_leaves, converted_table, for_users
from cohabit.common.names import Names
from cohabit.common.parquet import check_compression
from cohabit.common.user_input import user_path
from cohabit.errors import UsageError
from cohabit.files.runtime.budget import reporting_excess
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.execute.executor import Output
from cohabit.query.execution import ROWS, Execution, Stats
from cohabit.query.operators.map_buckets import ReturnValue

if TYPE_CHECKING:
    from cohabit.query.recipe import Recipe

_HUGEINT = pa.decimal128(38, 0)
"""The Arrow type of a sum of integers."""


class Result:
    """The rows of a query. Each use runs it again, on the snapshot that it was made from."""

    _frame_of: Callable[[Any], Any] | None = None
    _recipe: "Recipe | None" = None

    def __init__(self, execution: Execution) -> None:
        self._execution = execution

    @property
    def schema(self) -> pa.Schema:
        return for_users(self._plain_schema)

    @property
    def _plain_schema(self) -> pa.Schema:
        """The schema of the rows as the tasks give them."""
        schema = self._execution.layout.schema
        assert schema is not None
        return schema

    @property
    def stats(self) -> Stats:
        """The figures of the last complete run. If there has been none, this runs the query."""
        if self._execution.stats is None:
            for _ in self._stream(lambda table: None):
                pass
        assert self._execution.stats is not None
        return self._execution.stats

    def batches(self) -> Generator[pa.RecordBatch, None, None]:
        with closing(self._stream(partial(_for_users, self._plain_schema, self.schema))) as tables:
            for table in tables:
                yield from table.to_batches()

    def to_arrow(self) -> pa.Table:
        return pa.Table.from_batches(self.batches(), self.schema)

    def to_pandas(self) -> Any:
        """Return a pandas frame. Integers with nulls get a nullable type, to stay exact.

        Sums of integers become 64-bit integers, and intervals durations, if all values fit.
        """
        pandas = _import("pandas")
        table, named = self.to_arrow(), self._file_schema.names
        for index, column in enumerate(table.columns):
            if (native := _for_pandas(column)) is not column:
                table = table.set_column(index, named[index], native)
        table = _named(named, table)
        frame = table.to_pandas()
        for name, column in zip(table.column_names, table.columns, strict=True):
            if pa.types.is_integer(column.type) and column.null_count:
                nullable = pandas.api.types.pandas_dtype(
                    str(column.type).replace("u", "U").replace("i", "I")
                )
                frame[name] = nullable.__from_arrow__(column)
        return frame

    def to_geopandas(self) -> Any:
        from cohabit.query.output.shapes import main_shapes

        geopandas, schema = _import("geopandas"), self._file_schema
        main, _ = main_shapes(schema, "a GeoDataFrame")
        frame = self.to_pandas()
        for name, crs in shape_columns(schema).items():
            frame[name] = geopandas.GeoSeries.from_wkb(frame[name].astype(object), crs=crs)
        return geopandas.GeoDataFrame(frame, geometry=main)

    def to_polars(self) -> Any:
        table = with_durations(_named(self._file_schema.names, self.to_arrow()))
        for index, field in enumerate(table.schema):
            times = changed_leaves(table[index], _has_odd_offset, _in_utc)
            if times.type != field.type:
                table = table.set_column(index, field.name, times)
        return _import("polars").from_arrow(table, rechunk=False)

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        reader = pa.RecordBatchReader.from_batches(self.schema, self.batches())
        return reader.__arrow_c_stream__(requested_schema)

    def write(
        self,
        target: str | os.PathLike[str] | BinaryIO,
        *,
        format: str | None = None,
        escape_formulas: bool = False,
        compression: str | None = None,
    ) -> Stats:
        """Write `parquet`, `csv`, `jsonl`, `geojson` or `gpkg`, by the ending or by `format`.

        A file appears whole or not at all. Parquet has Snappy, or another `compression`. A funnel,
        retention or paths can also be written as `html`.
        """
        from cohabit.query.output.writer import Encoding, write

        protected = self._execution.cluster.own_paths()
        where = user_path(target) if isinstance(target, str | os.PathLike) else target
        layout, schema = self._execution.layout, self._file_schema
        encoding = Encoding(format, escape_formulas, compression, layout.chart)
        with self._execution.leased(), reporting_excess(self._execution.budget):
            write(self._file_stream, schema, layout.key, where, encoding, protected)
        return self.stats

    def into(
        self,
        table: str,
        *,
        replace: bool = False,
        key: Names | None = None,
        time: str | None = None,
        compression: str | None = None,
    ) -> Stats:
        """Store the rows as a new table, colocated with the tables that they came from.

        `key` and `time` name its key and time columns, where those tables do not. The table
        remembers the query, for `Store.refresh`.
        """
        from cohabit.query.into import NewTable, store

        check_compression(compression)
        new = NewTable(table, replace, key, time, compression, self._recipe)
        with self._execution.leased(), reporting_excess(self._execution.budget):
            store(self._execution, new, self._frame_of)
        return self.stats

    def to_ray(self) -> Any:
        """Return the rows as a Ray dataset, whose blocks stay on the nodes that produce them."""
        engine = self._execution.cluster.engine
        kept = list(self._file_stream(partial(_kept, engine.keep, self._file_schema)))
        return engine.dataset(kept, schema_with_durations(self._file_schema))

    def _repr_html_(self) -> str | None:
        """Render the chart for a notebook, or else the first rows."""
        from cohabit.query.output.preview import first_rows_as_html
        from cohabit.query.output.writer import leading_rows

        if (chart := self._execution.layout.chart) is None:
            return first_rows_as_html(self._execution, self._plain_schema)
        return chart.fragment(leading_rows(self._file_stream, self._plain_schema, chart.most_rows))

    def __repr__(self) -> str:
        schema = self._execution.layout.schema
        return f"<{type(self).__name__}{'' if schema is None else ': ' + ', '.join(schema.names)}>"

    @property
    def _file_schema(self) -> pa.Schema:
        return with_distinct_names(self._plain_schema)

    def _file_stream(self, convert: Callable[[pa.Table], Output]) -> Generator[Output, None, None]:
        return self._stream(partial(_renamed, self._file_schema.names, convert))

    def _stream(self, convert: Callable[[pa.Table], Output]) -> Generator[Output, None, None]:
        return self._execution.stream(partial(_converted, convert))


class MapResult(Result):
    """What a function returned for each bucket. Iterate over it for those values.

    If they are tables or frames, it is also a `Result` of their rows.
    """

    _frame_of = attrgetter("value")
    _table: pa.Table | None = None

    def _repr_html_(self) -> None:
        """Render no HTML, as showing the result must not call the user's function."""

    def __iter__(self) -> Iterator[Any]:
        return (returned.value for returned in self._execution.stream(_counted))

    @property
    def _plain_schema(self) -> pa.Schema:
        return self._collected().schema

    @property
    def stats(self) -> Stats:
        if self._execution.stats is None:
            for _ in self:
                pass
        return super().stats

    def _stream(self, convert: Callable[[pa.Table], Output]) -> Generator[Output, None, None]:
        for batch in self._collected().to_batches(256 * 1024):
            yield convert(pa.Table.from_batches([batch]))

    def _collected(self) -> pa.Table:
        """Collect all calls' rows in memory, as their types are known only after the last call."""
        from cohabit.ingest.formats.columnar import frame_batches
        from cohabit.tables.layout.schema_evolution import SchemaEvolution

        if self._table is None:
            tables, evolution = [], SchemaEvolution(())
            for value in (value for value in self if value is not None):
                tables.append(pa.Table.from_batches(frame_batches(value)[0]))
                evolution.add_rows(tables[-1], "the function's result")
            parts = [conform(table, evolution.schema) for table in tables]
            self._table = pa.concat_tables(parts) if parts else pa.table({})
        return self._table


def _converted(
    convert: Callable[[pa.Table], Output], tables: Iterator[pa.Table], context: TaskContext
) -> Iterator[Output]:
    for table in tables:
        context.counts[ROWS] += table.num_rows
        yield convert(table)


def _for_users(plain: pa.Schema, wanted: pa.Schema, table: pa.Table) -> pa.Table:
    rows = converted_table(conform(table, plain), plain, FOR_ARROW)
    return pa.Table.from_arrays(rows.columns, schema=wanted) if plain != wanted else rows


def _for_pandas(column: pa.ChunkedArray) -> Any:
    """Convert a column that pandas would hold as Python objects, unless that loses a value."""
    with suppress(pa.ArrowInvalid, UsageError):
        return column.cast(pa.int64()) if column.type == _HUGEINT else as_durations("", column)
    return column


def _has_odd_offset(kind: pa.DataType) -> bool:
    """Tell whether times have an offset with minutes, which is no zone to Polars."""
    zone = getattr(kind, "tz", None) or ""
    return ":" in zone and not zone.endswith(":00")


def _in_utc(times: pa.Array) -> pa.Array:
    return times.cast(pa.timestamp(times.type.unit, "UTC"))


def _named(names: list[str], table: pa.Table) -> pa.Table:
    return table if table.column_names == names else table.rename_columns(names)


def _renamed(names: list[str], convert: Callable[[pa.Table], Output], table: pa.Table) -> Output:
    return convert(_named(names, table))


def _kept(keep: Callable[[pa.Table], Any], schema: pa.Schema, table: pa.Table) -> Any:
    return keep(with_durations(conform(table, schema)))


def _counted(outputs: Iterator[ReturnValue], context: TaskContext) -> Iterator[ReturnValue]:
    for returned in outputs:
        shape = getattr(returned.value, "shape", None)
        context.counts[ROWS] += shape[0] if shape else returned.value is not None
        yield returned


def _import(name: str) -> Any:
    try:
        return __import__(name)
    except ImportError as error:
        raise UsageError(f"{name} is not installed", f"run: pip install {name}") from error
