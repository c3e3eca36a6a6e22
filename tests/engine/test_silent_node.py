"""A Ray node whose packets are dropped while its sockets stay open, in network namespaces."""

import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pytest

import cohabit
from bench.hosts import DRIVER, Network, address_of, hosts

KEYS = list(range(2000))


@pytest.mark.slow
def test_a_silent_node_is_given_up_long_before_ray_notices(tmp_path):
    if not (os.environ.get("CI") or (shutil.which("ip") and os.geteuid() == 0)):
        pytest.skip("network namespaces need root and iproute2")
    with hosts(tmp_path / "disks", 2) as (network, environment):
        command = [*network.inside(DRIVER), sys.executable, __file__, network.name, tmp_path]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    # It is a race whether a task, a write, a fetch or a probe is the first to miss the node.
    notices = "lost the worker on n2", "in place of n2", "on n2 are gone", "too few nodes are up"
    assert any(notice in done.stderr for notice in notices), done.stderr


def on_the_driver(network, directory):
    import ray

    nodes = (f'[[nodes]]\nname = "n{n}"\npath = "{directory}/disks/own/s"\n' for n in (1, 2))
    (directory / "config.toml").write_text('engine = "ray"\nreplicas = 2\n' + "".join(nodes))
    store = cohabit.open(directory / "store").init(config=directory / "config.toml")
    store.load("t", pa.table({"k": KEYS}), key="k", buckets=12)
    alive = []

    def cutting_off_n2(table):
        if ray.util.get_node_ip_address() == address_of("n2"):
            network.cut_off("n2")
        return table

    class Watch(logging.Handler):
        def emit(self, record):
            alive.append(sum(node["Alive"] for node in ray.nodes()))
            print(record.getMessage(), file=sys.stderr)

    logging.getLogger("cohabit").addHandler(Watch())
    store.map_buckets(cutting_off_n2, "t").into("u")
    assert alive[0] == 3
    assert sorted(store.sql("FROM u").to_arrow()["k"].to_pylist()) == KEYS
    assert store.check()["nodes_down"] == ["n2"]


if __name__ == "__main__":
    on_the_driver(Network(sys.argv[1]), Path(sys.argv[2]))
