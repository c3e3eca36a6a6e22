"""The definitions of the operators over events, read as plainly as possible, and random events."""

from collections import Counter, defaultdict
from datetime import UTC, date, datetime, timedelta
from itertools import permutations
from zoneinfo import ZoneInfo

import pyarrow as pa

START = datetime(2024, 3, 28)
MINUTE = timedelta(minutes=1)
SCHEMA = pa.schema(
    {
        "k": pa.string(),
        "ts": pa.timestamp("us"),
        "e": pa.string(),
        "page": pa.string(),
        "n": pa.int64(),
    }
)
CONDITIONS = {
    "e = 'a'": lambda row: row["e"] == "a",
    "e = 'b'": lambda row: row["e"] == "b",
    "e = 'c'": lambda row: row["e"] == "c",
    "e in ('a', 'b')": lambda row: row["e"] in ("a", "b"),
    "e is null or e = 'c'": lambda row: row["e"] in (None, "c"),
    "n % 3 = 0": lambda row: row["n"] % 3 == 0,
    "e <> 'a' and n % 2 = 0": lambda row: row["e"] not in ("a", None) and row["n"] % 2 == 0,
    "e = 'b' and page like '%1'": lambda row: row["e"] == "b" and row["page"] == "/1",
    None: lambda row: True,
}


def random_events(random, count, keys, instants, step=MINUTE, first=0):
    """With few `instants`, many of a key's events tie. `n` numbers them."""
    return [
        {
            "k": random.choice(keys),
            "ts": START + step * random.choice(instants),
            "e": random.choice(["a", "a", "b", "b", "c", "x", None]),
            "page": random.choice(["/1", "/1", "/2", "/3", None]),
            "n": first + n,
        }
        for n in range(count)
    ]


def load_in_batches(store, events, batches, table="events", **options):
    size = -(-len(events) // batches)
    for start in range(0, len(events), size):
        batch = pa.Table.from_pylist(events[start : start + size], SCHEMA)
        store.load(table, batch, key="k", time="ts", **options)


def histories(events):
    found = defaultdict(list)
    for row in sorted((row for row in events if row["k"] and row["ts"]), key=lambda r: r["ts"]):
        found[row["k"]].append(row)
    return found


def chains(history, steps, within, order, exclude):
    """All the longest ones, each as a tuple of events."""
    tests, longest = [CONDITIONS[step] for step in steps], []

    def is_chain(chain):
        times = [row["ts"] for row in chain]
        between = [row for row in history if min(times) < row["ts"] < max(times)]
        return (
            (order == "any" or times == sorted(times))
            and (within is None or max(times) - min(times) <= within)
            and not (exclude and any(map(CONDITIONS[exclude], between)))
            and (order != "strict" or all(row in chain for row in between))
        )

    for length in range(1, len(steps) + 1):
        candidates = permutations(history, length)
        meeting = (c for c in candidates if all(test(r) for test, r in zip(tests, c, strict=False)))
        longest = list(filter(is_chain, meeting)) or longest
    return longest


def local_date(time, zone):
    return time.replace(tzinfo=UTC).astimezone(ZoneInfo(zone)).date()


def period_start(day, period):
    return {"day": day, "week": day - timedelta(day.weekday()), "month": day.replace(day=1)}[period]


def next_period(start, period):
    return period_start(start + timedelta({"day": 1, "week": 7, "month": 31}[period]), period)


def retention(events, first, then, period, zone, value_of=None):
    """As rows: the value if there is one, cohort, period, keys, share and the cohort's size."""

    def start(row):
        return period_start(local_date(row["ts"], zone), period)

    cohorts, found = defaultdict(list), Counter()
    for history in histories(events).values():
        if entry := next(filter(CONDITIONS[first], history), None):
            value = (value_of(entry),) if value_of else ()
            cohorts[*value, start(entry)].append(set(map(start, filter(CONDITIONS[then], history))))
    starts = [start(row) for history in histories(events).values() for row in history]
    for cohort, members in cohorts.items():
        day, number = cohort[-1], 0
        while day <= max(starts, default=date.min):
            keys = sum(day in active for active in members)
            found[*cohort, number, keys, keys / len(members), len(members)] += 1
            day, number = next_period(day, period), number + 1
    return found


def sessions(history, gap, max_length=None, split_days=None, split_on=None, **when):
    starts, ends = (
        when.get(name) and CONDITIONS[when[name]] for name in ("start_when", "end_when")
    )
    found = []
    for row in history:
        so_far = found[-1] if found else None
        if (
            so_far is None
            or row["ts"] - so_far[-1]["ts"] > gap
            or (max_length and row["ts"] - so_far[0]["ts"] > max_length)
            or (
                split_days and len({local_date(r["ts"], split_days) for r in (so_far[-1], row)}) > 1
            )
            or (split_on and row[split_on] not in (None, so_far[0][split_on]))
            or (starts and starts(row))
            or (ends and ends(so_far[-1]))
        ):
            found.append([])
        found[-1].append(row)
    return found


def paths(events, column, gap, length, from_=None, to=None, fold_repeats=False):
    found = Counter()
    for history in histories(events).values():
        for session in sessions(history, gap):
            values = [row[column] for row in session if row[column] is not None]
            if fold_repeats:
                values = [v for at, v in enumerate(values) if not at or v != values[at - 1]]
            ends = [at + 1 for at, value in enumerate(values) if value == to]
            if to is None:
                start = 0 if from_ is None else [*values, from_].index(from_)
                stretches = [values[start : start + length]]
            else:
                stretches = [values[s:e] for e in ends for s in range(max(0, e - length), e)]
                if from_ is not None:
                    stretches = [each for each in stretches if len(each) > 1 and each[0] == from_]
            if stretches and stretches[0]:
                found[tuple(stretches[0])] += 1
    return found
