"""A real NameNode and six DataNodes on loopback, in a process of their own.

That process reads a JSON list from each line of its input, and answers with one line.
"""

import json
import secrets
import subprocess
import sys
from pathlib import Path

TARGET = Path(__file__).parent.parent / "hdfs-policy" / "target"
CLASSPATH = TARGET / "classpath.txt"
RACKS = ["/a", "/b"] * 3
BLOCK_BYTES = 256 * 1024

_SETTINGS = {
    "dfs.namenode.fs-limits.min-block-size": 1024,
    "dfs.heartbeat.interval": 1,
    "dfs.namenode.redundancy.interval.seconds": 1,
    "dfs.namenode.replication.work.multiplier.per.iteration": 50,
    "dfs.namenode.replication.max-streams": 50,
    "dfs.namenode.replication.max-streams-hard-limit": 50,
    "dfs.namenode.reconstruction.pending.timeout-sec": 5,
    "dfs.namenode.acls.enabled": "true",
    # Only paths below /policy get a locator, so that the others see a stock NameNode.
    "dfs.block.replicator.classname": "cohabit.hdfs.LocatorPlacementPolicy",
    "cohabit.locator.pattern": r"^/policy/.*_(\d{5})\.",
}


class HdfsCluster:
    def __init__(self, directory):
        self.site = directory / "site"
        self.site.mkdir()
        block_size = f"<name>dfs.blocksize</name><value>{BLOCK_BYTES}</value>"
        settings = f"<configuration><property>{block_size}</property></configuration>"
        (self.site / "hdfs-site.xml").write_text(settings)
        self._log = (directory / "log").open("w")
        self._process = subprocess.Popen(
            [sys.executable, __file__, directory / "data"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
        )
        self.url, self.ports = self._answer()

    def new_directory(self, parent=""):
        return f"{parent}/{secrets.token_hex(4)}"

    def config(self, parent="", *, with_nodes=True):
        text = f'storage = "{self.url}{self.new_directory(parent)}"\n'
        for number, (port, rack) in enumerate(zip(self.ports, RACKS, strict=True), 1):
            node = (
                f'name = "n{number}"\naddress = "127.0.0.1:{port}"\nlocation = "{rack}/h{number}"'
            )
            text += f"[[nodes]]\n{node}\n" * with_nodes
        return text

    def stop(self, node):
        self._ask("stop", self._port(node))

    def start(self, node):
        self._ask("start", self._port(node))

    def move_a_block(self, path, source, target):
        """The last one, by the request that the Balancer sends."""
        self._ask("move", path, self._port(source), self._port(target))

    def close(self):
        self._process.kill()
        self._process.communicate()
        self._log.close()

    def _port(self, node):
        return self.ports[int(node[1:]) - 1]

    def _ask(self, *request):
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return self._answer()

    def _answer(self):
        line = self._process.stdout.readline()
        assert line, Path(self._log.name).read_text()[-3000:]
        return json.loads(line)


def _serve(directory):
    import jpype

    jars = [*CLASSPATH.read_text().split(":"), TARGET / "cohabit-hdfs-policy.jar"]
    options = ["-Xmx1g", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
    jpype.startJVM(*options, classpath=jars, convertStrings=True)
    jpype.JClass("java.lang.System").setOut(jpype.JClass("java.lang.System").err)
    log4j, hadoop = jpype.JPackage("org.apache.log4j"), jpype.JPackage("org.apache.hadoop")
    log4j.LogManager.getLoggerRepository().setThreshold(log4j.Level.WARN)
    configuration = hadoop.hdfs.HdfsConfiguration()
    for name, value in _SETTINGS.items():
        configuration.set(name, str(value))
    builder = hadoop.hdfs.MiniDFSCluster.Builder(configuration, jpype.java.io.File(directory))
    cluster = builder.numDataNodes(len(RACKS)).racks(RACKS).storagesPerDatanode(1).build()
    cluster.waitActive()
    files, stopped = cluster.getFileSystem(), {}
    ports = [int(node.getXferPort()) for node in cluster.getDataNodes()]
    print(json.dumps([f"hdfs://127.0.0.1:{cluster.getNameNodePort()}", ports]), flush=True)

    live = hadoop.hdfs.protocol.HdfsConstants.DatanodeReportType.LIVE

    def described(port):
        return next(node for node in files.getDataNodeStats() if node.getXferPort() == port)

    for line in sys.stdin:
        match json.loads(line):
            case ["stop", port]:
                node = described(port)
                stopped[port] = cluster.stopDataNode(node.getXferAddr())
                # A heartbeat that was under way may bring the node back to life.
                while port in map(int, (n.getXferPort() for n in files.getDataNodeStats(live))):
                    cluster.setDataNodeDead(node)
            case ["start", port]:
                cluster.restartDataNode(stopped.pop(port), True)
                cluster.waitActive()
                cluster.triggerHeartbeats()
            case ["move", path, source, target]:
                block = files.getClient().getLocatedBlocks(path, 0, 2**60).getLastLocatedBlock()
                nodes = described(source), described(source), described(target)
                assert hadoop.hdfs.DFSTestUtil.replaceBlock(block.getBlock(), *nodes)
        print("null", flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1])
