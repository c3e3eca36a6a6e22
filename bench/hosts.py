"""Hosts in network namespaces of their own, on a switch with no route out, and Ray on each.

It needs Linux, root and iproute2.
"""

import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

WORKERS = [f"n{number}" for number in range(1, 7)]
DRIVER = "driver"
HEAD = "10.77.0.1:6379"

_HOSTS = [DRIVER, *WORKERS]
_ROOT = Path(__file__).parent.parent


@dataclass(frozen=True)
class Network:
    name: str
    hosts: tuple[str, ...] = tuple(_HOSTS)

    def inside(self, host: str) -> list[str]:
        return ["ip", "netns", "exec", f"{self.name}-{host}"]

    def shape(self, rate: str) -> None:
        """Each link, in both directions."""
        limit = _limit(rate)
        for host in self.hosts:
            _run(f"tc -n {self.name}-{host} qdisc replace dev eth0 {limit}")
            _run(f"tc -n {self.name}-switch qdisc replace dev {host} {limit}")

    def delay(self, name: str, ports: Sequence[str], milliseconds: str, scratch: Path) -> str:
        """Puts hosts behind one link with a delay such as `5+1` each way, until the network ends.

        Returns that link's port, which can go behind another. It needs vde-switch and
        vde-wirefilter, which unlike netem work on every kernel.
        """
        ip, inner, outer = f"ip -n {self.name}-switch", f"{name}-in", f"{name}-out"
        _run(f"{ip} link add {name} up type bridge")
        for tap, bridge in ((inner, name), (outer, "switch")):
            _run(f"{ip} tuntap add {tap} mode tap")
            _run(f"{ip} link set {tap} up master {bridge}")
        hub, log = scratch / name, scratch / f"{name}.log"
        wire = 'sleep infinity | wirefilter -v "$0" -d "$1"'
        with log.open("wb") as output:
            for command in (
                ["vde_switch", "--daemon", "--hub", "--tap", inner, "--sock", hub],
                ["setsid", "-f", "sh", "-c", wire, f"{hub}:tap://{outer}", milliseconds],
            ):
                streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
                subprocess.run([*self.inside("switch"), *command], check=True, **streams)
        deadline = time.monotonic() + 20
        while not all("state forwarding" in _run(f"{ip} -d link show {t}") for t in (inner, outer)):
            if time.monotonic() > deadline:
                raise SystemExit(f"the delayed link does not come up: {log.read_text()}")
            time.sleep(0.1)
        for port in ports:
            _run(f"{ip} link set {port} master {name}")
        return outer

    def shape_link(self, name: str, rate: str) -> None:
        """One that `delay` has made, in both directions."""
        for tap in (f"{name}-in", f"{name}-out"):
            _run(f"tc -n {self.name}-switch qdisc replace dev {tap} {_limit(rate)}")

    def bytes_across(self, name: str) -> int:
        """Those that have come out of a link that `delay` has made, at either end."""
        return self._counted([f"{name}-in", f"{name}-out"], "rx")

    def cut_off(self, host: str) -> None:
        """Its packets are dropped in both directions, and its sockets stay open."""
        _run(f"ip -n {self.name}-switch link set {host} nomaster")

    def bytes_sent(self) -> int:
        """By all hosts, as the switch's ports have counted them."""
        return self._counted(_HOSTS, "rx")

    def bytes_to(self, host: str) -> int:
        """Return the bytes that the switch has sent to a host."""
        return self._counted([host], "tx")

    def _counted(self, ports: Sequence[str], way: str) -> int:
        links = json.loads(_run(f"ip -n {self.name}-switch -statistics -json link"))
        return sum(link["stats64"][way]["bytes"] for link in links if link["ifname"] in ports)

    def processes(self, host: str) -> list[int]:
        return [int(pid) for pid in _run(f"ip netns pids {self.name}-{host}").split()]

    def power_off(self, host: str) -> None:
        for _ in range(2):
            for pid in self.processes(host):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)


@contextmanager
def hosts(disks: Path, workers: int = len(WORKERS)) -> Iterator[tuple[Network, dict[str, str]]]:
    """Each host sees a directory of its own at `disks / "own"`. Gives the driver's environment."""
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ray-", dir="/tmp")))
        (disks / "own").mkdir(parents=True)
        stack.callback(shutil.rmtree, disks)
        network = stack.enter_context(wired(workers))
        environment = _private_environment(scratch)
        # One by one, or they would choose the same names for their sockets.
        for host in network.hosts:
            start_ray(network, host, disks, environment, stack)
        yield network, environment | {"RAY_ADDRESS": HEAD}


@contextmanager
def wired(workers: int = len(WORKERS)) -> Iterator[Network]:
    with ExitStack() as stack:
        network = Network(f"cohabit{secrets.token_hex(3)}", (DRIVER, *WORKERS[:workers]))
        _wire(network, stack)
        stack.callback(network.power_off, "switch")
        yield network


def address_of(host: str) -> str:
    return f"10.77.0.{_HOSTS.index(host) + 1}"


def _wire(network: Network, stack: ExitStack) -> None:
    switch = f"{network.name}-switch"
    for namespace in (switch, *(f"{network.name}-{host}" for host in network.hosts)):
        _run(f"ip netns add {namespace}")
        stack.callback(_run, f"ip netns delete {namespace}")
    _run(f"ip -n {switch} link add switch up type bridge")
    for host in network.hosts:
        own = f"{network.name}-{host}"
        _run(
            f"ip -n {switch} link add {host} up master switch type veth peer name eth0 netns {own}"
        )
        _run(f"ip -n {own} address add {address_of(host)}/24 dev eth0")
        _run(f"ip -n {own} link set eth0 up")
        _run(f"ip -n {own} link set lo up")


def _private_environment(scratch: Path) -> dict[str, str]:
    """Without this, Ray would try cloud metadata addresses as it starts."""
    (scratch / "ray_bootstrap_config.yaml").write_text("{}")
    # A test's cluster on loopback sets these, and with them no host could join another.
    loopback = ("RAY_ADDRESS", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
    return {name: value for name, value in os.environ.items() if name not in loopback} | {
        "HOME": str(scratch),
        "RAY_TMPDIR": str(scratch),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        # Ray Data then finds its processes warm, as Cohabit does.
        "RAY_kill_idle_workers_interval_ms": "0",
        "PYTHONPATH": os.pathsep.join([str(_ROOT), str(_ROOT / "src")]),
        "PYTHONUNBUFFERED": "1",
    }


def start_ray(
    network: Network, host: str, disks: Path, environment: dict[str, str], stack: ExitStack
) -> None:
    (disks / host).mkdir(exist_ok=True)
    role = f"--address={HEAD} --num-cpus=1 --labels=cohabit-node={host}"
    if host == DRIVER:
        role = "--head --port=6379 --num-cpus=0 --include-dashboard=false"
    ray = [Path(sys.executable).with_name("ray"), "start", "--block", *role.split()]
    ray += [
        f"--node-ip-address={address_of(host)}",
        "--object-store-memory=1500000000",
    ]
    # `ip netns exec` has made a mount namespace too, so no other host sees this mount.
    mounting = [
        "sh",
        "-c",
        'mount --bind "$0" "$1" && shift && exec "$@"',
        disks / host,
        disks / "own",
    ]
    log = disks / f"{host}.log"
    with log.open("wb") as output:
        command = [*network.inside(host), *mounting, *ray]
        process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
    stack.callback(process.wait)
    stack.callback(network.power_off, host)
    while "Ray runtime started" not in log.read_text():
        if process.poll() is not None:
            raise SystemExit(log.read_text())
        time.sleep(0.2)


def _limit(rate: str) -> str:
    return f"root tbf rate {rate} burst 256kb latency 100ms"


def _run(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout
