"""What the fault machine does to a process and to its disks, and what makes that repeatable."""

import hashlib
import itertools
import json
import os
import secrets
import shutil
import signal
import stat
import sys
import traceback
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random
from types import SimpleNamespace

import cohabit.catalog.files
from cohabit.catalog.database import Catalog

STEPS = {"os.rename", "os.remove", "catalog.read", "fcntl.flock"}


class Harness:
    """All chance comes from its seed: the faults, and also the store's tokens and times."""

    def __init__(self, directory, seed):
        self.random = Random(seed)
        self.faults = Counter()
        self.trace = hashlib.sha256()
        self.power = Power(directory / "synced")
        self.tokens, self.now = Random(seed), datetime(2025, 1, 1, tzinfo=UTC)
        harness = self

        class Clock(datetime):
            @classmethod
            def now(cls, zone=None):
                return harness.now

        cohabit.catalog.files.datetime = Clock
        secrets.token_hex = lambda size: self.tokens.randbytes(size).hex()
        shutil.disk_usage = lambda path: SimpleNamespace(free=1 << 40)

    def step(self, weights):
        chosen = self.random.choices(list(weights), list(weights.values()))[0]
        self.now += timedelta(seconds=1)
        self.note(chosen.__name__)
        chosen()

    def note(self, *facts):
        self.trace.update(repr(facts).encode())
        if os.environ.get("FAULT_TRACE"):
            print(*facts, flush=True)

    def perhaps_crashing(self, work, store, tolerated=lambda error: False):
        """Return whether the work was acknowledged. A crash is a real kill -9."""
        fatal_step = int(self.random.random() ** 2 * 160) if self.random.random() < 0.7 else None
        seed = self.random.getrandbits(64)
        if (child := os.fork()) == 0:
            self.tokens.seed(seed)
            _run_until(fatal_step, work, tolerated)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert code in (0, 2, -signal.SIGKILL)
        self.faults["crash"] += code < 0
        if self.random.random() < 0.2:
            self.faults["power cut"] += 1
            for node in sorted(store.path.glob("nodes/*/node.json")):
                self.power.cut(node.parent, self.random)
        self.note(code)
        return code == 0


def _run_until(fatal_step, work, tolerated):
    steps = itertools.count()

    def step(event, arguments):
        if event in STEPS and next(steps) == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    # Whether a read opens a connection depends on the clock, so the reads themselves are counted.
    read = Catalog.read
    Catalog.read = lambda catalog: sys.audit("catalog.read") or read(catalog)
    sys.addaudithook(step)
    try:
        work()
    except BaseException as error:
        if os.environ.get("FAULT_TRACE"):
            print("  refused:", str(error).partition("\n")[0], flush=True)
        if tolerated(error):
            os._exit(2)
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


class Power:
    """Remembers what has been fsynced on the nodes, so that a cut can drop all else.

    A file's bytes last once it is synced, and its name once its directory is. SQLite syncs the
    catalog out of Python's sight, and is taken at its word.
    """

    def __init__(self, directory):
        self.directory = directory
        self.forget()
        os.fsync = lambda descriptor: self.synced(Path(f"/proc/self/fd/{descriptor}").readlink())

    def forget(self):
        shutil.rmtree(self.directory, ignore_errors=True)
        self.directory.mkdir()

    def synced(self, path):
        if "nodes" not in path.parts:
            return
        if path.is_dir():
            names = {
                each.name: None if each.is_dir() else self._pin(each) for each in path.iterdir()
            }
            self._listing(path).write_text(json.dumps(names))
        else:
            (self.directory / f"{self._pin(path)}.whole").touch()

    def sync_all(self, node):
        """For what the machine itself has done to a disk."""
        for path in (node, *node.rglob("*")):
            self.synced(path)

    def cut(self, directory, random):
        listing = self._listing(directory)
        lasting = json.loads(listing.read_text()) if listing.exists() else {}
        # The kernel may have written a directory out unasked.
        if random.random() < 0.8:
            for path in sorted(directory.iterdir()):
                if path.is_dir() and path.name not in lasting:
                    shutil.rmtree(path)
                elif path.is_file() and lasting.get(path.name) != path.stat().st_ino:
                    path.unlink()
            for name, inode in lasting.items():
                if inode is not None and not (directory / name).exists():
                    os.link(self.directory / str(inode), directory / name)
        for path in sorted(directory.iterdir()):
            if path.is_dir():
                self.cut(path, random)
                continue
            if not (self.directory / f"{path.stat().st_ino}.whole").exists():
                path.chmod(path.stat().st_mode | stat.S_IWUSR)
                os.truncate(path, 0)
        self.synced(directory)

    def _pin(self, path):
        """A link keeps the bytes, and keeps the inode's number from being given again."""
        link = self.directory / str(path.stat().st_ino)
        if not link.exists():
            os.link(path, link)
        return int(link.name)

    def _listing(self, path):
        return self.directory / f"{hashlib.sha256(bytes(path)).hexdigest()}.json"
