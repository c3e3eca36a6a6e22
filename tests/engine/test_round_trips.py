"""`node measure` on real Ray nodes, in network namespaces with delay and jitter between them."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import pytest

import cohabit
from bench.hosts import DRIVER, Network, hosts
from cohabit.cli.main import app

TRUTH = {"n1": "/rack1/host1", "n2": "/rack1/host1", "n3": "/rack1/host2", "n4": "/rack2/host3"}


@pytest.mark.slow
def test_hosts_and_racks_are_found_behind_delayed_links(tmp_path):
    has_tools = all(map(shutil.which, ["ip", "vde_switch", "wirefilter"]))
    if not (os.environ.get("CI") or (has_tools and os.geteuid() == 0)):
        pytest.skip("delayed links need root, iproute2, vde-switch and vde-wirefilter")
    with hosts(tmp_path / "disks", len(TRUTH)) as (network, environment):
        command = [*network.inside(DRIVER), sys.executable, __file__, network.name, tmp_path]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def measure(store, *options):
    """The command, in this process, whose workers have started already."""
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        arguments = ["node", "measure", "--seconds", "0.01", "--store", str(store.path), *options]
        app(arguments, standalone_mode=False)
    return out.getvalue(), err.getvalue()


def locations(store):
    return {node["name"]: node["location"] for node in store.status()["nodes"]}


def on_the_driver(network, directory):
    cohabit.files.upkeep.membership._TEST_FILE_BYTES = 1 << 20
    nodes = (f'[[nodes]]\nname = "{name}"\npath = "{directory}/disks/own/s"\n' for name in TRUTH)
    (directory / "config.toml").write_text('engine = "ray"\nreplicas = 3\n' + "".join(nodes))
    store = cohabit.open(directory / "store").init(config=directory / "config.toml")
    store.put(b"x", name="x")
    unknown = locations(store)

    _, said = measure(store, "--set-locations")
    assert "do not separate" in said and locations(store) == unknown, said

    host = network.delay("host1", ["n1", "n2"], "1+0.3", directory)
    network.delay("rack1", [host, "n3", DRIVER], "8+2", directory)
    shown, said = measure(store)
    assert {line.split()[0]: line.split()[-1] for line in shown.splitlines()[1:]} == TRUTH, said
    assert "3 hosts" in said and "2 racks" in said and "confidence is" in said, said
    assert locations(store) == unknown and store.check()["state"] == "healthy"

    shown, said = measure(store, "--set-locations", "--json")
    assert {node["node"]: node["proposed_location"] for node in json.loads(shown)} == TRUTH, said
    assert locations(store) == TRUTH
    assert len({TRUTH[node] for node in store.ls("x")[0]["nodes"]}) == 2
    store.repair()
    assert len({TRUTH[node] for node in store.ls("x")[0]["nodes"]}) == 3


if __name__ == "__main__":
    import cohabit.files.upkeep.membership

    on_the_driver(Network(sys.argv[1]), Path(sys.argv[2]))
