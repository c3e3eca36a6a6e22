"""Workers that stop, straggle, or outlive their driver."""

import ctypes
import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import pyarrow as pa
import pytest
from helpers import column
from ray_cluster import wait_until

import cohabit

pytestmark = pytest.mark.on_ray

KEYS = list(range(2000))


def here():
    return os.environ["GUARDED_NODE"]


def is_running(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    return False


@pytest.fixture
def trio(store):
    store.init(nodes=3, replicas=2).load("t", pa.table({"k": KEYS}), key="k", buckets=12)
    return store


@pytest.fixture
def victim(trio):
    """The process of n2's worker, which the test stops. It must end once it runs again."""
    pid = dict(trio.map_buckets(lambda _: (here(), os.getpid()), "t"))["n2"]
    yield pid
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGCONT)
    wait_until(lambda: not is_running(pid), "the stopped worker to end")


def at(store, stage, action):
    waiting = [action]

    def progress(now, share):
        if now == stage and share > 0 and waiting:
            waiting.pop()()

    return cohabit.open(store.path, progress=progress)


def test_a_worker_that_stops_in_a_query_holds_nothing_up_and_is_replaced(trio, victim):
    def stopping(table):
        if os.getpid() == victim:
            os.kill(victim, signal.SIGSTOP)
        return table

    result = trio.map_buckets(stopping, "t")
    assert sorted(result.to_arrow()["k"].to_pylist()) == KEYS
    wait_until(lambda: "n2" in trio.map_buckets(lambda _: here(), "t"), "a new worker")


def test_a_worker_that_stops_in_a_load_holds_nothing_up(trio, victim, write):
    stop = partial(os.kill, victim, signal.SIGSTOP)
    paths = [write(f"{n}.csv", "\n".join(map(str, ["k", *KEYS[n::3], ""]))) for n in range(3)]
    at(trio, "writing", stop).load("u", [f"file://{path}" for path in paths], key="k", buckets=40)
    assert column(trio, "u", "k") == KEYS
    assert trio.repair()["state"] == "healthy"


def test_a_write_that_runs_again_shares_no_path_with_the_first_run(trio, monkeypatch):
    from cohabit.engine.interface import WorkerLostError
    from cohabit.engine.ray.engine import RayEngine

    run, abandoned = RayEngine.run, []

    def lost_after_its_work(self, node, *arguments):
        for output in run(self, node, *arguments):
            if not abandoned and isinstance(output, list):
                abandoned.extend(file.path for outcome in output for file in outcome.files)
                raise WorkerLostError(node)
            yield output

    monkeypatch.setattr(RayEngine, "run", lost_after_its_work)
    trio.load("u", pa.table({"k": KEYS}), key="k", buckets=1)
    assert abandoned and not {file["name"] for file in trio.ls("u")} & set(abandoned)
    assert column(trio, "u", "k") == KEYS


def test_a_straggler_runs_again_on_another_replica_and_counts_once(trio, tmp_path, sent_either_way):
    def straggling(table):
        if here() == "n2":
            (tmp_path / "began").touch()
            wait_until((tmp_path / "over").exists, "the query to end without this")
        return table.append_column("node", pa.array([here()] * len(table)))

    try:
        result = trio.map_buckets(straggling, "t")
        found = result.to_arrow()
    finally:
        (tmp_path / "over").touch()
    assert (tmp_path / "began").exists() and "n2" not in found["node"].to_pylist()
    assert sorted(found["k"].to_pylist()) == KEYS and result.stats.tasks == 12


def test_a_function_that_keeps_pythons_lock_is_not_taken_for_stopped(store, caplog):
    from cohabit.engine.ray.pulse import SILENT_SECONDS

    store.init(nodes=1).load("t", pa.table({"k": [1]}), key="k")
    seconds = SILENT_SECONDS + 2
    assert list(store.map_buckets(lambda _: ctypes.PyDLL(None).sleep(seconds), "t")) == [0]
    assert "lost" not in caplog.text


PROGRAM = """
import sys, cohabit, mine
print(*cohabit.open(sys.argv[1]).map_buckets(getattr(mine, sys.argv[2]), "t"))
"""
MODULE = """
import os, pathlib, threading
def pid(_):
    return f"{os.getpid()} %s"
def endless(_):
    pathlib.Path(__file__).with_name(f"pid-{os.getpid()}").touch()
    threading.Event().wait()
"""


@pytest.fixture
def program(store, write):
    """Starts a program, whose function is in a module of its own."""
    store.init(nodes=1).load("t", pa.table({"k": [1]}), key="k")
    script = write("code/program.py", PROGRAM)
    write("code/mine.py", MODULE % "old")

    def start(function, idle_seconds):
        return subprocess.Popen(
            [sys.executable, script, store.path, function],
            env=os.environ | {"COHABIT_IDLE_SECONDS": str(idle_seconds)},
            stdout=subprocess.PIPE,
            text=True,
        )

    return start


def test_a_worker_serves_the_next_program_until_its_code_changes_or_it_is_idle(program, write):
    def served_by(idle_seconds):
        return program("pid", idle_seconds).communicate()[0].split()

    # A process's start is known only to the second, and Ray starts some ahead of need. So the
    # first workers may seem older than the module, and are rightly replaced.
    served = [served_by(3600), served_by(3600)]
    while served[-1] != served[-2] and len(served) < 6:
        served.append(served_by(3600))
    first = served[-1]
    assert first[1] == "old" and first == served[-2]
    write("code/mine.py", MODULE % "newer")
    second = served_by(1)
    assert second[0] != first[0] and second[1] == "newer"
    wait_until(lambda: not is_running(first[0]) and not is_running(second[0]), "their end")


def test_the_tasks_of_a_driver_that_is_killed_end(program, tmp_path):
    with program("endless", 3600) as driver:
        wait_until(lambda: list(tmp_path.glob("code/pid-*")), "a task")
        driver.kill()
    (path,) = tmp_path.glob("code/pid-*")
    wait_until(lambda: not is_running(path.name[4:]), "the task to end")


COMMAND = """
import atexit, sys
from cohabit.cli.main import run_as_process
atexit.register(lambda: print("connected:", sys.modules["ray"].is_initialized(), file=sys.stderr))
run_as_process()
"""


@pytest.mark.parametrize(("table", "status"), [("t", 0), ("absent", 2)])
def test_only_a_command_that_succeeds_ends_without_waiting_for_ray(store, table, status):
    store.init(nodes=1).load("t", pa.table({"k": [7]}), key="k")
    arguments = ["sql", f"FROM {table}", "--store", store.path]
    done = subprocess.run(
        [sys.executable, "-c", COMMAND, *arguments], capture_output=True, text=True
    )
    assert done.returncode == status, done.stderr
    assert done.stdout.split() == ([] if status else ["k", "7"])
    assert done.stderr.endswith(f"connected: {not status}\n")
