import inspect
import os
import shutil
import signal
from contextlib import closing
from pathlib import Path

import pytest
from hdfs_cluster import CLASSPATH, HdfsCluster
from helpers import TINY_BUFFERS, Command
from ray_cluster import RayCluster
from s3_server import S3Server, find_weed

import cohabit
from cohabit.common import compiled

RAY_NODES = [f"n{number}" for number in range(1, 8)]


def pytest_configure():
    # A shell's background job ignores Ctrl-C, and would pass that on to the commands under test.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Which test is the first to need a kernel must not decide what it prints.
    compiled.has_told.set()


def pytest_generate_tests(metafunc):
    """The behaviour suite: a test of a store runs on both engines.

    Not one that patches this process, which the nodes would not see, or starts many commands.
    """
    if "engine" not in metafunc.fixturenames:
        return
    marks = {mark.name for mark in metafunc.definition.iter_markers()}
    arguments = set(inspect.signature(metafunc.function).parameters)
    on_ray = pytest.param("ray", marks=[pytest.mark.slow, pytest.mark.xdist_group("ray")])
    java = [pytest.mark.slow, pytest.mark.java]
    on_hdfs = pytest.param("hdfs", marks=[*java, pytest.mark.xdist_group("hdfs")])
    on_both = pytest.param("hdfs-ray", marks=[*java, pytest.mark.xdist_group("ray")])
    if "on_ray" in marks:
        engines = [on_ray]
    elif "on_hdfs" in marks:
        engines = [] if "also_on_hdfs" in marks else [on_hdfs]
    elif "cli" in arguments:
        engines = [pytest.param("local", marks=pytest.mark.slow)]
    elif "embedded" in marks or arguments & {"monkeypatch", "tiny_buffers"}:
        engines = ["local"]
    else:
        engines = ["local", on_ray]
    engines += [on_hdfs, on_both] * ("also_on_hdfs" in marks)
    metafunc.parametrize("engine", engines, indirect=True)


@pytest.fixture(scope="session")
def ray_cluster():
    cluster = RayCluster()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in cluster.environment.items():
            patch.setenv(name, value)
        try:
            patch.setenv("RAY_ADDRESS", cluster.start_head())
            for node in RAY_NODES:
                cluster.start(node)
            yield cluster
        finally:
            cluster.stop()


@pytest.fixture(scope="session")
def java():
    if not (os.environ.get("COHABIT_TEST_JAVA") or shutil.which("java")):
        pytest.skip("Spark and HDFS need Java")


@pytest.fixture(scope="session")
def hdfs_cluster(java, tmp_path_factory):
    if not (os.environ.get("COHABIT_TEST_JAVA") or CLASSPATH.exists()):
        pytest.skip("`make test-hdfs` fetches Hadoop's jars")
    with (
        closing(HdfsCluster(tmp_path_factory.mktemp("hdfs"))) as cluster,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("HADOOP_CONF_DIR", str(cluster.site))
        yield cluster


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    if not (os.environ.get("CI") or find_weed()):
        pytest.skip("the tests of S3 need SeaweedFS; `make test` says how to get it")
    with closing(S3Server(tmp_path_factory.mktemp("s3"))) as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch):
    """A proxy in front of a real S3 server, with the URL of an empty folder there."""
    for name, value in s3_server.environment.items():
        monkeypatch.setenv(name, value)
    return s3_server.fresh()


@pytest.fixture
def engine(request):
    if request.param in ("local", "hdfs"):
        yield request.param
        return
    cluster = request.getfixturevalue("ray_cluster")
    cluster.breaches.write_text("")

    def forbidden(*arguments, **options):
        pytest.fail("the driver touched a node's directory")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cohabit.files.runtime.config.DEFAULT_ENGINE", "ray")
        # Every method of the disks goes through one of these.
        patch.setattr("cohabit.storage.disks.blaming", forbidden)
        patch.setattr("cohabit.storage.disks.read_marker", forbidden)
        yield request.param
    assert cluster.breaches.read_text() == ""


@pytest.fixture(params=["singly", "in parcels"])
def sent_either_way(request, monkeypatch):
    if request.param == "in parcels":
        monkeypatch.setattr("cohabit.files.runtime.runner.MOST_SINGLE_TASKS", 6)


@pytest.fixture
def received(monkeypatch):
    """The bytes of all replies that reach the driver."""
    from cohabit.engine.ray import engine

    sizes, unpack = [], engine.unpack

    def counted(reply):
        buffers = [each for each in reply[1] if type(each) is not engine.ray.ObjectRef]
        sizes.append(len(reply[0]) + sum(memoryview(each).nbytes for each in buffers))
        return unpack(reply)

    monkeypatch.setattr(engine, "unpack", counted)
    return sizes


@pytest.fixture
def store(tmp_path, engine, request):
    store = cohabit.open(tmp_path / "store")
    if engine.startswith("hdfs"):
        (tmp_path / "hdfs.toml").write_text(request.getfixturevalue("hdfs_cluster").config())
        store.init(config=tmp_path / "hdfs.toml")
    return store


@pytest.fixture
def cluster(store, engine):
    return store if engine.startswith("hdfs") else store.init(nodes=6, replicas=3)


@pytest.fixture
def cli(tmp_path, store):
    return Command(tmp_path, store.path)


@pytest.fixture
def write(tmp_path):
    def write_file(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("COHABIT_TEST_DATA"):
        pytest.skip("COHABIT_TEST_DATA does not name the folder of public test data")
    return Path(os.environ["COHABIT_TEST_DATA"]).absolute()


@pytest.fixture
def tiny_buffers(monkeypatch):
    """Small inputs take the paths of large ones: many blocks, spilling, several runs, slices."""
    for name, value in TINY_BUFFERS.items():
        monkeypatch.setattr(name, value)
