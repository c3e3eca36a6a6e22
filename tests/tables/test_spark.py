"""Real Spark reads our tables as bucketed ones, and we adopt its."""

import os
from datetime import timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hdfs_cluster import BLOCK_BYTES
from helpers import at, bag, hdfs, is_colocated, oracle, rows

import cohabit
from cohabit.storage.hdfs.java import hadoop

pytestmark = [pytest.mark.java, pytest.mark.slow, pytest.mark.xdist_group("hdfs")]

NUMBERS = np.random.default_rng(0).integers(0, 40, 300).tolist()
EVENTS = pa.table(
    {
        "n": [None if n == 3 else n - 9 for n in NUMBERS],
        "s": [f"é{n}" * (n % 4) for n in NUMBERS],
        "ts": [at("10:00") + timedelta(minutes=30 * (i * 7 % 11)) for i in range(300)],
        "v": range(300),
    }
)


@pytest.fixture(scope="module")
def spark(java, tmp_path_factory):
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.ui.enabled": "false",
        "spark.sql.autoBroadcastJoinThreshold": -1,
        "spark.sql.adaptive.enabled": "false",
        "spark.sql.shuffle.partitions": 2,
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.warehouse.dir": tmp_path_factory.mktemp("warehouse"),
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
    }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    yield session
    session.stop()


def declare(spark, store, *tables):
    for table in tables:
        spark.sql(f"DROP TABLE IF EXISTS {table}")
        spark.sql(store.spark_ddl(table))


def unshuffled(spark, sql):
    result = spark.sql(sql)
    assert "Exchange" not in result._jdf.queryExecution().executedPlan().toString()
    return bag(*map(tuple, result.collect()))


@pytest.mark.embedded
@pytest.mark.parametrize("key", ["n", "s", "s,n"])
def test_joins_groups_and_sessions(spark, store, key):
    for part in (EVENTS[:200], EVENTS[200:]):
        store.load("e", part, key=key, time="ts", buckets=6)
    store.load(
        "u", oracle(f"SELECT {key}, min(v) AS w FROM e GROUP BY ALL", e=EVENTS), colocate_with="e"
    )
    declare(spark, store, "e", "u")
    for sql in (
        f"SELECT v, w FROM e JOIN u USING ({key})",
        f"SELECT {key}, count(*) FROM e GROUP BY {key}",
    ):
        assert unshuffled(spark, sql) == rows(store.sql(sql))
    # Spark itself reads only the bucket that its own hash gives.
    one = "SELECT v FROM e WHERE n = 4 AND s = 'é13'"
    assert unshuffled(spark, one) == rows(store.sql(one)) != bag()
    sessions = f"""
        SELECT {key}, min(ts), max(ts), count(*) FROM e WHERE {key[-1]} IS NOT NULL
        GROUP BY {key}, session_window(ts, '30 minutes')"""
    ours = store.sessionize("e").to_arrow().drop_columns("session_number")
    assert unshuffled(spark, sessions) == rows(ours)


def check_directory_shows_live_files(spark, store):
    def agree():
        declare(spark, store, "e")
        assert unshuffled(spark, "SELECT v FROM e") == rows(store.sql("SELECT v FROM e"))

    for part in (EVENTS[:200], EVENTS[200:]):
        store.load("e", part, key="n", buckets=4)
    earlier = store.sql("SELECT v FROM e")
    for change in (
        store.compact,
        lambda: store.delete("e", "v % 2 = 0"),
        lambda: store.alter("e", drop="s", rename={"n": "id"}, types={"v": "text"}),
        lambda: store.alter("e", rename={"id": "n"}),
        lambda: store.load("e", EVENTS[:9], replace=True),
        lambda: store.rebucket("e", buckets=3),
    ):
        change()
        agree()
    assert rows(earlier) == rows(EVENTS.select(["v"]))


@pytest.mark.embedded
def test_a_directory_shows_the_live_files(spark, store):
    check_directory_shows_live_files(spark, store)


@pytest.mark.on_hdfs
def test_a_directory_on_hdfs_shows_the_live_files(spark, store):
    check_directory_shows_live_files(spark, store)
    assert unshuffled(spark, "SELECT n, count(*) FROM e GROUP BY n")


@pytest.mark.embedded
def test_types(spark, store, caplog):
    values = {
        "k": [1],
        "a `b`": [Decimal("1.50")],
        "small": pa.array([200], pa.uint8()),
        "day": [at("10:00").date()],
        "nested": [[{"x": 1.5, "y": b"z"}]],
        "clock": [at("10:00").time()],
    }
    store.load("t", pa.table(values), key="k")
    declare(spark, store, "t")
    expected = pa.table(values).drop_columns("clock").to_pylist()
    assert [row.asDict(True) for row in spark.table("t").collect()] == expected
    assert "'clock'" in caplog.text


def write_bucketed(spark, url, name, key="n"):
    frame = spark.createDataFrame(EVENTS).repartition(2)
    spark.sql(f"DROP TABLE IF EXISTS {name}")
    frame.write.bucketBy(4, key).option("path", f"{url}/{name}").saveAsTable(name)
    return f"{url}/{name}"


@pytest.mark.on_hdfs
def test_adopting_sparks_tables(spark, store, hdfs_cluster):
    url = hdfs_cluster.url + hdfs_cluster.new_directory()
    first, second = (write_bucketed(spark, url, name) for name in "ab")
    assert store.adopt(first, key="n", time="ts")["tables"] == ["a"]
    report = store.adopt(second, colocate_with="a")
    assert (report["tables"], report["files"], report["locators"]) == (["b"], 8, 4)
    assert report["colocated"] < 1 or not is_colocated(store)
    assert store.check()["state"] == "degraded" and store.repair()["state"] == "healthy"
    assert is_colocated(store)
    sql = "SELECT a.v, b.v FROM a JOIN b USING (n)"
    joined = store.join("a", "b", columns="a.v,b.v")
    assert rows(joined) == rows(store.sql(sql)) == rows(oracle(sql, a=EVENTS, b=EVENTS))
    assert joined.stats.local_share == 1 and unshuffled(spark, sql) == rows(joined)
    store.load("ours", EVENTS, time="ts", colocate_with="a")
    assert rows(store.sessionize("a")) == rows(store.sessionize("ours"))
    for change in (lambda: store.delete("a", "true"), lambda: store.load("a", EVENTS)):
        with pytest.raises(cohabit.UsageError, match="only Spark writes"):
            change()
    assert store.adopt(second, replace=True)["colocated"] == 1
    store.drop("a", "b")
    del joined
    store.vacuum(force=True)
    assert spark.table("a").count() == spark.table("b").count() == 300


@pytest.mark.on_hdfs
def test_adopting_plain_files(store, hdfs_cluster):
    files, directory = hdfs(hdfs_cluster.url), hdfs_cluster.new_directory()
    for number in range(5):
        files.write(
            f"{directory}/logs/{number}.txt", [memoryview(b"%d" % number)], [], 3, sync=False
        )
    assert store.adopt(f"{directory}/logs", locator="x")["files"] == 5
    assert store.repair()["state"] == "healthy" and is_colocated(store)
    assert store.map_files(lambda paths: [p.read_text() for p in paths]) == [list("01234")]
    for path, message in (
        (f"{directory}/logs", "adopted already"),
        ("/", "absolute|overlaps"),
        ("/none", "no files"),
    ):
        with pytest.raises(cohabit.CohabitError, match=message):
            store.adopt(path)
    files.delete(f"{directory}/logs/4.txt")
    assert store.adopt(f"{directory}/logs", replace=True)["files"] == len(store.ls()) == 4
    store.rm("logs", recursive=True)
    store.vacuum()
    assert len(list(files.files_below(directory))) == 4


@pytest.mark.on_hdfs
def test_repair_harms_no_adopted_file(store, hdfs_cluster):
    files, directory = hdfs(hdfs_cluster.url), hdfs_cluster.new_directory()
    paths = {name: hadoop("fs.Path")(f"{directory}/{name}") for name in ("open", "private")}
    for path in paths.values():
        files.write(str(path), [memoryview(b"old")], [], 2, sync=False)
    entries = hadoop("fs.permission.AclEntry").parseAclSpec("user:bob:rwx,mask::---", True)
    files._fs.modifyAclEntries(paths["private"], entries)
    store.adopt(directory, locator="x")

    def settings(path):
        status = files._fs.getFileStatus(path)
        return (
            str(files._fs.getAclStatus(path)),
            str(status.getPermission()),
            status.getModificationTime(),
        )

    def replication():
        return [files._fs.getFileStatus(path).getReplication() for path in paths.values()]

    before = settings(paths["private"])
    files._fs.setQuota(hadoop("fs.Path")(directory), 100, 2 * BLOCK_BYTES)
    assert store.repair()["state"] == "degraded" and replication() == [2, 2]
    files._fs.setQuota(hadoop("fs.Path")(directory), 100, 10**12)
    with files._fs.append(paths["open"]) as stream:
        stream.write(b" new")
        stream.hsync()
        store.repair()
    assert files.read(str(paths["open"])) == b"old new" and replication() == [2, 3]
    assert settings(paths["private"]) == before


@pytest.mark.on_hdfs
def test_the_policy_colocates_what_spark_writes(spark, store, hdfs_cluster):
    url = hdfs_cluster.url + hdfs_cluster.new_directory("/policy")
    assert (
        store.adopt([write_bucketed(spark, url, name, "s") for name in "cd"], key="s")["files"] > 8
    )
    assert is_colocated(store) and store.check()["problems"] == []
