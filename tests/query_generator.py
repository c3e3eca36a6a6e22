"""Seeded random queries over stores of random layouts, compared with DuckDB on the same rows.

`python tests/query_generator.py COUNT [FIRST_SEED]` runs many, and says which tiers they took.
"""

import logging
import math
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from random import Random

import duckdb
from analyst_queries import AnalystQueries
from column_types import TypeQueries
from layouts import IDS, KINDS, TABLES, Layout

WEIGHTS = [12, 9, 3, 1, 1, 1.5, 1, 1, 3]
ZONES = ["UTC", "UTC", "UTC", "Asia/Kolkata", "Europe/Berlin"]
QUERIES_A_LAYOUT = 200


@dataclass
class Relation:
    sql: str
    columns: list[tuple[str, str]]
    """Each one's name or expression, and its kind."""


class Generator:
    def __init__(self, seed):
        self.random = Random(seed)
        self.chance = lambda share: self.random.random() < share
        self.pick = self.random.choice
        self.numbers = iter(range(1, 1000))
        self.ctes = []

    def statement(self):
        """The query, and whether the order of its rows is settled."""
        if self.chance(0.3):
            return AnalystQueries(self.random).statement()
        if self.chance(0.35):
            return TypeQueries(self.random).statement(), False
        if self.chance(0.35):
            return self.pick([self.typed, self.typed, self.scoped, self.fallible])()
        if self.chance(0.3):
            return self.totals(), False
        definitions = []
        while self.chance(0.17):
            body = self.query(1)
            name = self.pick(["c", "d", "few"])
            if name not in dict(self.ctes):
                definitions.append(f"{name} AS ({body.sql})")
                self.ctes.append((name, body.columns))
        self.is_ordered = False
        query = self.query(2, is_top=True)
        return f"WITH {', '.join(definitions)} " * bool(definitions) + query.sql, self.is_ordered

    def typed(self):
        """Every logical type: grouped, compared, joined and nested."""
        one, other = self.pick(IDS), self.pick(IDS)
        columns = ["t.u", "t.js", "t.v", "t.tz", "t.st", "t.l", "t.d", "t.x", "t.ts::date"]
        parts = ["t.st.id", "t.st.a", "t.js->>'a'", "t.js->'b'", "t.v[1]", "[t.u]", "{'z': t.tz}"]
        values = self.random.sample(columns + parts, self.pick([1, 2, 3]))
        values = [self.pick([*[v] * 3, f"({v})::varchar", f"typeof({v})"]) for v in values]
        source = "typed t"
        if self.chance(0.45):
            kind = self.pick(["", "", "LEFT", "FULL", "SEMI"])
            table = self.pick(["spelled", "shouted", "typed", "ages", "above(30)"])
            on = self.pick(["USING (u)", "ON t.u = o.u", "ON o.u = t.st.id", "ON t.u::text = o.u"])
            source += f" {kind} JOIN {table} o {on}"
        conditions = [
            f"t.u = '{self.pick([one, one.upper(), one.replace('-', '')])}'",
            f"t.u IN ('{one}', '{other.upper()}')",
            f"t.u {self.pick('<>')} '{one}'::uuid",
            f"{self.pick(['o.u', 't.st.id']) if 'o ' in source else 't.st.id'} = '{one}'::uuid",
            "t.tz > '09:00:00+01'",
            "t.js->>'a' = '1'",
            "array_distance(t.v, [0, 1]::float[2]) < 1.1",
            f"t.ts::date = '2024-0{self.pick(['3-30', '3-31', '4-01'])}'",
            f"t.ts {self.pick(['<', '>='])} '2024-03-31 {self.pick(['02', '23'])}:00'",
        ]
        where = self.random.sample(conditions, self.pick([0, 1, 1, 2]))
        tail = f" FROM {source}" + f" WHERE {' AND '.join(where)}" * bool(where)
        if self.chance(0.45):
            return f"SELECT {self.pick(['', 'DISTINCT'])} {', '.join(values)}{tail}", False
        ordered = self.pick(["t.u", "t.tz", "t.js", "t.st", "t.v"])
        totals = ["count(*)", "sum(t.x)", f"max({ordered})", f"count(DISTINCT {ordered})"]
        groups = self.pick([values, values, ["t.u"], []])
        items = ", ".join([*groups, *self.random.sample(totals, 2)])
        return f"SELECT {items}{tail} GROUP BY ALL", False

    def scoped(self):
        """Lambdas, methods, structs and macros, whose names are also those of columns."""
        name, group = self.pick(["x", "n", "u", "g", "t"]), self.pick(["x % 2", "x", "t.x", "name"])
        inside = self.pick([f"{name} % 2", name, f"{name}.abs()", f"struct_pack({name})"])
        values = [
            f"list_transform([1, -2], lambda {name}: {inside})",
            f"list_transform([1, -2], lambda {name}: {inside})::varchar",
            f"[[{name} + x for x in [3]] for {name} in [1, 2] if {name} > 1]",
            f"list_transform([{{'x': 5}}], lambda {name}: {name}.x)",
            f"list_transform([1, 2], lambda {name}: [{name}, length(({group})::varchar)])",
            f"list_filter(list(x ORDER BY n), lambda {name}: {name} % 2 = 0)",
            "to_json(struct_pack(x))",
            "struct_insert({'a': 1}, name)::varchar",
            "name.upper().lower()",
            "x.sum()",
            "t.n.max()",
            "twice(x)",
            "twice(sum(n), k := 3)",
            "spread(twice(n))",
            "max(rows_of(u))",
            "(SELECT max(j) FROM spelled)",
        ]
        alias = self.pick(["", " AS g", " AS n", ' AS "column #0"', ' AS "sum of x"'])
        listed = ", ".join([f"{group}{alias}", *self.random.sample(values, self.pick([1, 2]))])
        query = f"SELECT {listed}, sum(x) FROM typed t GROUP BY {self.pick(['1', 'ALL', group])}"
        around = ["{}", "{}", "FROM ({})", "SELECT to_json(whole) FROM ({}) whole"]
        return self.pick(around).format(query), False

    def fallible(self):
        """A cast that fails for the rows, groups or columns that the query then leaves out."""
        number = self.pick(["value::int", "CAST(value AS double)", "value::int + x"])
        group = self.pick(["name", "name, u", "name, x"])
        totals = f"SELECT {group}, sum({number}) AS total FROM typed GROUP BY {group}"
        cases = [
            f"{totals} HAVING name = 'age'",
            f"FROM ({totals}) WHERE name = 'age'",
            f"WITH c AS ({totals}) SELECT median(total) FROM c WHERE name <> 'city'",
            f"SELECT {self.pick(['name', 'count(*)', 'median(length(name))'])} FROM ({totals})",
            f"SELECT {number} FROM typed ORDER BY n LIMIT 2",
            f"SELECT n FROM (SELECT n, {number} FROM typed ORDER BY n DESC LIMIT 9)",
            f"SELECT median(y) FROM (SELECT DISTINCT name, {number} AS y FROM typed)"
            " WHERE name = 'age'",
            f"SELECT sum({number}) FROM ages JOIN {self.pick(['spelled', 'shouted'])} USING (u)",
            f"SELECT u, sum(CASE WHEN name = 'age' THEN {number} END) FROM typed GROUP BY u",
            f"SELECT sum(TRY({number})) FROM typed",
        ]
        return self.pick(cases), False

    def totals(self):
        """A common aggregation, by key, by period or by a column of a joined table."""
        name = self.pick(["a", "a", "a", "b", "pair", "word"])
        key, source = {"word": "e.s"}.get(name, "e.k"), f"{name} e"
        periods = [
            "e.ts::date",
            "date_trunc('hour', e.ts)",
            "date_trunc('month', e.ts)",
            "hour(e.ts)",
        ]
        groups = self.pick([[], [key], [key], ["e.s"], [self.pick(periods)], [key, periods[0]]])
        groups = ["e.k", "e.j"] if name == "pair" and self.chance(0.5) else groups
        if name in ("a", "b") and self.chance(0.35):
            kind, other = self.pick(["", "", "LEFT", "FULL"]), self.pick(["a", "b", "few", "twin"])
            source += f" {kind} JOIN {other} u {self.pick(['USING (k)', 'ON e.k = u.k'])}"
            groups = self.pick([["u.s"], ["u.j", periods[0]], groups])
        numbers = [f"{f}(e.{c})" for f in ("sum", "min", "max", "count", "avg") for c in "xf"]
        common = ["count(*)", f"count(DISTINCT {key})", "min(e.ts)", "max(e.ts)"]
        rare = ["count(DISTINCT e.s)", "count(DISTINCT e.ts::date)", f"max({key})", "count(e.s)"]
        totals = self.random.sample([*common * 5, *numbers, *rare], self.pick([1, 1, 2, 3]))
        items = groups + [f"round({t} + 1e-7, 4)" if "avg" in t else t for t in totals]
        day, value = (
            f"'2024-03-0{self.pick('123')} {self.pick(['00', '13'])}:00'",
            self.pick([3, 5, 99]),
        )
        conditions = [
            f"e.ts {self.pick(['<', '<=', '>', '>='])} {day}",
            f"e.ts BETWEEN '2024-03-01 09:00' AND {day}",
            f"{key} = 'b'" if name == "word" else f"{key} IN ({value}, 7)",
        ]
        where = self.random.sample(conditions, self.pick([0, 0, 0, 1, 1, 2]))
        tail = f" WHERE {' AND '.join(where)}" if where else ""
        if groups and self.chance(0.1):
            return f"SELECT DISTINCT {', '.join(groups)} FROM {source}{tail}"
        if groups:
            listed = ", ".join(groups)
            tail += f" GROUP BY {self.pick(['ALL', listed, listed, f'ROLLUP ({listed})'])}"
            tail += " HAVING count(*) > 2" if self.chance(0.15) else ""
        named = ", ".join(f"{item} AS c{number}" for number, item in enumerate(items))
        return f"SELECT {named} FROM {source}{tail}"

    def query(self, depth, is_top=False):
        if depth and self.chance(0.14):
            kinds = ["int", *self.random.sample(["int", "text", "float"], self.pick([0, 1]))]
            left, right = (self.select(depth - 1, kinds=kinds) for _ in range(2))
            word = self.pick(["UNION", "INTERSECT", "EXCEPT"]) + self.pick(["", " ALL"])
            query = Relation(f"({left.sql}) {word} ({right.sql})", left.columns)
        else:
            query = self.select(depth)
        if self.chance(0.25 if is_top else 0.08):
            terms = [self.pick([str(at), name]) for at, (name, _) in enumerate(query.columns, 1)]
            self.random.shuffle(terms)
            terms = [term + self.pick(["", " DESC", " NULLS FIRST"]) for term in terms]
            query.sql += f" ORDER BY {'ALL' if self.chance(0.2) else ', '.join(terms)}"
            if self.chance(0.7):
                query.sql += self.pick([" LIMIT 5", " LIMIT 3 OFFSET 2", " OFFSET 4", " LIMIT 0"])
            self.is_ordered = is_top
        return query

    def select(self, depth, kinds=None):
        source = self.source(depth)
        columns = source.columns
        conditions = [self.condition(columns, depth) for _ in range(self.pick([0, 0, 1, 1, 2]))]
        conditions += source.conditions
        tail = f" WHERE {' AND '.join(conditions)}" * bool(conditions)
        items = [self.key(columns), *(self.value(columns) for _ in range(self.pick([0, 1, 2])))]
        if kinds:
            items[1:] = [self.value(columns, kind) for kind in kinds[1:]]
        elif self.chance(0.4):
            items, grouping = self.grouped(columns)
            tail += grouping
        elif self.chance(0.18):
            items.append(self.window(columns))
        elif depth and self.chance(0.1):
            items.append((self.scalar(columns), "int"))
        elif self.chance(0.1):
            tail += f" QUALIFY {self.window(columns)[0]} < 3"
        # Aliases are often the names of other columns.
        free = self.random.sample(["k", "j", "x", "m", "n", "p", "q"], 7)
        if self.chance(0.6):
            free.sort(key=lambda name: name != "k")
        listed = ", ".join(
            f"{item} AS {name}" for (item, _), name in zip(items, free, strict=False)
        )
        sql = f"SELECT {'DISTINCT ' * self.chance(0.12)}{listed} FROM {source.sql}{tail}"
        return Relation(sql, [(name, kind) for (_, kind), name in zip(items, free, strict=False)])

    def grouped(self, columns):
        groups = [self.key(columns)] if self.chance(0.55) else []
        groups += [self.value(columns) for _ in range(self.pick([0, 0, 1, 1, 2]))]
        groups = list(dict(groups).items())
        totals = [self.aggregate(columns) for _ in range(self.pick([1, 2, 3]))]
        terms = [term for term, _ in groups]
        clause = self.pick(
            [
                *[", ".join(terms)] * 4,
                "ALL",
                ", ".join(str(at + 1) for at in range(len(terms))),
                f"{self.pick(['ROLLUP', 'CUBE'])} ({', '.join(terms)})",
                f"{terms[0]}, ROLLUP ({', '.join(terms[1:])})" if len(terms) > 1 else "ALL",
            ]
        )
        sql = f" GROUP BY {clause}" * bool(groups)
        if self.chance(0.25):
            sql += f" HAVING {self.pick(['count(*)', f'max({self.of(columns)})'])} > 1"
        if groups and clause != "ALL" and self.chance(0.1):
            totals.append((f"sum(count(*)) OVER (PARTITION BY {self.pick(terms)})", "int"))
        return groups + totals, sql

    def aggregate(self, columns):
        number, any_column = self.of(columns, self.pick(["int", "float"])), self.pick(columns)
        only = f" FILTER ({self.comparison(columns)})" * self.chance(0.08)
        return self.pick(
            [
                (f"count(*){only}", "int"),
                (f"count({any_column[0]}){only}", "int"),
                (f"count(DISTINCT {any_column[0]})", "int"),
                (f"count(DISTINCT {self.key(columns)[0]}){only}", "int"),
                (f"sum({self.of(columns)}){only}", "int"),
                (f"sum({number}){only}", "float"),
                (f"round(avg({number}){only} + 1e-7, 4)", "float"),
                (f"{self.pick(['min', 'max'])}({any_column[0]})", any_column[1]),
                self.pick(
                    [
                        (f"round(var_pop({number}) + 1e-7, 3)", "float"),
                        (f"median({number})", "float"),
                        (f"list_sort(list({number}){only})::text", "text"),
                        (f"approx_count_distinct({any_column[0]})", "int"),
                        (f"sum(DISTINCT {self.of(columns)})", "int"),
                        (f"string_agg({number}::text, '' ORDER BY {number})", "text"),
                    ]
                ),
            ]
        )

    def window(self, columns):
        by = self.pick([*[f"PARTITION BY {self.key(columns)[0]}"] * 4, ""])
        function = self.pick(["rank()", "dense_rank()", "count(*)", f"sum({self.of(columns)})"])
        return f"{function} OVER ({by} ORDER BY {self.pick(columns)[0]})", "int"

    def source(self, depth):
        left = self.table(depth)
        left.conditions = []
        for _ in range(self.pick([0, 0, 0, 1, 1, 1, 2])):
            right = self.table(depth)
            kind = self.pick(["", "", "LEFT", "LEFT", "RIGHT", "FULL", "SEMI", "ANTI", "CROSS"])
            on = [self.equality(left.columns, right.columns)]
            if self.chance(0.25):
                on.append(self.comparison(self.pick([left, right]).columns))
            ours, theirs = ([c for c, _ in r.columns if c.endswith(".k")] for r in (left, right))
            if kind == "CROSS":
                left.sql += f" CROSS JOIN {right.sql}"
                left.conditions += on
            elif len(ours) == len(theirs) == 1 and self.chance(0.25):
                left.sql += f" {kind} JOIN {right.sql} USING (k)"
                left.columns = [("k", "int"), *left.columns]
                left.columns += right.columns * (kind not in ("SEMI", "ANTI"))
                break
            elif kind in ("", "LEFT") and right.is_stored and left.is_stored and self.chance(0.25):
                times = (self.of(each.columns, "time") for each in (left, right))
                left.sql += f" ASOF {kind} JOIN {right.sql} ON {on[0]} AND {' >= '.join(times)}"
            else:
                left.sql += f" {kind} JOIN {right.sql} ON {' AND '.join(on)}"
            left.columns = left.columns + right.columns * (kind not in ("SEMI", "ANTI"))
        return left

    def table(self, depth):
        alias, is_stored = f"t{next(self.numbers)}", False
        if depth and self.chance(0.25):
            inner = self.query(depth - 1)
            sql, columns = f"({inner.sql})", inner.columns
        elif self.ctes and self.chance(0.5):
            sql, columns = self.pick(self.ctes)
        else:
            sql = self.random.choices([name for name, *_ in TABLES], WEIGHTS)[0]
            columns, is_stored = dict(self.ctes).get(sql, KINDS.items()), sql not in dict(self.ctes)
        if self.chance(0.08):
            sql = f"(SELECT * FROM {sql})"
        table = Relation(f"{sql} {alias}", [(f"{alias}.{name}", kind) for name, kind in columns])
        table.is_stored = is_stored
        return table

    def condition(self, columns, depth):
        if not depth or self.chance(0.7):
            return self.comparison(columns)
        negation = self.pick(["", "NOT "])
        if self.chance(0.4):
            return f"{self.key(columns)[0]} {negation}IN ({self.select(depth - 1, ['int']).sql})"
        if self.chance(0.3):
            return f"{self.of(columns)} < {self.scalar(columns)}"
        exists = f"{negation}EXISTS (SELECT 1 {self.correlated(columns)[0]})"
        return exists if self.chance(0.8) else f"({exists} OR {self.comparison(columns)})"

    def scalar(self, columns):
        rest, inner = self.correlated(columns)
        return f"(SELECT {self.pick(['count(*)', f'max({self.of(inner)})'])} {rest})"

    def correlated(self, columns):
        inner = self.table(0)
        conditions = [self.equality(inner.columns, columns)] * self.chance(0.85)
        conditions += [self.comparison(inner.columns)] * self.chance(0.4)
        return f"FROM {inner.sql} WHERE {' AND '.join(conditions) or 'true'}", inner.columns

    def equality(self, left, right):
        ours, theirs = self.key(left)[0], self.key(right)[0]
        return self.pick(
            [
                *[f"{ours} = {theirs}"] * 10,
                *[f"{ours} = {theirs} AND {self.named(left, 'j')} = {self.named(right, 'j')}"] * 3,
                f"{ours} IS NOT DISTINCT FROM {theirs}",
                f"{ours} + 1 = {theirs}",
                f"{self.of(left, 'text')} = {self.of(right, 'text')}",
                f"{self.of(left, 'text')} COLLATE nocase = {self.of(right, 'text')}",
            ]
        )

    def comparison(self, columns):
        key, number = self.key(columns)[0], self.random.randrange(12)
        day = f"'2024-03-0{self.pick('123')}'"
        time = self.of(columns, "time")
        return self.pick(
            [
                f"{key} = {number}",
                f"{key} IN ({number}, {number + 3})",
                f"({key} = {number} OR {key} IS NULL)",
                f"{key} = {number % 4} AND {self.named(columns, 'j')} = 1",
                f"{self.of(columns)} {self.pick(['<', '>', '<>'])} {number}",
                f"{self.of(columns)} IS {self.pick(['', 'NOT '])}NULL",
                f"{self.of(columns, 'text')} = '{self.pick('ab')}'",
                f"{time} {self.pick(['<', '>='])} {day}",
                f"{time}::date = {day}",
            ]
        )

    def key(self, columns):
        return (self.named(columns, "k") if self.chance(0.88) else self.of(columns)), "int"

    def named(self, columns, name):
        found = [c for c, kind in columns if c.rpartition(".")[2] == name and kind == "int"]
        return self.pick(found) if found else self.of(columns)

    def of(self, columns, kind="int"):
        found = [column for column, own in columns if own == kind]
        types = {"int": "bigint", "float": "double", "text": "text", "time": "timestamp"}
        chosen = self.pick(found) if found else f"NULL::{types[kind]}"
        name = chosen.rpartition(".")[2]
        is_unique = sum(column.rpartition(".")[2] == name for column, _ in columns) == 1
        return name if is_unique and self.chance(0.1) else chosen

    def value(self, columns, kind=None):
        kind = kind or self.pick(columns)[1]
        column = self.of(columns, kind)
        if kind == "int" and self.chance(0.2):
            column = self.pick([f"{column} % 3", f"coalesce({column}, {self.key(columns)[0]})"])
        return column, kind


def difference(ours, theirs, is_ordered=False):
    """What sets two Arrow tables apart, if anything. Floats may differ in their last bits."""
    if ours.schema != theirs.schema:
        return f"columns:\n{ours.schema}\nagainst\n{theirs.schema}"
    found = [list(zip(*(c.to_pylist() for c in t.columns), strict=True)) for t in (ours, theirs)]
    if not is_ordered:
        found = [sorted(rows, key=_sort_key) for rows in found]
    if len(found[0]) != len(found[1]):
        return f"{len(found[0])} rows against {len(found[1])}"
    for own, other in zip(*found, strict=True):
        if not all(map(_is_same, own, other)):
            return f"row {own} against {other}"
    return None


def _sort_key(row):
    return [f"{value + 0.0:.9g}" if isinstance(value, float) else repr(value) for value in row]


def _is_same(ours, theirs):
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-9) or (math.isnan(ours) and math.isnan(theirs))
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(_is_same, ours, theirs))
    return ours == theirs


def compare(layout, store, database, seed):
    """The tier that the seed's query took, or None if DuckDB itself refuses the query."""
    sql, is_ordered = Generator(seed).statement()
    sql, same = (sql, sql) if isinstance(sql, str) else sql
    if "sessionize" in sql and "every" in layout.everywhere:
        return None
    zone = ZONES[seed % len(ZONES)] if sql == same else ZONES[-1]
    try:
        expected = database.execute(f"SET TimeZone = '{zone}'").sql(same).to_arrow_table()
    except (duckdb.Error, OSError):
        return None
    try:
        result = store.sql(sql, timezone=zone, memory_limit=layout.memory_limit)
        problem = difference(result.to_arrow(), expected, is_ordered)
    except Exception as error:
        problem = repr(error)
    assert problem is None, f"seed {seed}, in {zone}: {problem:.500}\n{sql}"
    return result.explain().tier


def main(count, first_seed=0):
    """A query's seed also decides its layout, so `1 SEED` repeats a difference."""
    tiers, seeds = Counter(), range(first_seed, first_seed + count)
    logging.getLogger("cohabit").setLevel(logging.ERROR)
    for number, own in groupby(seeds, lambda seed: seed // QUERIES_A_LAYOUT):
        print(layout := Layout.random(number), flush=True)
        with tempfile.TemporaryDirectory() as directory, layout.stored(Path(directory)) as pair:
            for seed in own:
                try:
                    tiers[compare(layout, *pair, seed)] += 1
                except AssertionError as error:
                    tiers["differences"] += 1
                    print(error, end="\n\n", flush=True)
    print(*(f"tier {tier}: {tiers[tier]}" for tier in (1, 2, 3, 4)), sep=", ")
    print(f"differences: {tiers['differences']}; refused by DuckDB, and left out: {tiers[None]}")
    return bool(tiers["differences"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
