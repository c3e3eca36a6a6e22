"""A table with a column of every type, and random queries that do the same things with each."""

from random import Random
from typing import NamedTuple

import duckdb
import pyarrow as pa


class Column(NamedTuple):
    sql_type: str
    values: list[str]
    """As text. They include the type's extremes, and what Parquet's statistics get wrong."""
    arrow_type: pa.DataType | None = None
    """Where the stored type is not the one that DuckDB gives."""


def _integers(sql_type, low, high):
    return Column(sql_type, [str(each) for each in (low, 0, 1, 7, 100, high)])


_TIMES = [
    "1969-12-31 23:59:59.999",
    "2024-03-30 23:30:00",
    "2024-03-31 00:30:00",
    "2024-03-31 22:30:00",
]
_NANOSECONDS = [f"{_TIMES[0]}999999", *(f"{time}.000000001" for time in _TIMES[1:])]
_FAR = ["0002-01-01 00:00:00", "9998-12-31 12:00:00"]
_ID = "0f0e0d0c-0b0a-4908-8706-05040302010"

COLUMNS = {
    "flag": Column("BOOLEAN", ["true", "false"]),
    **{
        f"i{n}": _integers(f"INT{n // 8}", -(2 ** (n - 1)), 2 ** (n - 1) - 1)
        for n in (8, 16, 32, 64)
    },
    **{f"u{n}": _integers(f"UINT{n}", 2, 2**n - 1) for n in (8, 16, 32, 64)},
    "f32": Column("FLOAT", ["0", "1.5", "2.5", "4"]),
    "f64": Column("DOUBLE", ["0", "1.5", "2.5", "4"]),
    "nan32": Column("FLOAT", ["nan", "-inf", "-1.5", "8"]),
    "nan64": Column("DOUBLE", ["nan", "inf", "-1.5", "0"]),
    "d9": Column("DECIMAL(9, 2)", ["-9999999.99", "0", "0.01", "12.5"]),
    "d38": Column("DECIMAL(38, 10)", ["-1.5", "0.0000000001", "9" * 26]),
    "text": Column("VARCHAR", ["", "a", "B", "é", "prefix of many 1", "prefix of many 2"]),
    "long": Column("VARCHAR", ["a" * 300, "m", "z" * 5000 + "a", "z" * 5000 + "b"]),
    "bytes": Column("BLOB", ["", r"\x00", r"a\x00b", r"\xFF\xFE"]),
    "fixed": Column("BLOB", ["ab", r"\x00\x00", r"\xFF\x01"], pa.binary(2)),
    "day": Column("DATE", ["0002-01-01", "1969-12-31", "2024-03-31", "2024-04-01", "9998-12-31"]),
    "clock_ms": Column("TIME", ["00:00:00", "09:30:00.5", "23:59:59.999"], pa.time32("ms")),
    "clock_us": Column("TIME", ["00:00:00", "09:30:00.5", "23:59:59.999999"]),
    "clock_ns": Column("TIME_NS", ["00:00:00.000000001", "23:59:59.999999999"]),
    "clock_tz": Column("TIMETZ", ["08:30:00+00", "10:15:00+02", "23:00:00-05"]),
    "ms": Column("TIMESTAMP_MS", _TIMES + _FAR),
    "us": Column("TIMESTAMP", _TIMES + _FAR),
    "ns": Column("TIMESTAMP_NS", _NANOSECONDS),
    "zoned_ms": Column("TIMESTAMPTZ", [f"{t}+00" for t in _TIMES], pa.timestamp("ms", "UTC")),
    "zoned_us": Column("TIMESTAMPTZ", [f"{time}+00" for time in _TIMES + _FAR]),
    "zoned_ns": Column("TIMESTAMPTZ_NS", [f"{time}+00" for time in _NANOSECONDS]),
    "id": Column("UUID", [f"{_ID}a", f"{_ID}b", f"f{_ID[1:]}0"]),
    "doc": Column("JSON", ['{"a":1}', "[]", '"x"', "null"]),
    "items": Column("BIGINT[]", ["[]", "[1]", "[1, NULL]", "[2, 1]"]),
    "vector": Column("DOUBLE[2]", ["[0, 1]", "[nan, 1]", "[2.5, -1]"]),
    "pair": Column("STRUCT(a DOUBLE, b VARCHAR)", ["{a: 1.5, b: x}", "{a: NULL, b: y}"]),
    "tags": Column("MAP(VARCHAR, INTEGER)", ["{}", "{a=1}", "{b=2, c=NULL}"]),
    "seconds": Column("BIGINT", ["-10000000000", "60", "86400", "10000000000"]),
}
_SUMMED = [name for name, column in COLUMNS.items() if name[0] in "iufd" and name[-1].isdigit()]
# The types that no table has, but that a task may send on.
_COMPUTED = [
    "to_seconds(seconds)",
    "to_seconds(seconds) + to_days(i8) + to_months(u8)",
    "[to_seconds(seconds)]",
    "{'since': to_seconds(seconds), 'INTERVAL': i8}",
    "us - ms",
    "i64::HUGEINT * u32",
    "u64::UHUGEINT * u64",
    "i64::BIGNUM",
    "i8::BIT",
    "TRY_CAST(text AS ENUM ('é', 'a', 'B'))",
    "zoned_us::TIMETZ",
    "us::TIMESTAMP_S",
    "union_value(number := i8)",
    "(i8, text)",
]


def every_type(rows):
    """Column `n` has the order of loading. Events of a key often have the same time `ts`."""
    random = Random(3)
    source = duckdb.connect(config={"arrow_lossless_conversion": True, "threads": 1})
    source.execute("SET TimeZone = 'UTC'")
    columns = {
        "k": pa.array([random.choice([None, 5, 5, 5, *range(8)]) for _ in range(rows)]),
        "ts": pa.array(
            [random.randrange(3) * 3600 * 10**6 for _ in range(rows)], pa.timestamp("us")
        ),
        "n": pa.array(range(rows)),
    }
    for name, column in COLUMNS.items():
        texts = [random.choice([None, *column.values]) for _ in range(rows)]
        query = f"SELECT unnest($1::VARCHAR[])::{column.sql_type}"
        values = source.sql(query, params=[texts]).to_arrow_table()[0]
        columns[name] = values.cast(column.arrow_type) if column.arrow_type else values
    return pa.table(columns)


class TypeQueries:
    """Each method gives a query, or a pair of Cohabit's query and one that means the same."""

    def __init__(self, random):
        self.random, self.pick = random, random.choice

    def statement(self):
        kinds = [self.totals, self.rows] * 4 + [self.extremes, self.constants] * 2
        return self.pick([*kinds, self.in_load_order, self.cohorts, self.on_the_clock])()

    def value(self):
        floats = ["f32", "f64", "nan32", "nan64"]
        return self.pick(self.pick([[*COLUMNS], [*COLUMNS], [*COLUMNS], floats, _COMPUTED]))

    def shown(self, expression):
        """Text shows what Arrow would lose or Python take for equal, such as a zero's sign."""
        is_lossy = any(each in expression for each in _COMPUTED)
        return f"({expression})::VARCHAR" if is_lossy or self.random.random() < 0.5 else expression

    def condition(self):
        name = self.pick([name for name in COLUMNS if name != "long"])
        first, second = (
            f"'{self.pick(COLUMNS[name].values)}'::{COLUMNS[name].sql_type}" for _ in "ab"
        )
        return self.pick(
            [
                f"{name} {self.pick(['=', '<>', '<', '<=', '>', '>='])} {first}",
                f"{name} {self.pick(['', 'NOT '])}IN ({first}, {second})",
                f"{name} BETWEEN {first} AND {second}",
                f"{name} IS {self.pick(['', 'NOT '])}NULL",
                f"k = {self.pick([1, 5, 99])}",
            ]
        )

    def where(self):
        return f" WHERE {self.condition()}" * (self.random.random() < 0.4)

    def totals(self):
        value = self.value()
        calls = [
            *[f"{self.pick(['min', 'max'])}({value})"] * 6,
            f"count({value})",
            f"count(DISTINCT {value})",
            f"{self.pick(['arg_min', 'arg_max'])}({value}, n)",
            f"{self.pick(['first', 'last', 'list'])}({value} ORDER BY n)",
            f"quantile_disc({value}, 0.5)",
            f"sum({self.pick(_SUMMED)})",
        ]
        groups = self.pick([[], [], [], ["k"], ["n % 3"], ["text"], [self.pick([*COLUMNS])]])
        items = [*groups, *map(self.shown, self.random.sample(calls, self.pick([1, 1, 2])))]
        return f"SELECT {', '.join(items)} FROM every{self.where()}" + " GROUP BY ALL" * len(groups)

    def extremes(self):
        """DuckDB may answer these from the files' statistics."""
        ends = (f"{end}({self.value()})" for end in ("min", "max"))
        one = self.pick(["f32", "f64", self.value()])
        items = self.pick([ends, [f"min({one})", f"max({one})"], [f"max({one})", "count(*)"]])
        return f"SELECT {', '.join(map(self.shown, items))} FROM every"

    def rows(self):
        value, where, way = self.value(), self.where(), self.pick(["", " DESC"])
        shown, extreme = self.shown(value), self.pick(["min", "max"])
        named = f"(SELECT k, n, {value} AS v FROM every{where})"
        return self.pick(
            [
                f"SELECT n, {shown} FROM every WHERE {self.condition()}",
                f"SELECT n, {shown} FROM every{where} ORDER BY {value}{way}, n LIMIT 4",
                f"SELECT v::VARCHAR FROM (SELECT v FROM {named} ORDER BY v{way} LIMIT 2)",
                f"SELECT v::VARCHAR FROM (SELECT DISTINCT v FROM {named})",
                f"SELECT n FROM every WHERE {value} = (SELECT {extreme}(v) FROM {named})",
                f"SELECT n, (lag(v) OVER ({self.pick(['PARTITION BY k', ''])} ORDER BY n))::VARCHAR"
                f" FROM {named}",
                f"SELECT count(*) FROM {named} a JOIN {named} b USING ({self.pick(['v', 'k, v'])})",
            ]
        )

    def constants(self):
        """With no aggregate and no column, GROUP BY ALL groups nothing."""
        items = [
            "1",
            "'a'",
            "1 AS one, one + 1",
            "(SELECT 2)",
            "unnest([1, 2])",
            "[x + 1 for x in [1]]",
            "k",
            "count(*)",
        ]
        listed = ", ".join(self.random.sample(items, self.pick([1, 1, 2])))
        by = self.pick(["ALL", "ALL", "1"])
        where = self.pick(["", " WHERE k = 5", " WHERE k = 99", " WHERE k > 2"])
        return f"SELECT {self.pick(['', '', 'DISTINCT '])}{listed} FROM every{where} GROUP BY {by}"

    def in_load_order(self):
        """Events with the same time are in the order of their loading."""
        sessions = "sessionize('every', gap := '1d', agg := ['first(n) a', 'last(n) z'])"
        ours = f"SELECT k, a, z FROM {sessions}"
        theirs = "SELECT k, first(n ORDER BY ts, n) a, last(n ORDER BY ts, n) z FROM every"
        return ours, f"{theirs} WHERE k IS NOT NULL GROUP BY k"

    def cohorts(self):
        """A date is the same day in every zone."""
        zone = self.pick(["UTC", "America/New_York", "Asia/Tokyo"])
        ours = f"SELECT cohort, keys FROM retention('days', timezone := '{zone}') WHERE period = 0"
        firsts = "SELECT min(day) AS cohort FROM days GROUP BY k"
        return ours, f"SELECT cohort, count(*) AS keys FROM ({firsts}) GROUP BY cohort"

    def on_the_clock(self):
        """DuckDB is wrong about the zone of nanoseconds, so it is asked about microseconds."""
        local = self.pick(
            ["DATE '2024-03-31'", "TIMESTAMP '2024-03-31 01:00:30'", "day", "day + 1"]
        )
        expression = self.pick(
            [
                f"{{}} {self.pick(['<', '>='])} {local}",
                f"{local} < {{}}",
                f"{{}} BETWEEN {local} AND DATE '2024-04-01'",
                f"date_trunc('minute', coalesce({{}}, {local}))::TIMESTAMPTZ::VARCHAR",
                f"date_trunc('minute', greatest({{}}, {local}))::TIMESTAMPTZ::VARCHAR",
                f"{{}}::{self.pick(['DATE', 'TIMETZ', 'TIMESTAMP_S', 'TIMESTAMP_MS'])}::VARCHAR",
                f"{self.pick(['hour', 'dayname'])}({{}})",
            ]
        )
        rows = "(FROM every WHERE year(day) = 2024 AND year(zoned_ns) = 2024)"
        query = f"SELECT {expression} AS v, count(*) FROM {rows} GROUP BY v"
        return query.format("zoned_ns"), query.format("zoned_ns::TIMESTAMPTZ")
