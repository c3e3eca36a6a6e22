"""Random work and faults against a model: `python tests/fault_machine.py DIR SEED FAULTS`.

Half of the faults are a machine's. Between two repairs they harm at most r - 1 nodes, which is what
a store promises to survive, so its contents must match the model after every step. The other half
are an operator's, and are in fault_operator.py. One seed always gives one run.
"""

import argparse
import errno
import io
import itertools
import logging
import os
import shutil
import sys
from collections import Counter, defaultdict
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from unittest.mock import patch

import pyarrow as pa
from fault_backups import Backups
from fault_corrections import Corrections
from fault_harness import Harness
from fault_lake import Lake
from fault_operator import MISTAKES, Episode
from fault_refresh import QUERIES
from helpers import (
    config_of,
    files_in_catalog,
    files_on_disk,
    flip,
    lose_catalog,
    mount,
    oracle,
    rows,
    table_of,
    unmount,
)

import cohabit
from cohabit.common.system import durable

LOCATIONS = ["/a/h1", "/a/h1", "/a/h2", "/a/h3", "/b/h4", "/b/h5", "/b/h6", "/b/h6"]
NODES = {f"n{number}": location for number, location in enumerate(LOCATIONS, 1)}
TABLES = ("events", "users")
DERIVED = ("visits", "totals", "part")
GAP = timedelta(hours=3)
START = datetime(2024, 3, 1)
SCHEMA = pa.schema({"k": pa.int64(), "v": pa.int64(), "ts": pa.timestamp("us")})
# A merge of a dozen rows then streams, finds a hot key, and writes several runs.
SMALL_RUNS = {
    "cohabit.tables.layout.key_directory.MARK_ROWS": 2,
    "cohabit.tables.maintain.merge_policy.SMALL_BYTES": 50,
    "cohabit.tables.read.slices._FEWEST_ROWS": 2,
    "cohabit.tables.write.run_writer.RUN_BYTES": 200,
}


def as_table(listed):
    return pa.Table.from_pylist(
        [dict(zip(SCHEMA.names, row, strict=True)) for row in listed], SCHEMA
    )


def visits_of(events):
    """Sessions, by a plain reading of their definition."""
    visits = []
    for key, time, value in sorted((k, ts, v) for k, v, ts in events.elements() if k is not None):
        last = visits[-1] if visits and visits[-1][0] == key else None
        if last and time - last[3] <= GAP:
            visits[-1] = (*last[:3], time, last[4] + 1, last[5] + value)
        else:
            visits.append((key, last[1] + 1 if last else 1, time, time, 1, value))
    return Counter(visits)


def totals_of(visits):
    return Counter(Counter(visit[0] for visit in visits).items())


class Machine:
    def __init__(self, harness, directory):
        self.harness, self.random, self.faults = harness, harness.random, harness.faults
        (directory / "cluster.toml").write_text(config_of(LOCATIONS))
        self.store = cohabit.open(directory / "store").init(config=directory / "cluster.toml")
        self.model = {}
        self.unacknowledged = []
        """Earlier states that a recovery may go back to, as the changes since then crashed."""
        self.harmed, self.down, self.wiped, self.full = set(), set(), set(), set()
        self.unheard = set()
        """Down during a recovery. Such a node may have a change whose writer was killed."""
        self.reader = None
        self.versions = {}
        """What each table had at each of its versions."""
        self.serial = itertools.count()
        self.fill_disks_on_demand()
        first = [(0, 0, START)]
        self.store.load("events", as_table(first), key="k", time="ts", buckets=3, unique="v")
        self.store.load("users", as_table(first), colocate_with="events", time="ts")
        self.store.sessionize("events", gap=GAP, agg="sum(v) AS v").into("visits")
        self.store.sql("SELECT k, count(*) AS visits FROM visits GROUP BY k").into("totals")
        query, key, self.part_of = self.random.choice(QUERIES)
        self.store.sql(query).into("part", key=key)
        self.model = self.current({name: Counter(first) for name in TABLES})
        self.backups = Backups(self, directory)
        self.lake = Lake(self, directory / "lake", TABLES, as_table)
        self.corrections = Corrections(self, as_table)

    def run(self, faults):
        weights = {
            self.load: 4,
            self.rewrite: 4,
            self.corrections.deliver_again: 2,
            self.corrections.replace_where: 2,
            self.put: 4,
            self.lake.load_lake: 2,
            self.rm: 1,
            self.undo: 3,
            self.look_back: 1,
            self.query: 2,
            self.upkeep: 4,
            self.lose_node: 2,
            self.flip_bytes: 4,
            self.fill_disk: 1,
            self.lose_the_catalog: 1,
            self.start_reader: 1,
            self.refresh: 4,
            self.refresh_part: 2,
            self.backups.back_up: 3,
            self.backups.damage: 0.5,
            self.backups.lose_a_file: 1,
            self.heal: 1,
        }
        while self.faults.total() < faults:
            for name in TABLES:
                self.versions[name, self.store.history(name)[-1]["version"]] = self.model[name]
            self.harness.step(weights)
            assert self.observed() == self.model
            self.check_staleness()
            self.harness.note(self.store.ls())
        self.heal()

    def observed(self, store=None):
        store = store or self.store
        found = {name: rows(table_of(store, name)) for name in TABLES + DERIVED}
        for file in store.ls():
            if file["table"] is None:
                store.get(file["name"], sink := io.BytesIO())
                found[file["name"]] = sink.getvalue()
        return found

    def load(self):
        name, replace = self.random.choice(TABLES), self.random.random() < 0.35
        batch = [self.row(self.random.choice([None, *[7] * 8, *range(20)])) for _ in range(8)]
        table = as_table(batch)
        after = Counter(batch) + (Counter() if replace else self.model[name])
        self.change(
            lambda: self.store.load(name, table, replace=replace), self.model | {name: after}
        )

    def row(self, key):
        """Some come late."""
        number = next(self.serial)
        return key, number, START + timedelta(hours=number - self.random.choice([0, 0, 0, 99]))

    def query(self):
        """The paths through key directories, which `observed` does not take."""
        key = self.random.randrange(20)
        sql = self.random.choice(
            [
                "SELECT k, count(*), sum(v), max(ts) FROM events GROUP BY k",
                "SELECT u.v, sum(e.v) FROM events e JOIN users u USING (k) GROUP BY 1",
                "SELECT count(*), min(ts), max(ts) FROM events",
                f"FROM events WHERE k = {key}",
            ]
        )
        tables = {name: as_table(self.model[name].elements()) for name in TABLES}
        assert rows(self.store.sql(sql)) == rows(oracle(sql, **tables)), sql

    def rewrite(self):
        store, name, key = self.store, self.random.choice(TABLES), self.random.randrange(20)
        before, row, buckets = self.model[name], self.row(key), self.random.randint(2, 4)
        others = Counter({each: count for each, count in before.items() if each[0] != key})
        batch = as_table([row])
        work, after = self.random.choice(
            [
                (lambda: store.compact(name), before),
                (lambda: store.rebucket(name, buckets=buckets), before),
                (lambda: store.alter(name, types={"v": "integer"}), before),
                (lambda: store.delete(name, f"k = {key}"), others),
                (
                    lambda: store.delete(name, f"k IN (SELECT k FROM {name} WHERE k = {key})"),
                    others,
                ),
                (lambda: store.load(name, batch, upsert=True), others + Counter([row])),
            ]
        )
        self.change(work, self.model | {name: after})

    def put(self):
        names = self.random.sample("abcde", 2)
        files = {
            f"{n}.bin": self.random.randbytes(self.random.choice([0, 9, 70_000])) for n in names
        }
        source = self.store.path.parent / "source"
        shutil.rmtree(source, ignore_errors=True)
        source.mkdir()
        for name, data in files.items():
            (source / name).write_bytes(data)
        locator = self.random.choice([None, "x", "y"])
        self.change(
            lambda: self.store.put(source, locator=locator, replace=True), self.model | files
        )

    def rm(self):
        if names := sorted(self.model.keys() - TABLES - {*DERIVED}):
            name = self.random.choice(names)
            after = {key: value for key, value in self.model.items() if key != name}
            self.change(lambda: self.store.rm(name), after)

    def undo(self):
        if (chosen := self.earlier_version()) is not None:
            name, version, is_last = chosen
            after = self.model | {name: self.versions[name, version]}
            self.change(lambda: self.store.undo(name, to=None if is_last else version), after)

    def look_back(self):
        if (chosen := self.earlier_version()) is not None:
            name, version, _ = chosen
            found = self.store.map_buckets(lambda bucket: bucket, name, as_of=version)
            assert rows(found) == self.versions[name, version]

    def earlier_version(self):
        name = self.random.choice(TABLES)
        earlier = self.store.history(name)[:-1]
        if restorable := [change for change in earlier if change["restorable"]]:
            change = self.random.choice([restorable[-1], self.random.choice(restorable)])
            return name, change["version"], change == earlier[-1]
        return None

    def upkeep(self):
        store, node = self.store, self.random.choice(list(NODES))

        def drain():
            store.node_drain(node)

        work = self.random.choice([store.repair, store.rebalance, store.vacuum, drain])
        self.perhaps_crashing(work)
        if work is drain:
            store.node_drain(node, cancel=True)

    def refresh(self):
        """Each table has a commit of its own, and `totals` is derived from `visits`."""
        count, is_full = self.random.choice([1, 2, 2]), self.random.random() < 0.1
        states = self.refreshed(self.model)[:count]
        self.change(lambda: self.store.refresh(DERIVED[count - 1], full=is_full), *states)

    def refreshed(self, model):
        """The states after the first derived table is brought up to date, and after both are."""
        first = model | {"visits": visits_of(model["events"])}
        return first, first | {"totals": totals_of(first["visits"])}

    def refresh_part(self):
        state = self.model | {"part": self.part_of(self.model["events"])}
        self.change(lambda: self.store.refresh("part"), state)

    def current(self, model):
        return self.refreshed(model)[-1] | {"part": self.part_of(model["events"])}

    def check_staleness(self):
        """A table that is not called stale has the rows of its query."""
        for table in self.store.status()["tables"]:
            if table["name"] in DERIVED and not table["stale"]:
                assert self.model[table["name"]] == self.current(self.model)[table["name"]]

    def change(self, work, *states):
        """The work has a commit for each of the states."""
        if self.perhaps_crashing(work):
            self.model, self.unacknowledged = states[-1], []
        elif (found := self.observed()) in states:
            self.unacknowledged += [self.model, *states[: states.index(found)]]
            self.model = found

    def perhaps_crashing(self, work):
        def is_for_lack_of_room(error):
            return self.full and "stay where they were" in str(error)

        return self.harness.perhaps_crashing(work, self.store, is_for_lack_of_room)

    def victim(self):
        choices = sorted(self.harmed if len(self.harmed) == 2 else NODES)
        self.harmed.add(node := self.random.choice(choices))
        return node

    def lose_node(self):
        if (node := self.victim()) not in self.down:
            unmount(self.store, node)
            self.down.add(node)
            if self.random.random() < 0.3:
                self.wiped.add(node)
            self.faults["lost node"] += 1

    def flip_bytes(self):
        """A disk decays, in any of its files: replicas, orphans or the journal."""
        paths = (self.store.path / "nodes" / self.victim()).glob("*/**/*")
        files = sorted(p for p in paths if p.is_file() and p.stat().st_size)
        for path in self.random.sample(files, min(len(files), self.random.randint(1, 16))):
            if self.random.random() < 0.2:
                path.unlink()
                self.faults["deleted file"] += 1
            else:
                flip(path, self.random.randrange(path.stat().st_size))
                self.faults["flipped byte"] += 1

    def fill_disk(self):
        self.full = {self.random.choice(list(NODES))}
        self.faults["full disk"] += 1

    def fill_disks_on_demand(self):
        replacing = durable.replacing

        @contextmanager
        def failing_midway(path, **options):
            with replacing(path, **options) as file:
                yield file
                if self.full.intersection(path.parts) and path.is_relative_to(self.store.path):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        durable.replacing = failing_midway

    def lose_the_catalog(self):
        self.reader = None
        self.unheard |= self.down
        lose_catalog(self.store)
        self.faults["lost catalog"] += 1
        try:
            self.perhaps_crashing(lambda: self.store.recover(force=True))
        finally:
            if not (self.store.path / "catalog.sqlite").exists():
                self.store.recover(force=True)
        if (found := self.observed()) in self.unacknowledged:
            self.model = found
        self.unacknowledged = []
        for node in self.store.status()["nodes"]:
            if node["draining"]:
                self.store.node_drain(node["name"], cancel=True)

    def start_reader(self):
        self.reader = self.store.map_buckets(lambda bucket: bucket, "events"), self.model["events"]

    def heal(self):
        self.full = set()
        mount(self.store, *sorted(self.down - self.wiped))
        left = {(each["kind"], each["node"]) for each in self.store.repair()["problems"]}
        assert left <= {("missed", node) for node in NODES if self.unheard}, left
        for node in sorted(self.wiped):
            self.store.node_remove(node)
            shutil.rmtree(self.store.path.parent / f"disk-{node}")
            self.store.node_add(node, location=NODES[node])
        if self.reader is not None and not self.wiped:
            self.read_old_snapshot()
        self.harmed, self.down, self.wiped, self.reader = set(), set(), set(), None
        assert self.store.vacuum(force=True)["kept_bytes"] == 0
        self.unacknowledged, self.unheard = [], set()
        assert self.store.check()["problems"] == []
        self.look_at_every_replica()
        self.harness.power.forget()
        for node in NODES:
            self.harness.power.sync_all(self.store.path / "nodes" / node)
        self.backups.sync()

    def read_old_snapshot(self):
        self.store.vacuum()
        result, expected = self.reader
        assert rows(result) == expected

    def look_at_every_replica(self):
        assert files_on_disk(self.store) == files_in_catalog(self.store)
        contents, sets = defaultdict(set), defaultdict(set)
        for replica in self.store.locate(""):
            contents[replica["name"]].add(Path(replica["path"]).read_bytes())
        for file in self.store.ls():
            assert len(contents[file["name"]]) == 1
            assert len({NODES[node] for node in file["nodes"]}) == len(file["nodes"]) == 3
            assert len({NODES[node][:2] for node in file["nodes"]}) == 2
            sets[file["locator"] or file["name"]].add(tuple(file["nodes"]))
        assert {len(used) for used in sets.values()} == {1}


def main(directory, seed, faults, mistakes):
    logging.disable(logging.WARNING)
    print("seed", seed, flush=True)
    directory.mkdir(exist_ok=True)
    harness, outcomes = Harness(directory, seed), Counter()
    for name, value in SMALL_RUNS.items():
        patch(name, value).start()
    patch("cohabit.common.remote.FIRST_PAUSE_SECONDS", 0).start()
    # One transfer at a time, so that a call's number always means the same call.
    patch("cohabit.backup.transfer._AT_ONCE", 1).start()
    if not mistakes:
        Machine(harness, directory).run(faults // 2)
    while harness.faults.total() < faults:
        harness.power.forget()
        outcomes[Episode(harness, directory / "operated", mistakes or MISTAKES).run()] += 1
    print(f"survived {harness.faults.total()} faults:", dict(sorted(harness.faults.items())))
    print("the operator's stores ended", dict(outcomes))
    print("trace", harness.trace.hexdigest()[:16])


if __name__ == "__main__":
    # Sets of names, and the steps of threads, must come in the same order each time.
    fixed = {"PYTHONHASHSEED": "0", "COHABIT_THREADS": "1"}
    if not os.environ.items() >= fixed.items():
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | fixed)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=lambda path: Path(path).resolve())
    parser.add_argument("seed", type=int)
    parser.add_argument("faults", type=int)
    parser.add_argument(
        "--mistakes", nargs="+", choices=MISTAKES, help="only these, by an operator"
    )
    main(**vars(parser.parse_args()))
