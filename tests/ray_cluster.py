"""A real Ray cluster that talks only to loopback, and whose processes are ended by id."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

TESTS = Path(__file__).parent


def private_environment(home):
    """Without all of this, Ray asks cloud metadata addresses as it starts."""
    home.mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return {
        "HOME": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }


def start_node(arguments, environment, log, prefix=()):
    """In a session of its own, by which all its processes can be found."""
    command = [*prefix, Path(sys.executable).with_name("ray"), "start", "--block", *arguments]
    with log.open("ab") as output:
        return subprocess.Popen(
            list(map(str, command)),
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )


def kill_node(process):
    """As a power cut would."""
    for _ in range(2):
        listed = subprocess.run(["ps", "-A", "-o", "pid="], capture_output=True, check=True)
        for pid in map(int, listed.stdout.split()):
            with suppress(OSError):
                if os.getsid(pid) == process.pid:
                    os.kill(pid, signal.SIGKILL)
    process.wait()


def wait_until(condition, what, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)


class RayCluster:
    def __init__(self):
        # Short, as Ray keeps sockets in it.
        self.directory = Path(tempfile.mkdtemp(prefix="ray-", dir="/tmp"))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.breaches = self.directory / "breaches"
        self.breaches.touch()
        self.environment = private_environment(self.directory / "home") | {
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_ADDRESS": f"127.0.0.1:{self.port}",
        }
        self.processes = {}

    def start_head(self):
        head = ["--head", "--port", self.port, "--temp-dir", self.directory / "t"]
        self._start("head", [*head, "--include-dashboard=false", "--num-cpus=0"], {})
        self.wait_for("head")

    def start(self, name, label=None, python_path=()):
        paths = [*python_path, TESTS / "ray_support", TESTS]
        environment = {
            "GUARDED_NODE": label or name,
            "BREACHES": str(self.breaches),
            "PYTHONPATH": os.pathsep.join(map(str, paths)),
        }
        joining = ["--address", self.environment["RAY_ADDRESS"], "--num-cpus=1"]
        self._start(name, [*joining, f"--labels=cohabit-node={label or name}"], environment)

    def wait_for(self, *names):
        for name in names:
            log = self.directory / f"{name}.log"

            def has_started(name=name, log=log):
                assert self.processes[name].poll() is None, log.read_text()
                return "Ray runtime started" in log.read_text()

            wait_until(has_started, name)

    def kill(self, name):
        kill_node(self.processes.pop(name))

    def stop(self):
        for name in reversed(list(self.processes)):
            self.kill(name)
        shutil.rmtree(self.directory, ignore_errors=True)

    def _start(self, name, arguments, environment):
        log = self.directory / f"{name}.log"
        log.unlink(missing_ok=True)
        # Nodes that share a machine would otherwise all take the same ports.
        ports = ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
        common = ["--node-ip-address=127.0.0.1", "--object-store-memory=200000000", *ports]
        whole = os.environ | self.environment | environment | {"PYTHONUNBUFFERED": "1"}
        self.processes[name] = start_node([*arguments, *common], whole, log)
