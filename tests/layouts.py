"""The tables of the random queries, in a store whose layout is as random as they are."""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from random import Random
from unittest.mock import patch
from uuid import UUID

import duckdb
import pyarrow as pa
from column_types import every_type
from helpers import EXCHANGES, TINY_BUFFERS

import cohabit

START = datetime(2024, 3, 1)
KINDS = {"k": "int", "j": "int", "ts": "time", "s": "text", "x": "int", "f": "float"}
# Name, rows, the keys' range, and how it is loaded. `few` leaves most buckets empty.
TABLES = [
    ("a", 60, 12, {"key": "k", "time": "ts"}),
    ("b", 40, 15, {"colocate_with": "a", "time": "ts"}),
    ("few", 3, 2, {"colocate_with": "a"}),
    ("twin", 20, 12, {"key": "k"}),
    ("odd", 20, 12, {"key": "k", "buckets": 3}),
    ("pair", 30, 4, {"key": "k,j"}),
    ("pair2", 20, 4, {"colocate_with": "pair"}),
    ("word", 20, 12, {"key": "s"}),
    ("small", 6, 8, {"everywhere": True}),
]

IDS = [str(UUID(int=Random(number).getrandbits(128))) for number in range(8)]
TYPED = """
    SELECT n::BIGINT AS n, (CASE WHEN n % 11 > 0 THEN $ids[1 + n % 7] END)::UUID AS u,
        (n % 5)::INTEGER AS x, ['age', 'age', 'city'][1 + n % 3] AS name,
        CASE WHEN n % 3 = 2 THEN 'Oslo' ELSE (n % 4 * 10)::VARCHAR END AS value,
        CASE WHEN n % 9 > 0 THEN json_object('a', n % 3, 'b', ['x', n::VARCHAR]) END AS js,
        (CASE WHEN n % 8 > 0 THEN [n % 2, n % 3] END)::FLOAT[2] AS v,
        (CASE WHEN n % 7 > 0 THEN (8 + n % 4) || ':30:00+0' || n % 3 END)::TIMETZ AS tz,
        CASE WHEN n % 6 > 0 THEN {'a': n % 4, 'id': $ids[1 + n % 3]::UUID} END AS st,
        range(n % 4) AS l, TIMESTAMPTZ '2024-03-30 20:00:00+00' + to_minutes(97 * n) AS ts,
        (n / 4)::DECIMAL(9, 2) AS d
    FROM range(48) r(n)
"""
# Each is keyed on `u`. `spelled` has the ids of `typed` as text, and `shouted` some in upper case.
TYPED_TABLES = {
    "typed": TYPED,
    "spelled": "SELECT $ids[1 + n % 8] AS u, n % 3 AS j FROM range(12) r(n)",
    "shouted": "SELECT if(n % 2 = 0, upper($ids[1 + n]), $ids[1 + n]) AS u, n % 3 AS j"
    " FROM range(8) r(n)",
}
STORED_SQL = [
    "CREATE VIEW ages AS SELECT u, n, x, value FROM typed WHERE name = 'age'",
    "CREATE MACRO twice(x, k := 2) AS list_sum(list_transform([x], lambda n: n * k))",
    "CREATE MACRO spread(x) AS max(x) - min(x)",
    "CREATE MACRO rows_of(id) AS (SELECT count(*) FROM spelled WHERE u = id)",
    "CREATE MACRO above(least) AS TABLE SELECT u, n, x, value FROM typed WHERE n > least",
]


_DIVIDED = {f"cohabit.tables.read.key_ranges.{end}_TASK_BYTES": 600 for end in ("LEAST", "MOST")}


def _one_of(*values):
    return field(default=values[0], metadata={"values": values})


@dataclass(frozen=True)
class Layout:
    """All that decides how the same rows lie in files, and how they are read."""

    buckets: int = _one_of(4, 1, 2, 16)
    loads: int = _one_of(3, 1, 1, 6)
    merges: str = _one_of("as due", "never", "all")
    everywhere: tuple = _one_of((), ("few", "twin"), ("every", "twin"))
    adds_columns: bool = _one_of(False, False, True)
    """Whether the first load lacks some columns, and has narrower types in others."""
    time_type: tuple = _one_of(("us",), ("us",), ("ms",), ("ns",), ("us", "UTC"))
    has_past: bool = _one_of(False, False, True)
    """Late events, a hot key, deletes, upserts and undos."""
    is_restored: bool = _one_of(False, False, True)
    """Whether the last loads go into a store that was restored from a backup."""
    is_divided: bool = _one_of(False, True)
    """Whether a few hundred rows take the paths of many millions."""
    memory_limit: str | None = _one_of(None, None, "400MB")
    exchanges: str | None = _one_of(None, "small", "in files", "shuffles")
    """Unless it is None, queries are planned as on a cluster, with one of `EXCHANGES`."""

    @classmethod
    def random(cls, seed):
        pick, fields = Random(seed).choice, cls.__dataclass_fields__
        return cls(**{name: pick(each.metadata["values"]) for name, each in fields.items()})

    @contextmanager
    def stored(self, directory):
        """A store with this layout, and a DuckDB with the same rows in tables of its own."""
        with ExitStack() as stack:
            limits = TINY_BUFFERS | _DIVIDED if self.is_divided else {}
            for name, value in (limits | EXCHANGES.get(self.exchanges, {})).items():
                stack.enter_context(patch(name, value))
            yield _Loader(self, directory).loaded()


class _Loader:
    def __init__(self, layout, directory):
        self.layout, self.directory = layout, directory
        self.store = cohabit.open(directory / "store")
        self.database = duckdb.connect(config={"threads": 1}).execute("SET TimeZone = 'UTC'")
        self.random = Random(1)

    def loaded(self):
        layout = self.layout
        loads = [
            (number == len(batches) and number > 1, name, batch, options)
            for name, table, options in self.tables()
            for batches in [self.batches(name, table)]
            for number, batch in enumerate(batches, 1)
        ]
        if layout.is_restored:
            # A restore numbers the files afresh, which shows only if some numbers are out of use.
            self.store.load("dropped", pa.table({"k": range(99)}), key="k", buckets=16)
            self.store.drop("dropped")
        for _, name, batch, options in (each for each in loads if not each[0]):
            self.load(name, batch, **options)
        for statement in STORED_SQL:
            self.store.sql(statement)
            self.database.execute(statement).fetchall()
        if layout.is_restored:
            self.store.backup(self.directory / "backup")
            self.store = cohabit.open(self.directory / "restored")
            self.store.restore(self.directory / "backup")
        for _, name, batch, options in (each for each in reversed(loads) if each[0]):
            self.load(name, batch, **options)
        if layout.has_past:
            self.age()
        if layout.merges == "all":
            self.store.compact()
        assert self.store.check()["problems"] == []
        return self.store, self.database

    def tables(self):
        """Each one's name and rows, and the options of its loads."""
        buckets = {"buckets": self.layout.buckets}
        for name, count, keys, options in TABLES:
            minutes = iter(sorted(self.random.sample(range(3 * 1440), count)))
            rows = self.rows(
                self.values(count, lambda keys=keys: self.random.randrange(keys)),
                lambda minutes=minutes: START + timedelta(minutes=next(minutes)),
            )
            yield name, rows, buckets | options if "key" in options else options
        source = duckdb.connect(config={"arrow_lossless_conversion": True, "threads": 1})
        for name, query in TYPED_TABLES.items():
            rows = source.execute("SET TimeZone = 'UTC'").sql(query, params={"ids": IDS})
            first = {"key": "u", "time": "ts", **buckets}
            yield (
                name,
                rows.to_arrow_table(),
                first if name == "typed" else {"colocate_with": "typed"},
            )
        days = [date(2024, 3, self.random.randint(1, 9)) for _ in range(24)]
        by_key = {"key": "k", **buckets}
        yield "days", pa.table({"k": [*range(8)] * 3, "day": days}), {"time": "day", **by_key}
        yield "every", every_type(48), {"time": "ts", **by_key}

    def values(self, count, make):
        return [None if self.random.random() < 0.12 else make() for _ in range(count)]

    def rows(self, keys, make_time, letters="aAbBc"):
        random, count = self.random, len(keys)
        columns = {
            "k": pa.array(keys, pa.int64()),
            "j": pa.array(self.values(count, lambda: random.randrange(4)), pa.int64()),
            "ts": pa.array(self.values(count, make_time), pa.timestamp(*self.layout.time_type)),
            "s": pa.array(self.values(count, lambda: random.choice(letters)), pa.string()),
            "x": pa.array(self.values(count, lambda: random.randrange(-3, 9)), pa.int32()),
            "f": pa.array(self.values(count, lambda: random.randrange(-8, 40) / 4), pa.float64()),
        }
        return pa.table(columns)

    def batches(self, name, table):
        """Cuts a table into its loads, and gives DuckDB the rows that those add up to."""
        size = max(3, -(-len(table) // self.layout.loads))
        batches = [table.slice(start, size) for start in range(0, len(table), size)]
        self.database.from_arrow(table[:0]).create(name)
        if self.layout.adds_columns and len(batches) > 1 and table.num_columns > 3:
            first = batches[0].select(range(table.num_columns - max(1, table.num_columns // 8)))
            if "x" in first.column_names:
                first = first.set_column(
                    first.column_names.index("x"), "x", first["x"].cast("int8")
                )
            batches[0] = first
        for batch in batches:
            self.database.register("batch", batch).execute(f"INSERT INTO {name} BY NAME FROM batch")
        self.database.unregister("batch")
        return batches

    def load(self, name, batch, **options):
        options = {"everywhere": True} if name in self.layout.everywhere else options
        self.store.load(name, batch, compact=self.layout.merges != "never", **options)

    def age(self):
        random, store, database = self.random, self.store, self.database

        def batch(keys, day):
            # Times are all different, so that each ASOF join has one answer.
            def time():
                return START + timedelta(days=day, milliseconds=random.randrange(86_400_000))

            return self.rows(keys, time, "aAbBcdefg")

        for name in ("a", "pair", "word"):
            for day in (1, 2, 0, 2, 1, 2, 2):
                keys = [random.choice([3, None, *range(24)]) for _ in range(14)] + [3] * 8
                self.load(name, rows := batch(keys, day))
                database.from_arrow(rows).insert_into(name)
            store.delete(name, "x = 1")
            store.undo(name)
            store.delete(name, "x = 2 AND j = 1")
            database.execute(f"DELETE FROM {name} WHERE x = 2 AND j = 1")
        self.load("b", rows := batch([1, 3, 40], 0), upsert=True)
        database.execute("DELETE FROM b WHERE k IN (1, 3, 40)")
        database.from_arrow(rows).insert_into("b")
        store.compact("word")
