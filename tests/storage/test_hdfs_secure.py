"""A store on an HDFS with two NameNodes and Kerberos."""

import os
import time
from contextlib import closing
from pathlib import Path

import pytest
from hdfs_cluster import CLASSPATH, NAMESERVICE, REALM, Child, SecureCluster
from helpers import Command

pytestmark = [pytest.mark.slow, pytest.mark.java, pytest.mark.xdist_group("secure hdfs")]

HERE = Path(__file__).parent
# Half of a bucket's file is then more than a block.
MANY = 3000


@pytest.fixture(scope="module")
def secure(java, tmp_path_factory):
    if not (os.environ.get("COHABIT_TEST_JAVA") or CLASSPATH.exists()):
        pytest.skip("`make test-hdfs` fetches Hadoop's jars")
    with closing(SecureCluster(tmp_path_factory.mktemp("secure"))) as cluster:
        yield cluster


@pytest.fixture
def tickets(tmp_path):
    return tmp_path / "tickets"


@pytest.fixture
def analyst(secure, tickets, tmp_path):
    """A process that has no ticket until the test gives it one."""
    environment = secure.environment(tickets)
    paths = [str(HERE.parent), environment.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    command = HERE / "secure_client.py", tmp_path / "store"
    with closing(Child(tmp_path / "log", *command, environment=environment)) as child:
        yield child


def healthy(rows):
    return {"keys": list(range(rows)), "problems": [], "is_colocated": True}


def test_the_active_name_node_dies_during_a_load(secure, analyst, tickets, write, tmp_path):
    secure.kinit(tickets)
    assert analyst.ask("init", str(write("c.toml", secure.config()))) is None
    assert analyst.ask("load with a pause", 0, MANY) == "paused"
    secure.ask("stop the active")
    try:
        secure.ask("promote the other")
        assert analyst.ask("go on") is None
        assert analyst.ask("state") == healthy(MANY)
        assert analyst.ask("strays after vacuum") == []
    finally:
        secure.ask("restart the other")

    secure.ask("demote the active")
    try:
        refusal = analyst.ask("load", MANY, MANY + 10)
    finally:
        secure.ask("promote the other")
    assert refusal.startswith("StoreError") and "no active NameNode" in refusal
    assert analyst.ask("load", MANY, MANY + 10) is None
    assert analyst.ask("state") == healthy(MANY + 10)

    config = secure.config(with_nodes=False).replace(NAMESERVICE, secure.ask("standby"))
    refusal = analyst.ask("init elsewhere", str(tmp_path / "other"), str(write("c.toml", config)))
    assert "name the nameservice" in refusal


def test_a_ticket_expires_during_a_load(secure, analyst, tickets, write):
    config, expiries = str(write("c.toml", secure.config())), []

    def with_short_tickets(*request):
        """However slow the machine is, the last ticket is the first to expire unreplaced."""
        expiries.append(secure.kinit(tickets, seconds=5))
        analyst.tell(*request)
        while not analyst.has_answered(0.5):
            expiries.append(secure.kinit(tickets, seconds=5))
        return analyst.answer()

    refusal = analyst.ask("init", config)
    assert refusal.startswith("StoreError") and "hint: run kinit" in refusal
    assert with_short_tickets("init", config) is None
    assert with_short_tickets("load", 0, 10) is None
    assert with_short_tickets("load with a pause", 10, MANY) == "paused"
    assert expiries[-1] < time.time() + 6
    time.sleep(max(0, expiries[-1] + 1 - time.time()))
    for refusal in (analyst.ask("go on"), analyst.ask("state")):
        assert refusal.startswith("StoreError") and "has expired" in refusal
        assert "hint: run kinit" in refusal

    secure.kinit(tickets)
    # An open connection outlives its ticket. The other NameNode asks for the new one.
    secure.ask("demote the active")
    secure.ask("promote the other")
    assert analyst.ask("state") == healthy(10)
    assert analyst.ask("load", 10, MANY) is None
    assert analyst.ask("state") == healthy(MANY)
    assert analyst.ask("strays after vacuum") == []


def test_a_superuser_with_a_keytab_finds_the_nodes(secure, tickets, write, tmp_path):
    run = Command(tmp_path, "store")
    run.environment = secure.environment(tickets) | {
        "COHABIT_STORE": "store",
        "COHABIT_HADOOP_CLASSPATH": CLASSPATH.read_text(),
        "KRB5PRINCIPAL": f"hdfs/localhost@{REALM}",
        "KRB5KEYTAB": str(secure.keytab),
    }
    done = run("init", "--config", write("c.toml", secure.config(with_nodes=False)))
    assert "4 nodes" in done.stderr


def test_a_client_without_the_settings_of_the_site(secure, tickets, write, tmp_path):
    run = Command(tmp_path, "store")
    run.environment = secure.environment(tickets) | {"HADOOP_CONF_DIR": str(tmp_path)}
    for name, problem in [(NAMESERVICE, "for a nameservice"), (secure.name_nodes[0], "Kerberos")]:
        config = write("c.toml", secure.config(with_nodes=False).replace(NAMESERVICE, name))
        refusal = run("init", "--config", config, code=1).stderr
        assert problem in refusal and "set HADOOP_CONF_DIR" in refusal
