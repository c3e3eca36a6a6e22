"""Making a plan, storing files by it, finding them by their attributes, and planning again."""

import json
from collections import Counter
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from helpers import files_in_catalog, files_on_disk, lose_catalog, oracle, unmount

import cohabit

pytestmark = pytest.mark.slow

COUNT = 72
VIDEOS = pa.table(
    {
        "name": [f"clips/v{n}.mp4" for n in range(COUNT)],
        "genre": [["jazz", "rock", None][n % 3] for n in range(COUNT)],
        "rating": [n // 3 % 2 for n in range(COUNT)],
        "year": [1960 + n // 6 % 6 * 10 + n % 5 for n in range(COUNT)],
        "taken": [date(2024, 1 + n // 36, 1 + n % 28) for n in range(COUNT)],
        "bytes": [100] * COUNT,
    }
)


@pytest.fixture
def planner(tmp_path):
    def plan(table=VIDEOS, **options):
        options = {"id": "name", "subspaces": ["genre,rating"], "nodes": 6} | options
        return cohabit.open(tmp_path / "none").plan(table, **options)

    return plan


@pytest.fixture
def videos(write, tmp_path):
    for name in VIDEOS["name"].to_pylist():
        write(f"videos/{name}", name.ljust(100))
    return tmp_path / "videos"


def distinct(plan, column, *by):
    """How many values of a column the files of each query have, at most."""
    sql = f'SELECT count(DISTINCT "{column}") FROM p GROUP BY {", ".join(by)}'
    return max(oracle(sql, p=plan.to_arrow())[0].to_pylist())


def test_a_null_is_a_value_and_each_query_has_one_locator(planner, tmp_path):
    plan = planner()
    assert plan.to_arrow().column_names[:3] == ["name", "group", "locator"]
    assert (plan.summary["groups"], plan.summary["cost"], plan.summary["nodes_per_query"]) == (
        6,
        0,
        1,
    )
    assert distinct(plan, "locator", "genre", "rating") == 1
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize(
    ("subspace", "groups"),
    [("year:10", 6), ("year:2.5", 12), ("taken:month", 2), (["genre", "taken:year"], 3)],
)
def test_bins(planner, subspace, groups):
    assert planner(subspaces=[subspace]).summary["groups"] == groups


def test_a_weight_decides_which_subspace_is_served(planner):
    for heavy, light in (("genre,rating", "year:10"), ("year:10", "genre,rating")):
        plan = planner(subspaces=[f"{heavy}@50", light])
        assert distinct(plan, "locator", heavy.replace(":", " // ")) == 1


def test_the_order_of_the_rows_does_not_matter(planner):
    options = {"subspaces": ["genre", "rating,taken:month", "year:10"]}
    first, second = (
        planner(t, **options).to_arrow().sort_by("name") for t in (VIDEOS, VIDEOS[::-1])
    )
    assert first == second


def test_a_cap_divides_only_the_groups_that_exceed_it(planner):
    plan = planner(subspaces="genre", size="bytes", locator_size=1000, nodes=2)
    held = Counter(plan.to_arrow()["locator"].to_pylist())
    assert max(held.values()) <= 10 and len(held) <= 9 and plan.summary["groups"] == 3
    plan = planner(subspaces="year", size="bytes", locator_size=700, nodes=2)
    assert max(Counter(plan.to_arrow()["locator"].to_pylist()).values()) <= 7
    assert distinct(plan, "locator", '"group"') == 1


@pytest.mark.parametrize("end", [";\n", "\n"])
def test_subspaces_from_a_log(planner, write, end):
    queries = [
        "SELECT * FROM v WHERE Genre = 'a;b' AND rating IN (1, 2)",
        "select name\n  from v x\n  where x.rating = ? and genre is null",
        "2024-03-01 LOG: SELECT 1 FROM v JOIN w ON true WHERE taken > '2024-01-05' AND year = w.y",
        "SELECT count(*) FROM v",
        "SELECT nonsense nonsense nonsense",
    ]
    plan = planner(subspaces=(), queries=write("log.sql", end.join(queries)))
    assert plan.summary["subspaces"] == ["genre,rating@2", "taken:week"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (pa.concat_tables([VIDEOS, VIDEOS[3:4]]), {}, "rows 4 and 73 .* 'clips/v3.mp4'"),
        (VIDEOS, {"id": "genre"}, "row 3 of the table of files has no 'genre'"),
        (VIDEOS[:0], {}, "has no rows"),
        (VIDEOS, {"id": "nam"}, "no column 'nam'"),
        (VIDEOS, {"subspaces": ["genre,ratin"]}, "did you mean 'rating'"),
        (VIDEOS, {"subspaces": ["genre:10"]}, "cannot be binned"),
        (VIDEOS, {"subspaces": ["genre@0"]}, "no positive number"),
        (VIDEOS, {"subspaces": []}, "--subspace"),
        (VIDEOS, {"size": "genre"}, "not all numbers"),
        (VIDEOS, {"locator_size": "1GB"}, "needs --size"),
        (VIDEOS, {"method": "best"}, "no method 'best'"),
    ],
)
def test_mistakes(planner, table, options, message):
    with pytest.raises(cohabit.CohabitError, match=message):
        planner(table, **options)


@pytest.mark.also_on_hdfs
def test_files_are_found_by_their_attributes(cluster, planner, videos, tmp_path):
    planner().write(tmp_path / "plan.csv")
    assert cluster.put(videos, plan=tmp_path / "plan.csv").files == COUNT
    lose_catalog(cluster)
    cluster.recover()
    where = "genre IS NULL AND taken < '2024-02-01'"
    expected = sorted(oracle(f"SELECT name FROM v WHERE {where}", v=VIDEOS)[0].to_pylist())
    listed = cluster.ls(where=where)
    assert [file["name"] for file in listed] == expected and listed[0]["attributes"]["year"] == 1971
    homes = [set(file["nodes"]) for file in listed]
    fewest = 1 if set.intersection(*homes) else 2
    assert len(cluster.get("clips", tmp_path / "out", where=where).nodes) == fewest
    assert sorted(f"clips/{path.name}" for path in (tmp_path / "out").iterdir()) == expected
    mapped = cluster.map_files(lambda paths: paths.names, where=where)
    assert sorted(name for names in mapped for name in names) == expected
    assert len(set(mapped.nodes)) == fewest and mapped.stats.local_share == 1
    cluster.rm(expected[0])
    assert len(cluster.ls(where=where)) == len(expected) - 1
    with pytest.raises(cohabit.UsageError, match="no column 'colour'"):
        cluster.ls(where="colour = 'red'")


@pytest.mark.embedded
def test_attributes_keep_their_values(store, planner, write):
    values = {
        "big": 2**63 - 1,
        "price": Decimal("12345678901234567890.10"),
        "share": 0.1,
        "at": datetime(2024, 3, 1, 1, 2, 3, 456789),
        "ok": True,
        "text": 'a\n"b',
        "group": "007",
    }
    table = pa.table({"name": [17]} | {name: [value] for name, value in values.items()})
    store.put(write("17.jpg", "x"), plan=planner(table, subspaces="group"))
    where = (
        "big = 9223372036854775807 AND price = 12345678901234567890.10 AND share = 0.1 AND ok"
        " AND \"at\" = '2024-03-01 01:02:03.456789' AND text = 'a\n\"b' AND group_2 = '007'"
    )
    assert [file["name"] for file in store.ls(where=where)] == ["17.jpg"]


@pytest.mark.embedded
def test_missing_and_unknown_files(store, planner, videos, write):
    (videos / "clips/v5.mp4").unlink()
    plan = planner()
    with pytest.raises(cohabit.InputError, match=r"missing: 1 file .* 'clips/v5\.mp4'"):
        store.put(videos, plan=plan)
    with pytest.raises(cohabit.InputError, match=r"no file with the 'name' 'other\.mp4'"):
        store.put(write("other.mp4", "x"), plan=plan)
    with pytest.raises(cohabit.InputError, match="is not a plan"):
        store.put(videos, plan=write("table.csv", "a,b\n1,2\n"))
    assert not store.path.exists()
    assert store.put(videos, plan=plan, partial=True).files == COUNT - 1
    write("videos/clips/v5.mp4", "x")
    assert store.put(videos, plan=plan).files == 1


@pytest.mark.embedded
def test_a_plan_written_by_hand(store, write):
    decomposed = write("in/cafe\u0301.txt", "x")
    with pytest.raises(cohabit.InputError, match="is not a plan"):
        store.put(decomposed, plan=write("bad.csv", "name,group,locator\ncaf\u00e9.txt,inf,a\n"))
    store.put(decomposed, plan=write("plan.csv", "Name,Group,LOCATOR\ncaf\u00e9.txt,0,a\n"))
    assert [file["locator"] for file in store.ls()] == ["a"]


@pytest.mark.embedded
@pytest.mark.parametrize("ending", ["csv", "jsonl"])
def test_a_plan_as_text_names_the_right_files(store, planner, write, tmp_path, ending):
    table = pa.table({"name": ["1.10", "old/1.10", "1.1"], "version": ["1.10", "1.1", "007"]})
    planner(table, subspaces="version").write(path := tmp_path / f"plan.{ending}")
    store.put(write("old/1.10", "x"), plan=path)
    store.put(write("1.1", "y"), plan=path)
    assert [file["attributes"]["version"] for file in store.ls()] == ["007", "1.1"]


@pytest.mark.embedded
def test_attributes_do_not_change_unnoticed(store, planner, videos, write, caplog):
    store.put(videos, plan=planner())
    with pytest.raises(cohabit.InputError, match="values in 'rating'"):
        store.put(write("n.mp4", "x"), attributes=write("n.csv", "name,genre,rating\nn.mp4,a,no\n"))
    other = pa.table({"name": ["n.mp4"], "rating": ["no"]})
    with pytest.raises(cohabit.UsageError, match="another plan called"):
        store.put(write("n.mp4", "x"), plan=planner(other, subspaces="rating"))
    store.put(write("n.mp4", "x"), plan=planner(other, subspaces="rating", name="other"))
    with pytest.raises(cohabit.UsageError, match="Cannot compare"):
        store.ls(where="rating > 1")
    store.put(videos, plan=planner())
    assert "kept the stored attributes" not in caplog.text
    store.put(videos, plan=planner(VIDEOS.drop_columns("year")))
    assert f"kept the stored attributes of {COUNT} files" in caplog.text
    store.put(write("n.mp4", "y"), replace=True)
    assert "dropped the attributes of 1 file" in caplog.text


@pytest.mark.embedded
def test_planning_again_keeps_to_the_cap(store, planner, videos):
    store.put(videos, plan=planner(subspaces="bytes", size="bytes", locator_size=1000))
    store.replan(budget="1GB")
    assert max(Counter(file["locator"] for file in store.ls()).values()) <= 10


@pytest.mark.parametrize("name", ["year, AD", "year: AD", "year@home"])
def test_a_columns_name_may_have_the_signs_of_a_subspace(store, planner, videos, name):
    table = VIDEOS.rename_columns({"year": name})
    subspaces = [f"genre,{name}:10@2", f"rating,{name}"]
    plan = planner(table, subspaces=subspaces)
    usual = planner(subspaces=["genre,year:10@2", "rating,year"])
    assert plan.to_arrow()["group"] == usual.to_arrow()["group"]
    store.put(videos, plan=plan)
    assert store.replan(budget="1GB")["subspaces"] == subspaces


def test_a_servers_log(planner, write):
    entry = "10:00 LOG:  statement: SELECT * FROM v\n\tWHERE genre = 'a'\n\tAND rating = 5\n"
    log = write("postgres.log", f"{entry}10:00 LOG:  duration: 0.3 ms\n" * 3)
    assert planner(subspaces=(), queries=log).summary["subspaces"] == ["genre,rating@3"]


def test_a_new_file_joins_the_one_that_is_most_like_it(cluster, planner, videos, write):
    cluster.put(videos, plan=planner(subspaces=["genre", "rating", "year:10"], name="videos"))
    before = {file["name"]: file for file in cluster.ls()}
    table = write("new.csv", "name,genre,rating,year\na,rock,1,1969\nb,jazz,0,2525\n")
    cluster.put([write("a", "a"), write("b", "b")], attributes=table)
    a, b, like_a, like_b = map(
        {f["name"]: f for f in cluster.ls()}.get, ["a", "b", "clips/v4.mp4", "clips/v0.mp4"]
    )
    for new, old in ((a, like_a), (b, like_b)):
        assert all(new[part] == old[part] for part in ("group", "locator", "nodes"))
    assert all(file in cluster.ls() for file in before.values())
    with pytest.raises(cohabit.UsageError, match="no column 'year'"):
        cluster.put(
            write("c", "c"), plan="videos", attributes=write("c.csv", "name,genre,rating\nc,a,1\n")
        )


def locators_for_each_decade(store):
    found = (store.ls(where=f"year // 10 = {decade}") for decade in range(196, 202))
    return sum(len({file["locator"] for file in files}) for files in found) / 6


def test_planning_again_keeps_to_its_budget(cluster, planner, videos):
    cluster.put(videos, plan=(plan := planner()))
    before = {file["name"]: file for file in cluster.ls()}
    dry = [
        cluster.replan(subspaces="year:10", budget=b, dry_run=True) for b in (0, 3000, 6000, "1GB")
    ]
    assert [each["locators_after"] for each in dry] == pytest.approx([6, 6 - 5 / 6, 6 - 10 / 6, 1])
    assert {file["name"]: file for file in cluster.ls()} == before
    report = cluster.replan(subspaces="year:10", budget=6000)
    added = (len(set(f["nodes"]) - set(before[f["name"]]["nodes"])) for f in cluster.ls())
    assert 100 * sum(added) == report["bytes"] <= 6000 and report == dry[2]
    assert locators_for_each_decade(cluster) == pytest.approx(report["locators_after"])
    assert cluster.replan(budget="1GB")["locators_after"] == locators_for_each_decade(cluster) == 1
    assert cluster.check()["problems"] == [] and files_on_disk(cluster) == files_in_catalog(cluster)
    assert cluster.put(videos, plan=plan).skipped_files == COUNT
    unmount(cluster, "n1")
    with pytest.raises(cohabit.StoreError, match="nothing was moved"):
        cluster.replan(subspaces="genre,rating", budget="1GB")


def test_the_commands(cli, write):
    write("files.csv", "name,genre\na.txt,jazz\nb.txt,rock\n")
    write("all/a.txt", "a"), write("all/b.txt", "b")
    planned = cli("plan", "files.csv", "--id", "name", "--subspace", "genre", "-o", "p.parquet")
    assert "the paper's method" in planned.stdout
    cli("put", "all", "--plan", "p.parquet")
    (file,) = json.loads(cli("ls", "--where", "genre = 'rock'", "--json").stdout)
    assert (file["name"], file["locator"]) == ("b.txt", "files-001")
    cli("get", "--where", "genre = 'jazz'", "out")
    assert [path.name for path in (cli.directory / "out").iterdir()] == ["a.txt"]
    assert "moved 0 files" in cli("replan", "--budget", "1MB").stdout
