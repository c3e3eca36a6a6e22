import json
import os
import pty
import re
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import typer
from helpers import once_compiled

from cohabit.cli.main import app
from cohabit.cli.terminal import OnlyOurOutput

ROOT = Path(__file__).parents[2]
EVENTS = (
    "user,ts,amount\n1,2024-03-01 10:00:00,5\n1,2024-03-01 10:10:00,6\n2,2024-03-01 11:00:00,7\n"
)


@pytest.fixture
def loaded(store, write):
    store.load("events", write("events.csv", EVENTS), key="user", time="ts")


def test_from_init_to_a_joined_file(cli, write, tmp_path):
    write("users.csv", "id,name\n1,Ada\n")
    cli("init", "--nodes", 6, "--replicas", 3)
    assert (
        "3 rows" in cli("load", "events", "-", "--key", "user", "--time", "ts", stdin=EVENTS).stderr
    )
    cli("load", "users", "users.csv", "--with", "events", "--key", "id")
    done = cli(
        "sessionize", "events", "--gap", "30m", "--agg", "sum(amount) as spent", "--into", "visits"
    )
    assert done.stdout == ""
    assert re.fullmatch(r"2 rows in [\d.]+ s, 100% of 2 tasks local\n", done.stderr)
    assert (
        cli("join", "visits", "users", "--columns", "name,spent").stdout == "name,spent\nAda,11\n"
    )
    cli("join", "visits", "users", "--how", "left", "-o", "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet").num_rows == 2
    (file,) = json.loads(cli("ls", "users", "--json").stdout)
    assert (file["table"], len(file["nodes"])) == ("users", 3)
    assert (tmp_path / "store/nodes" / file["nodes"][0] / file["name"]).stat().st_size == file[
        "bytes"
    ]
    assert [t["rows"] for t in json.loads(cli("status", "--json").stdout)["tables"]] == [3, 1, 2]


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ("sessionize evnts", "did you mean 'events'"),
        ("load other events.csv --key usr", "did you mean 'user'"),
        ("load events event.csv", "did you mean 'events.csv'"),
        ("sessionize events -o a.csv --into b", "give one of them"),
        ("status --store elsewhere", "`cohabit load` creates one"),
        ("--store elsewhere ls", "`cohabit load` creates one"),
        ("init", "--store"),
    ],
)
def test_a_mistake_gets_two_lines_and_changes_nothing(
    cli, store, loaded, tmp_path, arguments, hint
):
    before = store.status(), sorted(tmp_path.iterdir())
    process = cli.start(*arguments.split())
    out, err = process.communicate()
    assert (process.returncode > 0, out) == (True, "")
    assert re.fullmatch(f"error: .*\nhint: .*{re.escape(hint)}.*\n", once_compiled(err))
    assert (store.status(), sorted(tmp_path.iterdir())) == before


def test_a_terminal_gets_a_preview_and_a_progress_bar(cli, store):
    store.load("t", pa.table({"k": range(100), "v": ["\x1b[2Jwiped"] * 100}), key="k")
    ours, theirs = pty.openpty()
    script = (
        "import cohabit.cli.terminal as t, cohabit.cli.main as m; t._QUIET_SECONDS = 0; m.main()"
    )
    command = [sys.executable, "-c", script, "join", "t", "t"]
    with subprocess.Popen(
        command, stdout=theirs, stderr=theirs, env=cli.environment | {"TERM": "xterm"}
    ):
        os.close(theirs)
        shown = ""
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk.decode(errors="replace")
    os.close(ours)
    assert "joining" in shown and "80 more rows" in shown and "100 rows in" in shown
    assert "\x1b[2J" not in shown


def test_a_closed_pipe_ends_the_command_quietly(cli, store):
    store.load("t", pa.table({"k": range(200_000)}), key="k")
    with cli.start("join", "t", "t") as process:
        assert process.stdout.readline() == "k\n"
        process.stdout.close()
        assert once_compiled(process.stderr.read()) == ""


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", "pyarrow numpy rich"),
        ("sessionize events -o out.parquet", "numba pandas duckdb shapely"),
        ("sql from/**/events", "numba pandas shapely"),
    ],
)
def test_commands_import_only_what_they_need(cli, store, loaded, arguments, unwanted):
    assert store.sessionize("events").stats.rows == 2
    cli.environment["PYTHONPROFILEIMPORTTIME"] = "1"
    imported = set(re.findall(r"\| +(\w+)\.[\w.]+$", cli(*arguments.split()).stderr, re.M))
    assert "typer" in imported and not imported & set(unwanted.split())


def test_the_demo_runs(cli, tmp_path):
    said = cli("demo").stderr
    assert len(re.findall(r"100% of \d+ tasks local", said)) == 6
    # SQL's buckets share tasks, as the machine's cores allow.
    assert said.count("100% of 32 tasks local") >= 5
    assert "refreshed sessions in part" in said
    assert "/checkout" in (tmp_path / "cohabit-demo/paths.html").read_text()
    assert pq.read_metadata(tmp_path / "cohabit-demo/clicks-with-users.parquet").num_rows > 10**6
    assert not (tmp_path / "store").exists()
    assert "not an empty directory" in cli("demo", "cohabit-demo/logs", code=2).stderr


def test_what_other_threads_print_stays_out_of_the_data(capsys):
    output = OnlyOurOutput(sys.stdout)
    warning = threading.Thread(target=print, args=["a node died"], kwargs={"file": output})
    warning.start()
    warning.join()
    print("data", file=output)
    assert capsys.readouterr() == ("data\n", "a node died\n")


def test_the_help_lists_every_command_once(cli):
    listed = re.findall(r"^  ([a-z][\w-]+)  ", cli("--help").stdout, re.MULTILINE)
    assert sorted(listed) == sorted(typer.main.get_command(app).commands)
    assert listed.index("load") < listed.index("check") < listed.index("init")
