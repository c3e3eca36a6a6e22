"""A forked child can query, whatever its parent has done before."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import os, signal, sys
import pyarrow as pa
import cohabit

store = cohabit.open(sys.argv[1])
store.load("t", pa.table({"k": range(500), "v": range(500)}), key="k", buckets=4)
moved = "ST_X(ST_Transform(ST_SetSRID(ST_Point(k % 2, 0), 4326), 3857))"

def answers():
    queries = ["SELECT median(v) FROM t", "SELECT sum(v) FROM t", f"SELECT median({moved}) FROM t"]
    return [round(store.sql(query).to_arrow()[0][0].as_py()) for query in queries]

assert answers() == [250, 124750, 55660]
unfinished = store.sql("SELECT v, rank() OVER (ORDER BY v) FROM t, range(999)").batches()
next(unfinished)
in_tasks = store.sql("FROM t, range(9999)").batches()
next(in_tasks)
assert answers() == [250, 124750, 55660]
if (child := os.fork()) == 0:
    signal.alarm(100)
    sys.exit(answers() != [250, 124750, 55660])
assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 0
assert sum(map(len, unfinished)) and sum(map(len, in_tasks))
assert answers() == [250, 124750, 55660]
"""


def test_a_child_queries_and_exits_after_its_parent_has_used_the_coordinator(tmp_path, monkeypatch):
    monkeypatch.setenv("COHABIT_THREADS", "4")
    done = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
