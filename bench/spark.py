"""One Spark join on plain files, on Spark's own bucketed tables, and on Cohabit's."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import cohabit
from bench.hadoop import MASTER, NAME_NODE, hadoop
from bench.hosts import DRIVER, WORKERS, Network, address_of
from bench.workload import Workload

_BUCKETS = 12
_RATES = ("100mbit", "1gbit")
_REPEATS = 3
_ON_HDFS = {
    "spark.executor.memory": "1500m",
    "spark.sql.warehouse.dir": f"{NAME_NODE}/spark",
    # As in CoHadoop's experiment, the accounts stand for a table that fits no executor.
    "spark.sql.autoBroadcastJoinThreshold": -1,
}
_JOIN = """
    SELECT region, count(*), round(sum(amount)), count(page), max(ts)
    FROM {0}_events JOIN {0}_accounts USING (account_id) GROUP BY region"""


def spark(workload: Workload) -> None:
    if sys.platform != "linux" or os.geteuid() != 0:
        print("\nspark: left out, as network namespaces need root on Linux")
        return
    directory = workload.generate().directory / "spark"
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir()
    with hadoop(directory) as (network, environment):
        arguments = [network.name, workload.root, workload.scale]
        command = [*network.inside(DRIVER), sys.executable, "-m", "bench.spark", *arguments]
        subprocess.run(list(map(str, command)), env=environment, check=True)
    shutil.rmtree(directory)


def _on_the_driver(network: Network, workload: Workload) -> None:
    directory = workload.directory / "spark"
    session = session_of(len(WORKERS), _ON_HDFS)
    print(f"\nSpark on HDFS: {len(WORKERS)} DataNodes with an executor each, r = 3")
    _load(session, workload, directory)
    print(f"  {'':18} {'time':>8} node-local tasks  read locally   network")
    answers = {_answer(session, kind) for kind in ("plain", "bucketed", "cohabit")}
    if len(answers) != 1:
        raise SystemExit(f"the rows differ: {answers}")
    for rate in _RATES:
        network.shape(rate)
        for kind in ("plain", "bucketed", "cohabit"):
            sent, read, seconds = network.bytes_sent(), _bytes_read(), []
            session.sparkContext.setJobGroup(f"{rate} {kind}", "")
            for _ in range(_REPEATS):
                started = time.perf_counter()
                _answer(session, kind)
                seconds.append(time.perf_counter() - started)
            sent, read = network.bytes_sent() - sent, _bytes_read() - read
            print(
                f"  {rate:8} {kind:9} {statistics.median(seconds):6.1f} s"
                f" {_local_tasks(session, f'{rate} {kind}'):16.0%}"
                f" {1 - read['RemoteBytesRead'] / read['BytesRead']:13.1%}"
                f" {sent / _REPEATS / 1e6:6,.1f} MB"
            )
    print("  target: 95% read locally, and faster than both")
    session.stop()


def session_of(workers: int, settings: dict[str, object]):
    """Start a session with an executor on each worker, and wait for all of them."""
    from pyspark.sql import SparkSession

    shared = {
        "spark.driver.host": address_of(DRIVER),
        "spark.executor.extraJavaOptions": "-XX:+UseSerialGC",
        "spark.scheduler.minRegisteredResourcesRatio": 1,
        "spark.cores.max": workers,
        "spark.sql.shuffle.partitions": 2 * workers,
        "spark.sql.join.preferSortMergeJoin": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
    }
    return SparkSession.builder.master(MASTER).config(map=shared | settings).getOrCreate()


def declare(session, folder: Path, files: list[str], key: str | None) -> None:
    """Make a table with the folder's name, bucketed and sorted by the key if it has one.

    The folder is written by the first session that needs it.
    """
    frame = session.read.parquet(*(f"file:{file}" for file in files))
    buckets = int(session.conf.get("spark.sql.shuffle.partitions"))
    # Spark broadcasts a table below its threshold of 10 MB, and buckets would only add tasks.
    if not key or sum(map(os.path.getsize, files)) < 10 << 20:
        frame.createTempView(folder.name)
    elif (folder / "_SUCCESS").exists():
        session.sql(
            f"CREATE TABLE {folder.name} ({frame.schema.toDDL()}) USING parquet CLUSTERED BY"
            f" ({key}) SORTED BY ({key}) INTO {buckets} BUCKETS LOCATION 'file:{folder}'"
        )
    else:
        writer = frame.repartition(buckets, key).write.bucketBy(buckets, key).sortBy(key)
        writer.saveAsTable(folder.name, mode="overwrite", path=f"file:{folder}")


def _load(session, workload: Workload, directory: Path) -> None:
    """Plain and bucketed tables are written by the executors, as Spark's users would."""
    (directory / "hdfs.toml").write_text(f'storage = "{NAME_NODE}/cohabit"')
    store, seconds = (
        cohabit.open(directory / "store").init(config=directory / "hdfs.toml"),
        Counter(),
    )
    for name, paths in (("events", workload.batches), ("accounts", [workload.accounts])):
        for path in paths:
            frame = session.read.parquet(f"file:{path}")
            bucketed = frame.repartition(_BUCKETS, "account_id").write.bucketBy(
                _BUCKETS, "account_id"
            )
            for kind, writer in (
                ("plain", frame.write),
                ("bucketed", bucketed.sortBy("account_id")),
            ):
                started = time.perf_counter()
                writer.mode("append").saveAsTable(f"{kind}_{name}")
                seconds[kind] += time.perf_counter() - started
            options = {"time": "ts"} if name == "events" else {"colocate_with": "cohabit_events"}
            report = store.load(
                f"cohabit_{name}", path, key="account_id", buckets=_BUCKETS, **options
            )
            seconds["cohabit"] += report.seconds
        session.sql(store.spark_ddl(f"cohabit_{name}"))
    print("  loads, unshaped:", ", ".join(f"{kind} {each:.0f} s" for kind, each in seconds.items()))


def _answer(session, kind: str) -> frozenset:
    sql = _JOIN.format(kind).replace("SELECT", f"SELECT /*+ SHUFFLE_HASH({kind}_accounts) */")
    return frozenset(map(tuple, session.sql(sql).collect()))


def _bytes_read() -> Counter:
    """By the DataNodes' own counters, which reach their pages every ten seconds."""
    time.sleep(11)
    total: Counter = Counter()
    for host in WORKERS:
        query = "jmx?qry=Hadoop:service=DataNode,name=DataNodeActivity*"
        (counters,) = _fetched(f"http://{address_of(host)}:9864/{query}")["beans"]
        total.update({name: counters[name] for name in ("BytesRead", "RemoteBytesRead")})
    return total


def _local_tasks(session, group: str) -> float:
    """Of the tasks that read files."""
    context = session.sparkContext
    api = f"{context.uiWebUrl}/api/v1/applications/{context.applicationId}"
    jobs = [job for job in _fetched(f"{api}/jobs") if job.get("jobGroup") == group]
    ids = {stage for job in jobs for stage in job["stageIds"]}
    stages = [
        s for s in _fetched(f"{api}/stages?details=true") if s["stageId"] in ids and s["inputBytes"]
    ]
    return statistics.mean(
        t["taskLocality"] == "NODE_LOCAL" for s in stages for t in s["tasks"].values()
    )


def _fetched(url: str):
    with build_opener(ProxyHandler({})).open(url) as answer:
        return json.load(answer)


if __name__ == "__main__":
    _on_the_driver(Network(sys.argv[1]), Workload(Path(sys.argv[2]), float(sys.argv[3])))
