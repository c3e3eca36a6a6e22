"""What the suites on a cluster share: their driver, repeated runs, and the spread of those."""

import logging
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import cohabit
from bench.hosts import DRIVER, WORKERS, Network, hosts
from bench.workload import Workload
from cohabit.placement.topology import Node

Value = TypeVar("Value")


def spread(values: Sequence[float], form: str = ".2f") -> str:
    """The median, and then the lowest and the highest."""
    if len(values) == 1:
        return f"{values[0]:{form}}"
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


@dataclass
class Trials:
    """The seconds and the megabytes on the wire of each run of one job."""

    network: Network
    seconds: list[float] = field(default_factory=list)
    megabytes: list[float] = field(default_factory=list)
    to_driver: list[float] = field(default_factory=list)

    def run(self, job: Callable[[], Value]) -> Value:
        received = self.network.bytes_to(DRIVER)
        before, started = self.network.bytes_sent(), time.perf_counter()
        value = job()
        self.seconds.append(time.perf_counter() - started)
        self.megabytes.append((self.network.bytes_sent() - before) / 1e6)
        self.to_driver.append((self.network.bytes_to(DRIVER) - received) / 1e6)
        return value

    def __str__(self) -> str:
        return f"{spread(self.seconds)} s, {spread(self.megabytes, '.1f')} MB on the wire"


def can_make_hosts(suite: str) -> bool:
    if sys.platform == "linux" and os.geteuid() == 0:
        return True
    print(f"\nthe {suite} suite needs root on Linux, for network namespaces; left out")
    return False


def run_on_driver(
    module: str, workload: Workload, *arguments: object, workers: int = len(WORKERS)
) -> None:
    """Starts the hosts, and the module on the driver's. It begins with `as_driver`."""
    disks = workload.root / f"disks-{os.getpid()}"
    with hosts(disks, workers) as (network, environment):
        given = [network.name, workload.root, workload.scale, disks, *arguments]
        command = [*on_driver(network), sys.executable, "-m", module, *map(str, given)]
        subprocess.run(command, env=environment, check=True)


def on_driver(network: Network) -> list[str]:
    """Return the start of a command that runs on the driver's host."""
    # `ip netns exec` would mount a new /sys, which has no cgroups.
    return ["nsenter", f"--net=/var/run/netns/{network.name}-{DRIVER}"]


@contextmanager
def as_driver() -> Iterator[tuple[Network, Workload, Path, list[str]]]:
    import ray

    name, root, scale, disks, *arguments = sys.argv[1:]
    logging.getLogger("cohabit").setLevel(logging.ERROR)
    with ray.init(log_to_driver=False, logging_level=logging.ERROR):
        yield Network(name), Workload(Path(root), float(scale)), Path(disks), arguments


def new_store(
    disks: Path, name: str, nodes: Sequence[Node], settings: Mapping[str, object]
) -> cohabit.Store:
    lines = [f"{key} = {value!r}" for key, value in {"engine": "ray", **settings}.items()]
    for node in nodes:
        lines += ["[[nodes]]", f'name = "{node.name}"', f'path = "{disks}/own/{name}"']
        lines += [f'location = "{node.location}"', f"speed = {node.speed}"]
    (disks / "config.toml").write_text("\n".join(lines))
    return cohabit.open(disks / DRIVER / name).init(config=disks / "config.toml")
