"""Runs in every process of a test's Ray node, and keeps it out of all other nodes' directories.

A breach fails at once, and is recorded for the test, as the code under test may go round it.
"""

import os
import re
import sys

NODE = os.environ.get("GUARDED_NODE")
EVENTS = {"open", "os.scandir", "os.listdir", "os.mkdir", "os.remove", "os.rename", "os.link"}


def guard(event, arguments):
    if event == "sqlite3.connect" or (
        event in EVENTS and isinstance(arguments[0], str | os.PathLike)
    ):
        found = re.search(r"/nodes/(n\d+)(/|$)|catalog\.sqlite", str(arguments[0]))
        if found and found[1] != NODE:
            with open(os.environ["BREACHES"], "a") as log:  # noqa: PTH123 - pathlib is not loaded
                print(NODE, event, arguments[0], file=log)
            raise PermissionError(f"{NODE} may not touch {arguments[0]}")


if NODE:
    sys.addaudithook(guard)
