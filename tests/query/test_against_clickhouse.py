"""Funnels, retention and paths beside ClickHouse's: where they agree, and where they do not."""

import subprocess
import sys
from datetime import timedelta
from random import Random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from event_oracles import SCHEMA, START, load_in_batches, random_events
from helpers import at, rows

pytestmark = [pytest.mark.slow, pytest.mark.embedded]

# In a process of its own, as it brings another Arrow and another allocator.
_QUERY = "import chdb, sys; sys.stdout.buffer.write(chdb.query(sys.argv[1], 'Arrow').bytes())"
_TIME = "toUInt64(toUnixTimestamp64Micro(ts))"


@pytest.fixture
def clickhouse(store, tmp_path):
    def load(events):
        load_in_batches(store, events, 3, buckets=3)
        pq.write_table(pa.Table.from_pylist(events, SCHEMA), tmp_path / "events.parquet")
        return query

    def query(sql):
        sql = sql.replace("FROM events", f"FROM file('{tmp_path / 'events.parquet'}')")
        done = subprocess.run([sys.executable, "-c", _QUERY, sql], capture_output=True)
        assert done.returncode == 0, done.stderr
        table = pa.ipc.open_file(done.stdout).read_all()
        return list(zip(*(column.to_pylist() for column in table.columns), strict=True))

    return load


def without_ties(random, count, minutes):
    events = random_events(random, count, list(map(str, range(300))), range(minutes))
    return list({(row["k"], row["ts"]): row for row in events}.values())


def level(steps, minutes, *modes):
    settings = ", ".join([str(minutes * 60 * 10**6), *map(repr, modes)])
    conditions = ", ".join(f"ifNull({step}, 0)" for step in steps)
    return f"windowFunnel({settings})(assumeNotNull({_TIME}), {conditions})"


def reached(store, steps, minutes, **options):
    result = store.funnel("events", steps, within=f"{minutes}m", per_key=True, **options)
    return {key: steps for key, steps, *_ in rows(result)}


@pytest.mark.parametrize("has_ties", [False, True])
def test_funnels(store, clickhouse, has_ties):
    random = Random(has_ties)
    keys = list(map(str, range(300)))
    events = (
        random_events(random, 3000, keys, range(12)) if has_ties else without_ties(random, 4000, 60)
    )
    query = clickhouse(events)
    funnels = [
        ([f"e = '{kind}'" for kind in random.sample("abcx", random.randint(2, 4))], minutes)
        for minutes in (1, 2, 3, 5, 8, 13, 21, 60)
    ]
    theirs = query(
        f"SELECT k, {', '.join(level(*each) for each in funnels)} FROM events GROUP BY k"
    )
    for number, (steps, minutes) in enumerate(funnels, 1):
        assert reached(store, steps, minutes) == {r[0]: r[number] for r in theirs if r[number]}


def test_retention(store, clickhouse):
    query = clickhouse(without_ties(Random(1), 1500, 6 * 1440))
    zone, days = "Europe/Oslo", [START.date() + timedelta(n) for n in range(6)]
    day, cohorts = f"toDate(ts, '{zone}')", []
    for number, first in enumerate(days):
        later = [f"{day} = '{each}' AND ifNull(e = 'b', 0)" for each in days[number:]]
        each_key = f"SELECT retention({day} = '{first}', {', '.join(later)}) AS r FROM events"
        cohorts.append(
            f"SELECT {number}, sumForEach(r) FROM ({each_key} GROUP BY k"
            f" HAVING min({day}) = '{first}')"
        )
    theirs = {
        (days[number], period): (keys, counts[0])
        for number, counts in query(" UNION ALL ".join(cohorts))
        for period, keys in enumerate(counts[1:])
    }
    result = store.retention("events", then="e = 'b'", timezone=zone)
    ours = {(cohort, period): (keys, size) for cohort, period, keys, _, size in rows(result)}
    assert len(theirs) > 15 and theirs.items() <= ours.items()


def test_paths_of_many_values(store, clickhouse):
    events = without_ties(Random(2), 9000, 900)
    for row in events:
        row["page"] = f"/{row['n'] % 700 if row['n'] % 2 else 0}"
    theirs = clickhouse(events)(
        f"""SELECT arraySlice(arrayCompact(visit), 1, 3) AS path, count() FROM (
            SELECT arraySort(groupArray((assumeNotNull({_TIME}), page))) AS r,
                arraySplit((_, pause) -> pause > 1800000000, r.2, arrayDifference(r.1)) AS visits
            FROM events GROUP BY k) ARRAY JOIN visits AS visit GROUP BY path ORDER BY 2 DESC, 1"""
    )
    ours = store.paths("events", "page", length=3, fold_repeats=True).to_arrow().to_pydict()
    assert list(zip(ours["path"], ours["sessions"], strict=True)) == theirs


def test_the_differences_that_the_manual_names(store, clickhouse):
    listed = {"twice": "a 10:00", "tie": "a 10:00, b 10:00"}
    listed["between"] = "a 10:01, c 10:02, a 10:03, b 10:04"
    listed["repeats"] = "a 10:01, a 10:02, b 10:03, b 10:04, c 10:05, c 10:06"
    query = clickhouse(
        [
            {"k": key, "e": kind, "ts": at(time)}
            for key, events in listed.items()
            for kind, time in map(str.split, events.split(", "))
        ]
    )
    aa, ab = ["e = 'a'"] * 2, ["e = 'a'", "e = 'b'"]
    levels = [level(aa, 9), level(ab, 9, "strict_increase"), level(ab, 9, "strict_order")]
    levels.append(level(abc := [*ab, "e = 'c'"], 9, "strict_order"))
    theirs = {k: r for k, *r in query(f"SELECT k, {', '.join(levels)} FROM events GROUP BY k")}
    assert (theirs["twice"][0], reached(store, aa, 9)["twice"]) == (2, 1)
    assert (theirs["tie"][1], reached(store, ab, 9)["tie"]) == (1, 2)
    assert (theirs["between"][2], reached(store, ab, 9, order="strict")["between"]) == (1, 2)
    assert (theirs["repeats"][3], reached(store, abc, 9, order="strict")["repeats"]) == (3, 2)
