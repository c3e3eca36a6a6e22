"""The NameNode's policy, on each path by which HDFS places a block of another program's file."""

import http.client
from contextlib import closing
from urllib.parse import urlsplit

import pytest
from hdfs_cluster import BLOCK_BYTES, RACKS, WITH_SSD
from helpers import hdfs
from ray_cluster import wait_until

from cohabit.storage.hdfs.java import hadoop

pytestmark = [pytest.mark.slow, pytest.mark.java, pytest.mark.xdist_group("hdfs")]

# With so many blocks, a random choice does not pass for a ranked one.
FILES = 4
DATA = bytes(2 * BLOCK_BYTES + 1)


class Bucket:
    """Files of one locator, in a directory of their own."""

    def __init__(self, cluster):
        self.cluster, self.client = cluster, hdfs(cluster.url)
        self.fs, self.directory = self.client._fs, cluster.new_directory("/policy")
        self.fs.mkdirs(hadoop("fs.Path")(self.directory))
        self.names = {f"127.0.0.1:{port}": f"n{n}" for n, port in enumerate(cluster.ports, 1)}

    def paths(self, prefix):
        return [f"{self.directory}/{prefix}{number}_00007.bin" for number in range(FILES)]

    def write(self, prefix, favored=(), copies=3):
        hints = [("127.0.0.1", self.cluster.ports[int(node[1:]) - 1]) for node in favored]
        for path in self.paths(prefix):
            self.client.write(path, [memoryview(DATA)], hints, copies, sync=False)
        return self.home(prefix, copies)

    def home(self, prefix, copies=3):
        """The nodes of these files, which must be the same for every block."""

        def sets():
            blocks = (block for path in self.paths(prefix) for block in self.client.blocks(path))
            return {frozenset(self.names[each] for each in block) for block in blocks}

        wait_until(lambda: all(len(nodes) == copies for nodes in sets()), "the replicas", 60)
        found = sets()
        assert len(found) == 1
        return found.pop()


@pytest.fixture
def bucket(hdfs_cluster):
    bucket = Bucket(hdfs_cluster)
    yield bucket
    # Later tests that stop a node would wait for these blocks to be copied.
    bucket.fs.delete(hadoop("fs.Path")(bucket.directory), True)


def racks(nodes):
    return {RACKS[int(node[1:]) - 1] for node in nodes}


def test_new_blocks_and_a_raised_replication_go_to_the_same_nodes(bucket):
    home = bucket.write("whole")
    assert len(racks(home)) == 2
    assert bucket.write("raised", copies=1) < home
    for path in bucket.paths("raised"):
        bucket.fs.setReplication(hadoop("fs.Path")(path), 3)
    assert bucket.home("raised") == home


@pytest.mark.parametrize("favored", [["n1"], ["n1", "n3"], ["n2", "n4"]], ids="+".join)
def test_the_ranking_completes_favored_nodes_across_racks(bucket, favored):
    home = bucket.write("part", favored)
    assert set(favored) < home and len(racks(home)) == 2


@pytest.mark.parametrize(
    ("policy", "favored", "on_ssd"),
    [("ONE_SSD", [], 1), ("ALL_SSD", [], 2), ("ALL_SSD", ["n5"], 2)],
)
def test_storage_types_and_their_fallbacks(bucket, policy, favored, on_ssd):
    bucket.fs.setStoragePolicy(hadoop("fs.Path")(bucket.directory), policy)
    assert len(bucket.write("part", favored) & set(WITH_SSD)) >= on_ssd
    for block in bucket.fs.getFileBlockLocations(hadoop("fs.Path")(bucket.paths("part")[0]), 0, 1):
        types = sorted(map(str, block.getStorageTypes()))
        assert types == ["DISK"] * (3 - on_ssd) + ["SSD"] * on_ssd


def test_a_pipeline_that_loses_a_node_takes_the_next_in_rank(bucket, hdfs_cluster):
    lost = min(bucket.write("before"))
    streams = [bucket.fs.create(hadoop("fs.Path")(path)) for path in bucket.paths("open")]
    for stream in streams:
        stream.write(b"first")
        stream.hflush()
    hdfs_cluster.stop(lost)
    try:
        for stream in streams:
            stream.write(b"second")
            stream.hflush()
            # Re-replication begins only when the file is closed, so it has no part in this.
            assert len(stream.getWrappedStream().getPipeline()) == 3
            stream.close()
        assert bucket.home("open") == bucket.write("after")
    finally:
        hdfs_cluster.start(lost)


def test_files_that_come_through_webhdfs(bucket, hdfs_cluster):
    def put(port, target, body=None):
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            connection.request("PUT", target, body)
            response = connection.getresponse()
            return response.status, urlsplit(response.getheader("Location"))

    owner, gateways = bucket.fs.getFileStatus(hadoop("fs.Path")("/")).getOwner(), set()
    for path in bucket.paths("web"):
        query = f"op=CREATE&user.name={owner}&replication=3&blocksize={BLOCK_BYTES}"
        _, to = put(hdfs_cluster.web_port, f"/webhdfs/v1{path}?{query}")
        gateways.add(to.port)
        assert put(to.port, f"{to.path}?{to.query}", DATA)[0] == 201
    assert len(gateways) == 1 and bucket.home("web") == bucket.write("direct")
