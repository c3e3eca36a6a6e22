"""HDFS and a Spark cluster, on the hosts of `bench.hosts`."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from bench.hosts import DRIVER, WORKERS, Network, address_of, wired

NAME_NODE = f"hdfs://{address_of(DRIVER)}:8020"
MASTER = f"spark://{address_of(DRIVER)}:7077"

_ROOT = Path(__file__).parent.parent
_SERVER = "org.apache.hadoop.hdfs.server"
_DEPLOY = "org.apache.spark.deploy"
_SMALL_JAVA = ["java", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]


@contextmanager
def hadoop(directory: Path) -> Iterator[tuple[Network, dict[str, str]]]:
    """Gives the environment for a client on the driver's host."""
    jars = _ROOT / "hdfs-policy" / "target" / "classpath.txt"
    if not jars.exists():
        raise SystemExit("`make test-hdfs` fetches Hadoop's jars")
    with ExitStack() as stack:
        network = stack.enter_context(wired())
        start = partial(_start, stack, network, directory)

        def java(host: str) -> list[str]:
            return [*_SMALL_JAVA, "-cp", f"{_site(directory, host)}:{jars.read_text()}"]

        name_node = [*java(DRIVER), f"{_SERVER}.namenode.NameNode"]
        start(DRIVER, "format", *name_node, "-format", "-nonInteractive").wait()
        start(DRIVER, "namenode", *name_node)
        for host in WORKERS:
            start(host, "datanode", *java(host), f"{_SERVER}.datanode.DataNode")
        _start_spark(stack, network, directory)
        _wait_for(directory / f"{DRIVER}-namenode.log", "Adding a new node", len(WORKERS))
        yield network, _environment(directory, DRIVER)


@contextmanager
def spark_alone(directory: Path, workers: int) -> Iterator[tuple[Network, dict[str, str]]]:
    """Start Spark without HDFS, and give the environment for a client on the driver's host."""
    with ExitStack() as stack:
        network = stack.enter_context(wired(workers))
        _start_spark(stack, network, directory)
        yield network, _environment(directory, DRIVER)


def _start_spark(stack: ExitStack, network: Network, directory: Path) -> None:
    start, (_, *workers) = partial(_start, stack, network, directory), network.hosts
    spark = Path(find_spec("pyspark").origin).parent / "bin" / "spark-class"
    start(DRIVER, "master", spark, f"{_DEPLOY}.master.Master", "--host", address_of(DRIVER))
    for host in workers:
        own = ["--host", address_of(host), "--work-dir", directory / host / "work"]
        size = ["--cores", 1, "--memory", "4g"]
        start(host, "worker", spark, f"{_DEPLOY}.worker.Worker", MASTER, *size, *own)
    _wait_for(directory / f"{DRIVER}-master.log", "Registering worker", len(workers))


def _start(
    stack: ExitStack, network: Network, directory: Path, host: str, name: str, *command: object
) -> subprocess.Popen:
    with (directory / f"{host}-{name}.log").open("wb") as log:
        process = subprocess.Popen(
            [*network.inside(host), *map(str, command)],
            env=_environment(directory, host),
            stdout=log,
            stderr=log,
        )
    stack.callback(process.wait)
    stack.callback(network.power_off, host)
    return process


def _environment(directory: Path, host: str) -> dict[str, str]:
    return os.environ | {
        "HADOOP_CONF_DIR": str(directory / host),
        "SPARK_LOCAL_IP": address_of(host),
        "SPARK_LOCAL_HOSTNAME": address_of(host),
        "SPARK_LOCAL_DIRS": str(directory / host / "scratch"),
        "SPARK_HOME": str(Path(find_spec("pyspark").origin).parent),
        "SPARK_DAEMON_MEMORY": "256m",
        "SPARK_DAEMON_JAVA_OPTS": "-XX:+UseSerialGC -XX:TieredStopAtLevel=1",
        "PYSPARK_PYTHON": sys.executable,
        "PYTHONPATH": os.pathsep.join(filter(None, [str(_ROOT), os.environ.get("PYTHONPATH")])),
        "PYTHONUNBUFFERED": "1",
    }


def _site(directory: Path, host: str) -> Path:
    own = directory / host
    own.mkdir(parents=True, exist_ok=True)
    settings = {
        "fs.defaultFS": NAME_NODE,
        "hadoop.tmp.dir": own / "disk",
        "dfs.datanode.hostname": address_of(host),
        "dfs.namenode.datanode.registration.ip-hostname-check": "false",
    }
    properties = (
        f"<property><name>{n}</name><value>{v}</value></property>" for n, v in settings.items()
    )
    (own / "core-site.xml").write_text(f"<configuration>{''.join(properties)}</configuration>")
    (own / "hdfs-site.xml").write_text((own / "core-site.xml").read_text())
    (own / "log4j.properties").write_text(
        "log4j.rootLogger=INFO,out\nlog4j.appender.out=org.apache.log4j.ConsoleAppender\n"
        "log4j.appender.out.layout=org.apache.log4j.SimpleLayout\n"
    )
    return own


def _wait_for(log: Path, sign: str, times: int) -> None:
    deadline = time.monotonic() + 300
    while log.read_text().count(sign) < times:
        if time.monotonic() > deadline:
            raise SystemExit(log.read_text()[-3000:])
        time.sleep(1)
