"""Random queries by key, as chains of CTEs with filters, windows, groups and joins.

Rows may tie in any order. So a function that tells ties apart is ordered by all columns, and a
step has only one such order.
"""

from typing import NamedTuple

STORED = {"k": "key", "j": "int", "ts": "time", "s": "text", "x": "int", "f": "float"}
FAMILIES = [*[("k", ["a", "a", "b", "twin", "few"])] * 6, ("s", ["word"]), ("k", ["pair", "pair2"])]
INTERVALS = ["INTERVAL 90 MINUTE", "INTERVAL 9 HOUR", "INTERVAL 1 DAY", "INTERVAL 1 MONTH"]
SCALAR = "(SELECT max(j) FROM a)"
OPERATORS = ["<", "<=", "=", "<>", ">=", ">"]


class Step(NamedTuple):
    name: str
    columns: dict
    """The kind of each column. One of the kind `other` is only passed on."""


class AnalystQueries:
    def __init__(self, random):
        self.random, self.pick = random, random.choice
        self.chance = lambda share: random.random() < share
        self.numbers = iter(range(1, 1000))
        self.key, self.tables = self.pick(FAMILIES)
        self.key = ["k", "j"] if "pair" in self.tables else [self.key]
        self.ctes = []

    def statement(self):
        """The query, and whether the order of its rows is settled."""
        step = self.chain(self.pick([0, 1, 1, 2, 2, 3]))
        body, is_ordered = f"SELECT * FROM {step.name}", False
        if self.chance(0.45) or not self.ctes:
            groups = [self.value(step)[0] for _ in range(self.pick([0, 1, 1, 2]))]
            items = [*groups, *(self.total(step, is_merged=True)[0] for _ in range(2))]
            where = f" WHERE {self.condition(step)}" * self.chance(0.4)
            body = f"SELECT {', '.join(items)} FROM {step.name}{where} GROUP BY ALL"
        elif self.chance(0.3):
            body, is_ordered = f"{body} ORDER BY {self.order(step)} LIMIT {self.pick('125')}", True
        return f"WITH {', '.join(self.ctes)} " * bool(self.ctes) + body, is_ordered

    def chain(self, length):
        kinds = STORED | {"k": "int"} | dict.fromkeys(self.key, "key")
        step = Step(self.pick(self.tables), kinds)
        for _ in range(length):
            kinds = [self.windows] * 4 + [self.groups, self.join] * 2
            sql, columns = self.pick([*kinds, self.filter, self.distinct, self.union])(step)
            step = Step(f"step{next(self.numbers)}", columns)
            self.ctes.append(f"{step.name} AS ({sql})")
        return step

    def filter(self, step):
        (value, kind), name = self.value(step), self.fresh()
        sql = f"SELECT *, {value} AS {name} FROM {step.name} WHERE {self.condition(step)}"
        return sql, step.columns | {name: kind}

    def union(self, step):
        sides = [f"FROM {step.name} WHERE {self.condition(step)}" for _ in range(2)]
        return " UNION ALL ".join(sides), step.columns

    def distinct(self, step):
        if self.chance(0.5):
            by = self.partition(step)
            sql = f"SELECT DISTINCT ON ({by}) * FROM {step.name} ORDER BY {self.order(step)}"
            return sql, step.columns
        (value, kind), name = self.value(step), self.fresh()
        sql = f"SELECT DISTINCT {', '.join(self.key)}, {value} AS {name} FROM {step.name}"
        return sql, dict.fromkeys(self.key, "key") | {name: kind}

    def windows(self, step):
        exact = f"PARTITION BY {self.partition(step)} ORDER BY {self.order(step)}"
        found = {
            self.fresh(): self.exact_window(step, exact) if self.chance(0.5) else self.window(step)
            for _ in range(self.pick([1, 1, 2, 3]))
        }
        sql = (
            f"SELECT *, {', '.join(f'{v} AS {n}' for n, (v, _) in found.items())} FROM {step.name}"
        )
        sql += f" WHERE {self.condition(step)}" * self.chance(0.25)
        columns = step.columns | {name: kind for name, (_, kind) in found.items()}
        qualify = self.pick([self.condition(Step("", columns)), f"row_number() OVER ({exact}) = 1"])
        return sql + f" QUALIFY {qualify}" * self.chance(0.25), columns

    def exact_window(self, step, over):
        value, kind = self.value(step)
        nulls, frame = " IGNORE NULLS" * self.chance(0.3), self.frame("ROWS", "0123")
        shift = self.pick(["", "", ", 2", ", 0", ", -1", f", 1, {self.of(step, kind)}"])
        total, total_kind = self.window_total(step)
        end = self.pick(["first_value", "last_value"])
        return self.pick(
            [
                *[(f"{self.pick(['lag', 'lead'])}({value}{shift}{nulls}) OVER ({over})", kind)] * 3,
                (f"{self.pick(['row_number()'] * 3 + ['ntile(3)'])} OVER ({over})", "int"),
                (f"{end}({value}{nulls}) OVER ({over} {frame})", kind),
                *[(self.rounded(f"{total} OVER ({over} {frame})"), total_kind)] * 2,
            ]
        )

    def window(self, step):
        """A window whose value is the same for rows that tie."""
        over, (total, kind) = f"PARTITION BY {self.partition(step)}", self.window_total(step)
        ordered = f"{over} ORDER BY {self.term(self.value(step)[0])}"
        by, amounts = self.pick([("time", INTERVALS), ("date", [2, INTERVALS[2]]), ("int", "013")])
        ranged = f"{over} ORDER BY {self.term(self.of(step, by))} {self.frame('RANGE', amounts)}"
        if self.chance(0.25):
            name = self.pick(["rank", "dense_rank", "percent_rank", "cume_dist"])
            return f"{name}() OVER ({ordered})", "int" if name in "dense_rank" else "other"
        groups = f"{ordered} {self.frame('GROUPS', '012')}"
        over = self.pick([over, ordered, ordered, ranged, ranged, groups])
        return self.rounded(f"{total} OVER ({over})"), kind

    def window_total(self, step):
        (value, kind), number = self.value(step), self.pick(["int", "float"])
        call, kind = self.pick(
            [
                ("count(*)", "int"),
                (f"count({value})", "int"),
                (f"count_if({self.condition(step)})", "int"),
                *[(f"sum({self.of(step, number)})", number)] * 2,
                (f"avg({self.of(step, number)})", "other"),
                *[(f"{self.pick(['min', 'max'])}({value})", kind)] * 2,
            ]
        )
        return call + f" FILTER ({self.condition(step)})" * self.chance(0.15), kind

    def frame(self, unit, amounts):
        before, after = (
            [f"{self.pick(amounts)} {side}" for _ in range(2)]
            for side in ("PRECEDING", "FOLLOWING")
        )
        starts = [*["UNBOUNDED PRECEDING", before[0], "CURRENT ROW"] * 2, after[0]]
        start = self.pick(starts)
        ends = ["UNBOUNDED FOLLOWING", after[1]]
        ends += ["CURRENT ROW"] * 2 * ("FOLLOWING" not in start) + before[1:] * ("PREC" in start)
        return f"{unit} BETWEEN {start} AND {self.pick(ends)}"

    def groups(self, step):
        found = {self.fresh(): self.value(step) for _ in range(self.pick([0, 0, 1, 2]))}
        by = self.pick(["ALL", ", ".join([*self.key, *found])])
        found |= {self.fresh(): self.total(step) for _ in range(self.pick([1, 2, 3]))}
        items = [*self.key, *(f"{value} AS {name}" for name, (value, _) in found.items())]
        sql = f"SELECT {', '.join(items)} FROM {step.name}"
        sql += f" WHERE {self.condition(step)}" * self.chance(0.25) + f" GROUP BY {by}"
        columns = dict.fromkeys(self.key, "key") | {name: k for name, (_, k) in found.items()}
        return sql + f" HAVING {self.condition(Step('', columns))}" * self.chance(0.2), columns

    def total(self, step, is_merged=False):
        (value, kind), order, time = self.value(step), self.order(step), self.of(step, "time")
        key = self.pick([self.key[0], f"CASE WHEN {self.condition(step)} THEN {self.key[0]} END"])
        by_key = [
            (f"{self.pick(['first', 'last', 'any_value'])}({value} ORDER BY {order})", kind),
            (f"{self.pick(['arg_min', 'max_by'])}({time}::text, {time})", "text"),
            (f"list({value} ORDER BY {order})", "other"),
            (f"string_agg({self.of(step, 'text')}, '>' ORDER BY {order})", "text"),
            (f"count(DISTINCT {value})", "int"),
            (f"bool_or({self.condition(step)})", "other"),
            (f"median({self.of(step, 'int')})", "float"),
            (f"max({time} - {self.of(step, 'time')})", "other"),
        ]
        if self.chance(0.5):
            call, kind = self.window_total(step)
            return self.rounded(call), kind
        call, kind = (f"count(DISTINCT {key})", "int") if is_merged else self.pick(by_key)
        return call + f" FILTER ({self.condition(step)})" * self.chance(0.15), kind

    def join(self, step):
        other, is_small = self.chain(self.pick([0, 0, 1])), self.chance(0.2)
        other = Step(self.pick(["small", "odd"]), STORED) if is_small else other
        left, right = (
            Step("", {f"{alias}.{name}": kind for name, kind in own.columns.items()})
            for alias, own in (("l", step), ("r", other))
        )
        both, kind = Step("", left.columns | right.columns), self.pick(["int", "text", "date"])
        on = [f"l.{name} = r.{name}" for name in self.key]
        if self.chance(0.7 if is_small else 0.25):
            on = on * (not is_small) + [f"{self.of(left, kind)} = {self.of(right, kind)}"]
        how = self.pick(["", "LEFT", "SEMI", "ANTI", "ASOF", "ASOF LEFT", "EXISTS", "IN"])
        value, kind = self.value(right)
        if "ASOF" in how:
            kind = self.pick(["time", "time", "int"])
            sides = [self.of(left, kind), value := self.of(right, kind)]
            self.random.shuffle(sides)
            on.append(f" {self.pick(['<', '<=', '>=', '>'])} ".join(sides))
        else:
            on += [self.condition(self.pick([left, right, both]))] * self.chance(0.4)
        sql, condition = f"SELECT l.* FROM {step.name} l", " AND ".join(on)
        if how == "EXISTS":
            exists = f"EXISTS (SELECT 1 FROM {other.name} r WHERE {condition})"
            return f"{sql} WHERE {self.pick(['', 'NOT'])} {exists}", step.columns
        if how == "IN":
            keys = f"SELECT r.{self.key[0]} FROM {other.name} r WHERE {self.condition(right)}"
            return f"{sql} WHERE l.{self.key[0]} IN ({keys})", step.columns
        joined = f" {how} JOIN {other.name} r ON {condition}"
        if how in ("SEMI", "ANTI"):
            return sql + joined, step.columns
        where = f" WHERE {self.condition(left if 'ASOF' in how else both)}" * self.chance(0.3)
        name = self.fresh()
        sql = sql.replace("l.*", f"l.*, {value} AS {name}") + joined + where
        return sql, step.columns | {name: kind}

    def condition(self, step):
        operator, (value, kind) = self.pick(OPERATORS), self.value(step)
        time, other, text = self.of(step, "time"), self.of(step, "time"), self.of(step, "text")
        simple = self.pick(
            [
                f"{self.of(step, self.pick(['int', 'float']))} {operator} {self.pick([1, 2, 2.5])}",
                f"{self.of(step, 'int')} BETWEEN 1 AND {self.pick([3, 3, 3, SCALAR])}",
                f"{value} {operator} {self.of(step, kind)}",
                f"{value} IS {self.pick(['', 'NOT '])}NULL",
                f"{text} {self.pick([operator, 'LIKE', 'ILIKE'])} '{self.pick('abc')}'",
                f"{time} {operator} '2024-03-0{self.pick('23')}'",
                f"{time} - {other} {operator} {self.pick(INTERVALS)}",
                f"{time} {operator} {other} {self.pick('+-')} {self.pick(INTERVALS)}",
            ]
        )
        if self.chance(0.8):
            return simple
        return (
            f"({self.pick(['', 'NOT '])}{simple} {self.pick(['AND', 'OR'])} {self.condition(step)})"
        )

    def value(self, step):
        kinds = [kind for kind in step.columns.values() if kind not in ("key", "other")]
        kind = self.pick([*kinds, "int", "date"])
        column, time = self.of(step, kind), self.of(step, "time")
        if self.chance(0.7):
            return column, kind
        if self.chance(0.4):
            otherwise = self.pick(["", f" ELSE {self.of(step, kind)}"])
            return f"CASE WHEN {self.condition(step)} THEN {column}{otherwise} END", kind
        return self.pick(
            [
                (f"date_trunc('{self.pick(['hour', 'day', 'week'])}', {time})", "time"),
                (f"hour({time})", "int"),
                (f"{self.of(step, 'float')}::decimal(12, 2)", "float"),
                (f"upper({self.of(step, 'text')})", "text"),
                (f"({self.of(step, 'int')} % 3)", "int"),
                (f"coalesce({column}, {self.of(step, kind)})", kind),
            ]
        )

    def of(self, step, kind):
        if found := [name for name, own in step.columns.items() if own == kind]:
            return self.pick(found)
        if kind == "date":
            return f"{self.of(step, 'time')}::date"
        key = next(name for name, own in step.columns.items() if own == "key")
        number = f"length({key})" if self.key == ["s"] else key
        return {
            "int": number,
            "float": f"({number} / 2)::decimal(20, 1)",
            "text": f"{key}::text",
            "time": f"(TIMESTAMP '2024-03-01' + to_hours(7 * {number}::int))",
        }[kind]

    def partition(self, step):
        columns = [*self.key, *[self.value(step)[0]] * self.chance(0.3)]
        return ", ".join(self.random.sample(columns, len(columns)))

    def order(self, step):
        """An order in which only rows that are the same in all columns tie."""
        columns = self.random.sample(list(step.columns), len(step.columns))
        columns.sort(key=lambda name: name != "ts" or self.chance(0.3))
        plain = [f"{n}::text" if step.columns[n] == "other" else n for n in columns]
        return ", ".join(map(self.term, plain))

    def term(self, value):
        return value + self.pick(["", "", " DESC"]) + " NULLS FIRST" * self.chance(0.2)

    def rounded(self, call):
        return f"round({call} + 1e-7, 4)" if call.startswith("avg") else call

    def fresh(self):
        return f"c{next(self.numbers)}"
