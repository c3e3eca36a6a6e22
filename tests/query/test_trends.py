"""Trends, attribution and breakdowns, against plain SQL in DuckDB and against brute force."""

from collections import Counter, defaultdict
from datetime import date, datetime, timedelta
from random import Random

import event_oracles as oracles
import pyarrow as pa
import pytest
from event_oracles import CONDITIONS, MINUTE, SCHEMA, histories, load_in_batches, random_events
from helpers import at, bag, oracle, rows

from cohabit import UsageError

ABC = ["e = 'a'", "e = 'b'", "e = 'c'"]
HOUR = 60 * MINUTE
KEYS = list(map(str, range(30)))
PAGES = pa.table({"page": ["/1", "/2"], "section": ["shop", "help"]})
USERS = pa.table({"k": KEYS[5:], "plan": [[None, "free", "paid"][n % 3] for n in range(25)]})
JOINED = "events left join pages using (page) left join users using (k)"
BREAKDOWNS = [
    [],
    ["page"],
    ["plan"],
    ["section"],
    ["n % 3 as third"],
    ["page", "users.plan"],
    ["upper(pages.section) || coalesce(plan, '') as mixed", "n % 2 = 0 as even"],
]


def load(store, seed, count=500, keys=KEYS):
    """Load events of which no two have the same time, over about seven weeks."""
    random = Random(seed)
    events = random_events(random, count, keys, [0])
    for row, minute in zip(events, random.sample(range(70_000), count), strict=True):
        row["ts"] += minute * MINUTE
    load_in_batches(store, events, 3, buckets=2)
    store.load("users", USERS, colocate_with="events")
    store.load("pages", PAGES, key="page", everywhere=True)
    return {"events": pa.Table.from_pylist(events, SCHEMA), "users": USERS, "pages": PAGES}


def values_of(by):
    return [f"{each.split(' as ')[0]} as v{number}" for number, each in enumerate(by)]


def funnel_in_sql(by, attribute, trend, zone, hours):
    """Follow every first step to its next b and c, and then choose among the tries."""
    own = [f"v{number}" for number in range(len(by))]
    period = f"date_trunc('{trend or 'day'}', ts at time zone 'UTC' at time zone '{zone}')::date"
    start, limit = ["start"] * bool(trend), f"ts <= first + interval {hours} hour"
    entry = ", ".join(["k", *start, *(own if attribute == "each" else ())])
    if attribute == "first":
        chosen = [f"first({v}) over (partition by {entry} order by first) as {v}" for v in own]
    groups = ", ".join([*own, *start, "step"])
    return f"""
        with starts as (
            select {", ".join(["k", "ts as first", f"{period} as start", *values_of(by)])}
            from {JOINED} where e = 'a'),
        seconds as (select *, (select min(ts) from events
            where k = starts.k and e = 'b' and ts > first and {limit}) as b from starts),
        tries as (select *, (select min(ts) from events
            where k = seconds.k and e = 'c' and ts > b and {limit}) as c from seconds),
        best as (
            select {", ".join([*(chosen if attribute == "first" else own), "start, first, b, c"])}
            from tries qualify 1 = row_number() over (partition by {entry}
                order by c is null, b is null, coalesce(c, b, first), first desc))
        select {groups}, count([first, b, c][step]),
            median(epoch_us([null, b, c][step]) - epoch_us(first))::bigint
        from best, range(1, 4) as steps(step) group by all"""


@pytest.mark.also_on_hdfs
@pytest.mark.parametrize("attribute", ["best", "first", "each"])
def test_funnels_against_sql(store, attribute):
    tables, random = load(store, len(attribute)), Random(attribute)
    for by in BREAKDOWNS[attribute != "best" :]:
        trend = random.choice([None, "day", "week", "month"]) if by else "week"
        zone, hours = (
            random.choice(["UTC", "Europe/Oslo", "Asia/Kolkata"]),
            random.choice([40, 900]),
        )
        options = {"by": by, "attribute": attribute, "trend": trend, "timezone": trend and zone}
        found = store.funnel("events", ABC, within=hours * HOUR, **options).to_arrow()
        order = [(name, "ascending") for name in found.column_names[: len(by) + bool(trend) + 1]]
        assert found == found.sort_by(order)
        medians = found["median_time"].cast(pa.int64())
        found = found.drop_columns(["label", "conversion", "median_time"])
        expected = oracle(funnel_in_sql(by, attribute, trend, zone, hours), **tables)
        assert rows(found.append_column("median", medians)) == rows(expected), options


def best_tries(history, steps, options, entry_of):
    """For each entry: the length and the span of its best try, from all permutations."""
    found = {}
    for length in range(1, len(steps) + 1):
        chains = [c for c in oracles.chains(history, steps[:length], **options) if len(c) == length]
        by_entry = defaultdict(list)
        for chain in chains:
            times = [row["ts"] for row in chain]
            by_entry[entry_of(chain[0])].append((max(times), max(times) - min(times)))
        found |= {entry: (length, min(spans)) for entry, spans in by_entry.items()}
    return found


@pytest.mark.embedded
@pytest.mark.parametrize("seed", range(3))
def test_every_order_with_ties_against_brute_force(store, seed):
    random, step = Random(seed), 10 * HOUR
    events = random_events(random, 240, list(map(str, range(40))), range(4 + 2 * seed), step)
    for row in events if seed else ():
        row["ts"] += MINUTE * random.randrange(100 * seed)
    load_in_batches(store, events, 3, buckets=2)
    for _ in range(9):
        steps = random.choices(
            list(CONDITIONS)[:-1], [3, 3, 3, 2, 1, 1, 1, 1], k=random.randint(1, 3)
        )
        options = {
            "within": random.choice([None, step, 3 * step]),
            "order": random.choice(["sequential", "sequential", "strict", "any"]),
            "exclude": random.choice([None, None, "n % 3 = 0"]),
        }
        divided = {"trend": "day", "by": "page", "attribute": "each"}
        result = store.funnel("events", steps, per_key=True, **divided, **options)
        found = {}
        for key, start, reached, *times, page in rows(result).elements():
            assert (key, start, page) not in found
            last = max(times[:reached])
            found[key, start, page] = reached, (last, last - min(times[:reached]))
        expected = {}
        for history in histories(events).values():
            expected |= best_tries(
                history, steps, options, lambda r: (r["k"], r["ts"].date(), r["page"])
            )
        assert found == expected, (steps, options)


@pytest.mark.embedded
def test_a_long_history_is_searched_in_parts(store):
    """Entries with hundreds of events each give what a funnel gives that only they can start."""
    random = Random(4)
    events = random_events(random, 1500, ["p", "q"], range(900))
    load_in_batches(store, events, 2)
    for order in ("sequential", "strict", "any"):
        later, options = (
            ["e = 'b'", "n % 97 = 0"],
            {"order": order, "within": "3m", "per_key": True},
        )
        each = store.funnel("events", ["e = 'a'", *later], by="n % 5", attribute="each", **options)
        alone = Counter()
        for value in range(5):
            own = store.funnel("events", [f"e = 'a' and n % 5 = {value}", *later], **options)
            alone.update((*row, value) for row in rows(own))
        assert rows(each) == alone


@pytest.mark.embedded
def test_a_hot_key_gives_what_it_would_in_memory(store, request, caplog):
    load(store, 7, 700, ["7"] * 30 + list("1289"))
    steps = [*ABC, "n % 40 = 3"]
    queries = [
        store.funnel("events", steps, within="3d", per_key=per_key, **options)
        for per_key in (False, True)
        for options in (
            {"trend": "week"},
            {"trend": "day", "by": "plan"},
            {"trend": "week", "by": "section", "attribute": "first"},
            {"by": ["page", "plan"], "attribute": "each"},
            {"by": "n", "attribute": "first"},
            {"by": "section"},
        )
    ]
    queries += [store.retention("events", by=["n % 2", "plan"], first="e = 'c'")]
    paths = "paths(events, column := 'e', gap := '4h', to := 'c', by := ['n', 'plan'], length := 3)"
    queries += [store.sql(f"select * replace (path::text as path) from {paths}")]
    expected, notices = list(map(rows, queries)), caplog.messages.copy()
    request.getfixturevalue("tiny_buffers")
    caplog.clear()
    assert list(map(rows, queries)) == expected and caplog.messages == notices


@pytest.mark.also_on_hdfs
def test_retention_and_paths_against_sql(store):
    tables = load(store, 3)
    for by in BREAKDOWNS[1:]:
        own = ", ".join(f"v{number}" for number in range(len(by)))
        events = f"(select k, ts, e, {', '.join(values_of(by))} from {JOINED})"
        expected = f"""
            with weeks as (select *, date_trunc('week', ts)::date as week from {events}),
            cohorts as (select distinct on (k) k, week as cohort, {own} from weeks order by ts)
            select {own}, cohort, (week - cohort) // 7, count(distinct k)
            from cohorts join (select k, week from weeks) using (k) group by all"""
        found = store.retention("events", period="week", by=by).to_arrow()
        found = found.filter(pa.compute.field("keys") > 0).drop_columns(["share", "cohort_keys"])
        assert rows(found) == rows(oracle(expected, **tables)), by
        expected = f"""
            with pauses as (select *, ts - lag(ts) over (partition by k order by ts) as pause
                from {events}),
            visits as (select *, count(*) filter (pause > interval 2 day)
                over (partition by k order by ts) as visit from pauses),
            paths as (select list(e order by ts)[:2] as path, min(ts) as ts
                from visits where e is not null group by k, visit),
            counts as (select {own}, path, count(*) as n
                from paths join visits using (ts) group by all)
            select {own}, row_number() over (partition by {own} order by n desc, path) as rank,
                path, n, n / sum(n) over (partition by {own})
            from counts qualify rank <= 4 order by all"""
        found = store.paths("events", "e", gap="2d", length=2, top=4, by=by).to_arrow()
        assert [c.to_pylist() for c in found] == [c.to_pylist() for c in oracle(expected, **tables)]


@pytest.mark.embedded
def test_the_paths_of_many_values_are_ranked_across_blocks(store, monkeypatch):
    load(store, 5, 900)
    expected = store.paths("events", "e", gap="1d", by="n % 11").to_arrow()
    assert 1 in expected["sessions"].to_pylist() and max(expected["sessions"].to_pylist()) > 1
    monkeypatch.setattr("cohabit.query.operators.paths.ranking.BLOCK_ROWS", 4)
    assert store.paths("events", "e", gap="1d", by="n % 11").to_arrow() == expected
    top = store.paths("events", "e", gap="1d", by="n % 11", top=9).to_arrow()
    assert top == expected.filter(pa.compute.field("rank") <= 9)


def load_tries(store):
    """One user fails from an advert and then buys from a search; another does only the first."""
    events = {
        "k": [1, 1, 1, 2],
        "ts": list(map(at, ["08:00", "12:00", "12:01", "09:00"])),
        "e": list("aaba"),
        "source": ["advert", "search", None, "advert"],
    }
    store.load("events", pa.table(events), key="k", time="ts")


@pytest.mark.parametrize(
    ("attribute", "counts"),
    [
        ("best", [("advert", 1), ("advert", 0), ("search", 1), ("search", 1)]),
        ("first", [("advert", 2), ("advert", 1)]),
        ("each", [("advert", 2), ("advert", 0), ("search", 1), ("search", 1)]),
    ],
)
def test_the_three_attributions(store, attribute, counts, caplog):
    load_tries(store)
    found = store.funnel("events", ABC[:2], within="1h", by="source", attribute=attribute)
    assert [(row["source"], row["keys"]) for row in found.to_arrow().to_pylist()] == counts
    assert ("1 key started under several values" in caplog.text) == (attribute == "best")


@pytest.mark.embedded
def test_a_trend_with_labels_from_the_command_and_from_sql(store, cli):
    load_tries(store)
    steps = ["--step", ABC[0], "--step", ABC[1], "--label", "saw", "--label", "bought"]
    out = cli("funnel", "events", *steps, "--trend", "day", "--timezone", "Pacific/Honolulu")
    assert out.stdout.splitlines() == [
        "start,step,label,keys,conversion,median_time",
        "2024-02-29,1,saw,2,1,",
        "2024-02-29,2,bought,1,0.5,14460000000us",
        "2024-03-01,1,saw,1,1,",
        "2024-03-01,2,bought,1,1,60000000us",
    ]
    options = "trend := 'month', by := ['source', 'k % 2'], attribute := 'each', label := ['x']"
    assert rows(store.sql(f"from funnel(events, steps := $$e = 'a'$$, {options})")) == bag(
        *(
            (source, odd, date(2024, 3, 1), 1, "x", 1, 1, None)
            for source, odd in [("advert", 0), ("advert", 1), ("search", 1)]
        )
    )
    cli("funnel", "events", *steps, "--trend", "week", "--by", "source", "-o", "trend.html")
    assert (cli.directory / "trend.html").read_text().count("<polyline") == 2


@pytest.mark.embedded
def test_a_day_that_the_clocks_return_to_counts_a_key_once(store):
    # At one minute past midnight, St. John's went back to 23:01.
    midnight = datetime(2009, 11, 1, 2, 30)
    times = [midnight + timedelta(seconds=n) for n in (-30, 30, 90, 4000)]
    store.load("events", pa.table({"k": [1] * 4, "ts": times}), key="k", time="ts")
    found = store.funnel("events", "true", trend="day", timezone="America/St_Johns")
    assert rows(found.to_arrow().select(["start", "keys"])) == bag(
        (date(2009, 10, 31), 1), (date(2009, 11, 1), 1)
    )


@pytest.mark.embedded
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "year"}, "--trend cannot be 'year'"),
        ({"timezone": "UTC"}, "--timezone goes with --trend"),
        ({"trend": "day", "timezone": "Mars"}, "there is no time zone 'Mars'"),
        ({"label": ["a"]}, "3 steps cannot have 1 label"),
        ({"attribute": "each"}, "--attribute goes with --by"),
        ({"attribute": "last", "by": "page"}, "--attribute cannot be 'last'"),
        ({"by": "upper(plen)"}, "no column 'plen'\nhint: did you mean 'plan'"),
        ({"by": "pages.sektion"}, "no column 'sektion'"),
        ({"by": "count(page)"}, "is not computed from the columns of one event"),
        ({"by": "n * random()"}, "is not computed from the columns of one event"),
        ({"by": "[page]"}, "has the type list"),
        ({"by": "days.name"}, "no column of the events can match the key of table 'days'"),
    ],
)
def test_mistakes_show_before_any_work(store, options, message):
    load(store, 1, 10)
    store.load("days", pa.table({"day": [date(2024, 1, 1)], "name": ["x"]}), key="day")
    with pytest.raises(UsageError, match=message):
        store.funnel("events", ABC, **options)


@pytest.mark.embedded
def test_a_breakdown_is_computed_only_for_first_steps(store):
    table = pa.table({"k": [1] * 40, "v": ["7", "none"] * 20, "ts": [at("10:00")] * 40})
    store.load("events", table, key="k", time="ts")
    found = store.funnel("events", "v = '7'", by="v::int as v", attribute="each").to_arrow()
    assert found["v"].to_pylist() == [7]
    with pytest.raises(UsageError, match="--by: Could not convert"):
        store.funnel("events", "true", by="v::int").to_arrow()


@pytest.mark.embedded
def test_floats_that_sql_takes_as_equal_are_one_value(store):
    values = [0.0, -0.0, float("nan"), -float("nan"), None]
    table = pa.table({"k": range(5), "v": values, "ts": [at("10:00")] * 5})
    store.load("events", table, key="k", time="ts")
    assert store.funnel("events", "true", by="v").to_arrow()["keys"].to_pylist() == [2, 2, 1]


@pytest.mark.embedded
def test_the_names_of_a_breakdown(store):
    table = pa.table({"k": [1], "My Page": ["/"], "ts": [at("10:00")]})
    store.load("events", table, key="k", time="ts")
    store.load(
        "buys", table.rename_columns({"k": "buyer"}), key="buyer", time="ts", colocate_with="events"
    )
    found = store.funnel(["events", "buys"], "true", by=['"my page"', "ts < now()", "buyer"])
    assert found.schema.names[:3] == ["My Page", "(ts < now())", "k"]


@pytest.mark.embedded
def test_the_axis_of_a_trend_of_one_step_has_whole_numbers(store):
    store.load("events", pa.table({"k": [1], "ts": [at("10:00")]}), key="k", time="ts")
    assert store.funnel("events", "true", trend="day")._repr_html_().count("<line") == 2
