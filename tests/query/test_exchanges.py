"""SQL off the key moves rows from node to node, and only where a step needs that."""

from datetime import date, timedelta
from pathlib import Path

import pyarrow as pa
import pytest
from helpers import EXCHANGES, at, files_in_catalog, files_on_disk, oracle
from query_generator import difference

import cohabit

pytestmark = pytest.mark.slow

NUMBERS = range(3000)
PAGES = [f"/page/{number}" for number in range(20)]
DAYS = [date(2024, 3, day) for day in range(1, 8)]
TABLES = {
    "events": pa.table(
        {
            "k": [None if n % 97 == 0 else n % 101 for n in NUMBERS],
            "ts": [at("2024-03-01") + timedelta(minutes=3 * n) for n in NUMBERS],
            "page": [None if n % 50 == 0 else PAGES[n * n % 19] for n in NUMBERS],
            "x": [n * 7 % 11 for n in NUMBERS],
            "n": NUMBERS,
        }
    ),
    "users": pa.table({"k": range(90), "land": [k % 3 for k in range(90)]}),
    "pages": pa.table({"page": PAGES, "section": list("abcd" * 5)}),
    "calendar": pa.table({"day": DAYS, "is_holiday": [day.weekday() > 4 for day in DAYS]}),
    "orders": pa.table(
        {"id": NUMBERS, "event": [n * n % 2003 for n in NUMBERS], "price": [n % 9 for n in NUMBERS]}
    ),
    "sixteen": pa.table({"k": [n % 120 for n in range(2000)], "y": range(2000)}),
    "three": pa.table({"k": [n % 120 for n in range(2000)], "y": range(2000)}),
}
_TEXT = (Path(__file__).parent / "cases" / "exchanges.txt").read_text()
CASES = [each.strip().split("\n", 1) for each in _TEXT.split("\n\n") if not each.startswith("#")]


def filled(store):
    store.load("events", TABLES["events"], key="k", time="ts", buckets=8)
    store.load("users", TABLES["users"], colocate_with="events")
    for name, buckets in {
        "pages": 2,
        "calendar": 1,
        "orders": 8,
        "sixteen": 16,
        "three": 3,
    }.items():
        store.load(name, TABLES[name], key=TABLES[name].column_names[0], buckets=buckets)
    return store


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return filled(cohabit.open(tmp_path_factory.mktemp("exchanges")))


@pytest.fixture
def as_on_a_cluster(monkeypatch):
    for name, value in EXCHANGES["in files"].items():
        monkeypatch.setattr(name, value)


def exchanges(node):
    below = [kind for each in node["inputs"] for kind in exchanges(each)]
    return below + [node["kind"]] * (node["kind"] in ("shuffle", "broadcast", "gather"))


def check(store, sql, **options):
    result = store.sql(sql, **options)
    assert difference(result.to_arrow(), oracle(sql, is_native=True, **TABLES)) is None, sql
    return result


@pytest.mark.parametrize(("expected", "sql"), CASES, ids=[sql[-60:] for _, sql in CASES])
def test_each_shape_has_its_exchanges(shop, as_on_a_cluster, expected, sql):
    plan = check(shop, sql).explain()
    assert " ".join(exchanges(plan.tree)) == expected, str(plan)
    assert files_on_disk(shop) == files_in_catalog(shop)
