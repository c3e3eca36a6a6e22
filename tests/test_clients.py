"""Other tools as clients: PEP 249, SQLAlchemy, pandas, Polars, a notebook and the shell."""

import os
import subprocess
import sys
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import duckdb
import nbformat
import pandas
import pexpect
import polars
import psutil
import pyarrow as pa
import pytest
import sqlalchemy
from nbclient import NotebookClient
from ray_cluster import wait_until

import cohabit
from cohabit import dbapi

EVENTS = pa.table(
    {
        "user id": pa.array([UUID(int=n % 3).bytes for n in range(30)], pa.uuid()),
        "ts": [datetime(2024, 3, 1, 0, n) for n in range(30)],
        "order": range(30),
        "price": pa.array([Decimal("1.50")] * 30, pa.decimal128(9, 2)),
        "page": ["<b>50%</b>"] * 30,
    }
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    store = cohabit.open(tmp_path_factory.mktemp("clients") / "store")
    store.load("events", EVENTS, key="user id", time="ts")
    store.sql('CREATE VIEW early AS FROM events WHERE "order" < 2')
    return store.path


def test_a_cursor_follows_pep_249(path):
    with dbapi.connect(path) as connection:
        cursor = connection.cursor()
        with pytest.raises(dbapi.ProgrammingError):
            cursor.fetchone()
        cursor.execute(
            'SELECT "order", page, ts, price FROM events WHERE "order" < ? ORDER BY 1', [5]
        )
        codes = [column[1] for column in cursor.description]
        assert codes == [dbapi.NUMBER, dbapi.STRING, dbapi.DATETIME, dbapi.NUMBER]
        assert codes[0] != dbapi.STRING and cursor.description[3][4:6] == (9, 2)
        assert cursor.fetchone() == (0, "<b>50%</b>", datetime(2024, 3, 1), Decimal("1.50"))
        assert [len(cursor.fetchmany()), len(cursor.fetchmany(2)), len(cursor.fetchall())] == [
            1,
            2,
            1,
        ]
        assert cursor.fetchone() is None
        assert cursor.execute("DROP VIEW IF EXISTS nothing").description is None
        for query, error in ("FROM nope", "Programming"), ("SELECT page::int FROM events", "Data"):
            with pytest.raises(getattr(dbapi, f"{error}Error")):
                cursor.execute(query)
    with pytest.raises(dbapi.InterfaceError):
        cursor.execute("SELECT 1")
    with pytest.raises(dbapi.OperationalError, match="no store"):
        dbapi.connect(path / "nope")


def test_a_cursor_gives_the_values_that_duckdbs_does(path):
    query = """
        SELECT sum(1), 1.5, DATE 'infinity', TIMESTAMP_NS '2024-01-01 00:00:00.000000001',
            TIMETZ '10:00:00+02', INTERVAL '1 month 2 hours', MAP {1: [$1::uuid, NULL]},
            [1, 2]::int[2], md5_number('b'), {'a': '[1]'::json}, 'a'::blob, NULL
    """
    ours = dbapi.connect(path).execute(query, [UUID(int=7)]).fetchall()
    assert repr(ours) == repr(duckdb.execute(query, [UUID(int=7)]).fetchall())


@pytest.mark.filterwarnings("ignore:pandas only supports SQLAlchemy")
def test_pandas_and_polars_connect(path):
    engine, query = (
        sqlalchemy.create_engine(f"cohabit:///{path}"),
        'SELECT sum("order") n FROM events',
    )
    for connection in (engine, dbapi.connect(path)):
        assert pandas.read_sql(query, connection)["n"].tolist() == [435]
        assert polars.read_database(query, connection)["n"].to_list() == [435]
    assert sorted(pandas.read_sql_table("early", engine)["order"]) == [0, 1]


def test_reflection(path):
    engine = sqlalchemy.create_engine(f"cohabit:///{path}?timezone=Asia/Tokyo")
    inspector = sqlalchemy.inspect(engine)
    assert (inspector.get_table_names(), inspector.get_view_names()) == (["events"], ["early"])
    (metadata := sqlalchemy.MetaData()).reflect(engine, views=True)
    events = metadata.tables["events"]
    kinds = ["UUID", "TIMESTAMP", "BIGINT", "DECIMAL(9, 2)", "VARCHAR"]
    assert [column.type.compile(engine.dialect) for column in events.columns] == kinds
    query = sqlalchemy.select(events.c.order).where(events.c["user id"] == UUID(int=1))
    with engine.connect() as connection:
        assert connection.scalars(query.order_by(events.c.ts).offset(8)).all() == [25, 28]
        parity = (events.c.order % 2).label("parity")
        totals = sqlalchemy.select(parity, sqlalchemy.func.count()).group_by(parity)
        assert sorted(connection.execute(totals)) == [(0, 15), (1, 15)]
        assert connection.exec_driver_sql("SELECT hour(to_timestamp(0))").scalar() == 9


@pytest.mark.slow
def test_the_reading_part_of_sqlalchemys_own_suite(tmp_path):
    suite = Path(__file__).parent / "sqlalchemy_suite"
    command = [sys.executable, "-m", "pytest", "-q", "suite.py", f"--dburi=filled:///{tmp_path}/s"]
    done = subprocess.run(command, cwd=suite, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:]
    assert int(done.stdout.split(" passed")[0].split()[-1]) > 500


@pytest.mark.slow
def test_a_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    # JupySQL's makers' library must not report to them.
    monkeypatch.setenv("PLOOMBER_STATS_ENABLED", "false")
    monkeypatch.setenv("PLOOMBER_VERSION_CHECK_DISABLED", "true")
    cells = [
        f"import cohabit\nstore = cohabit.open({str(path)!r})\nstore",
        "store.sql('FROM events ORDER BY ts')",
        "store.sql('FROM early').explain()",
        # Its rows would take hours.
        "store.sql('FROM events, range(10_000_000_000)')",
        "cohabit.common.notebook._QUIET_SECONDS = 0\n_ = list(store.map_buckets(len, 'events'))",
        # JupySQL fails beside a pyspark that has no gRPC.
        f"import sys; sys.modules['pyspark'] = None\n%load_ext sql\n%sql cohabit:///{path}",
        "%sql SELECT count(*) * 111 AS n FROM early",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    client, shown = NotebookClient(notebook, timeout=180), []
    process = client.process_message
    client.process_message = lambda sent, *more: shown.append(sent) or process(sent, *more)
    client.execute()
    html = [
        "".join(o.get("data", {}).get("text/html", "") for o in c.outputs) for c in notebook.cells
    ]
    assert "<td>events</td>" in html[0] and "<td>early</td>" in html[0]
    assert html[1].count("&lt;b&gt;50%") == 20 and "the first 20 rows" in html[1]
    assert "tier 2" in html[2] and "<table>" in html[2] and "the first 20 rows" in html[3]
    assert "<progress" in str(shown) and html[4] == ""
    assert "<td>222</td>" in html[6]


@pytest.mark.slow
def test_the_shell(path, tmp_path):
    settings = {"XDG_STATE_HOME": str(tmp_path), "TERM": "xterm", "PROMPT_TOOLKIT_NO_CPR": "1"}

    def start():
        arguments = ["-m", "cohabit", "sql", "--store", str(path)]
        shell = pexpect.spawn(sys.executable, arguments, env=os.environ | settings, timeout=120)
        shell.expect("cohabit>")
        return shell

    def enter(keys, *expected):
        shell.send(keys)
        for each in expected:
            shell.expect(each)

    def wait_for_work():
        """Wait until the prompt has let go of the terminal, and the query has used some CPU."""
        wait_until(shell.getecho, "the prompt to end")
        process = psutil.Process(shell.pid)
        before = process.cpu_times().user
        wait_until(lambda: process.cpu_times().user > before + 0.5, "the query to run")

    shell = start()
    enter("FROM eve\t", "nts")
    enter("\rSELECT sum(pri\t", "ce")
    enter(") * 1001;\r", "45045.00", "cohabit>")
    enter("FROM nope;\r", "no table 'nope'", "cohabit>")
    for slow in ("FROM events, range(100_000_000_000) r", "FROM range(100_000_000_000) r"):
        enter(f"SELECT sum(hash(r.range)) {slow};\r")
        wait_for_work()
        enter("\x03", "interrupted", "cohabit>")
    enter("SELECT 6 * 7007;\r", "42042", "cohabit>")
    enter("\x04", pexpect.EOF)
    assert shell.wait() == 0
    shell = start()
    enter("\x1b[A", "7007")
    enter("\r", "42042", "cohabit>")
    enter(".quit\r", pexpect.EOF)


def test_sqlalchemy_takes_autocommit(path):
    engine = sqlalchemy.create_engine(f"cohabit:///{path}", isolation_level="AUTOCOMMIT")
    with engine.connect() as connection:
        assert connection.exec_driver_sql("SELECT count(*) FROM events").scalar() == 30
        with pytest.raises(sqlalchemy.exc.ArgumentError):
            engine.execution_options(isolation_level="SERIALIZABLE").connect()


@pytest.mark.embedded
def test_reflection_of_an_earlier_version(store):
    store.load("gone", pa.table({"k": [1]}), key="k", buckets=1)
    store.load("t", pa.table({"k": [1]}), key="k", buckets=1)
    version = store.history("t")[0]["version"]
    store.load("t", pa.table({"k": [2], "added": [3]}))
    store.load("later", pa.table({"k": [1]}), key="k", buckets=1)
    store.drop("gone")
    engine = sqlalchemy.create_engine(f"cohabit:///{store.path}?as_of={version}")
    (metadata := sqlalchemy.MetaData()).reflect(engine)
    columns = {name: table.columns.keys() for name, table in metadata.tables.items()}
    assert columns == {"gone": ["k"], "t": ["k"]}


@pytest.mark.embedded
def test_closing_a_connection_lets_go_of_its_cursors_files(store):
    store.load("t", pa.table({"k": [1, 2]}), key="k", buckets=1)
    (file,) = (Path(replica["path"]) for replica in store.locate("t"))
    connection = dbapi.connect(store.path)
    cursor = connection.execute("FROM t")
    assert cursor.fetchone() == (1,)
    store.drop("t")
    connection.close()
    store.vacuum()
    assert not list(file.parent.glob(f"*{file.name}*"))
