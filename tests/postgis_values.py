"""Writes PostGIS's value of each expression in `postgis_cases.py` to `fixtures/postgis.json.gz`.

Usage: python tests/postgis_values.py PREFIX, where PREFIX/bin has PostgreSQL with PostGIS.
"""

import gzip
import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from postgis_cases import SUITES, query

VALUES = Path(__file__).parent / "fixtures" / "postgis.json.gz"
REFUSED = {"refused": True}

_SETUP = f"""
    CREATE EXTENSION postgis;
    CREATE FUNCTION tried(query text, cases int) RETURNS json LANGUAGE plpgsql AS $$
    DECLARE results json[]; one json;
    BEGIN
        FOR i IN 0 .. cases - 1 LOOP
            BEGIN EXECUTE query INTO one USING i;
            EXCEPTION WHEN OTHERS THEN one := '{json.dumps(REFUSED)}';
            END;
            results := array_append(results, one);
        END LOOP;
        RETURN to_json(results);
    END $$;
"""


@contextmanager
def server(prefix):
    """Start a server on a socket of its own, and yield a function that gives a script's lines."""
    # PostgreSQL does not run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments, script=None):
            command = [prefix / "bin" / program, *arguments]
            settings = {"PGDATA": f"{folder}/data", "PGHOST": folder, "PGUSER": "postgres"}
            settings["PROJ_DATA"] = str(prefix / "share" / "proj")
            options = {"user": user, "cwd": folder, "env": settings, "stdout": subprocess.PIPE}
            return subprocess.run(command, input=script, text=True, check=True, **options).stdout

        run("initdb", "--no-sync", "--auth=trust", "--username=postgres")
        options = f"-k {folder} -c listen_addresses= -c client_min_messages=error"
        run("pg_ctl", "start", "--log=log", f"--options={options}")
        try:
            yield lambda sql: run("psql", "-XAtq", "-vON_ERROR_STOP=1", script=sql).splitlines()
        finally:
            run("pg_ctl", "stop", "--mode=immediate")


def _loaded(line):
    # ST_LineLocatePoint of an empty point gives stray numbers near 1e-311, which vary by run.
    return json.loads(line, parse_float=lambda text: round(float(text), 100))


def main(prefix):
    with server(prefix) as lines_of:
        (version,) = lines_of(f"{_SETUP} SELECT postgis_lib_version();")
        found = {"version": version}
        for suite, (forms, cases, _) in SUITES.items():
            queries = (query(suite, [f"to_json({form})"], "i = $1") for form in forms)
            script = "".join(f"SELECT tried($q${each}$q$, {len(cases)});" for each in queries)
            found[suite] = dict(zip(forms, map(_loaded, lines_of(script)), strict=True))
    VALUES.write_bytes(gzip.compress(json.dumps(found).encode(), mtime=0))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
