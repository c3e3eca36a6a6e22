"""Queries by a second key: on a copy against a table of that key, and before and after `advise`."""

import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import cohabit
from bench import month
from bench.clicks import Clicks
from bench.hosts import WORKERS, Network
from bench.measure import compare, fingerprint_of, warm
from bench.trials import Trials, as_driver, can_make_hosts, new_store, run_on_driver
from bench.workload import Workload
from cohabit.placement.topology import Node

_USERS_AN_ACCOUNT = 5
_NODES, _ROUNDS = WORKERS[:4], 5
_STEPS = "steps := [$$event = 'view'$$, $$event = 'cart'$$, $$event = 'buy'$$], within := '1d'"
_BY_ACCOUNT = {
    "a funnel by account": f"SELECT step, keys FROM funnel(events, {_STEPS}, unit := 'account_id')",
    "pauses within each account": """
        SELECT event, max(pause) AS longest FROM (
            SELECT event, epoch_us(ts - lag(ts) OVER (PARTITION BY account_id ORDER BY ts)) AS pause
            FROM events) GROUP BY event""",
    "distinct accounts each day": """
        SELECT ts::date AS day, count(DISTINCT account_id) AS accounts FROM events GROUP BY 1""",
    "a join with the accounts": """
        SELECT tier, count(*) AS events FROM events JOIN accounts USING (account_id) GROUP BY 1""",
    "one account's events": "SELECT ts, event FROM events WHERE account_id = 7",
}
_OTHERS = {
    "a join with the users": """
        SELECT country, count(*) AS events FROM events JOIN users USING (user_id) GROUP BY 1""",
    "a join with the pages": """
        SELECT section, count(*) AS events FROM events JOIN pages USING (page) GROUP BY 1""",
    "sessions": "SELECT count(*) AS sessions FROM sessionize(events)",
}
_BY_SESSION = {
    "the slowest page of each visit": """
        SELECT count(*) AS visits, avg(ms) AS ms FROM (
            SELECT max(load_ms) AS ms FROM events GROUP BY visit_id)""",
    "a funnel by visit": f"SELECT step, keys FROM funnel(events, {_STEPS}, unit := 'visit_id')",
    "sessions": _OTHERS["sessions"],
    "top pages": "SELECT page, count(*) AS n FROM events GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 10",
}


def second_key(workload: Workload) -> None:
    files = _files(workload)
    homes = {name: files["accounts"][0].with_name(name) for name in ("loaded", "a copy", "none")}
    for name, home in homes.items():
        shutil.rmtree(home, ignore_errors=True)
        store, key = cohabit.open(home), "account_id" if name == "loaded" else "user_id"
        for number, batch in enumerate(files["events"]):
            store.load("events", batch, key=key, time="ts")
            if name == "a copy" and not number:
                store.sql("FROM events").into("by_account", key="account_id", time="ts")
            store.refresh()
        partner = {"a copy": "by_account", "loaded": "events"}.get(name)
        store.load("accounts", files["accounts"], key="account_id", colocate_with=partner)
    for title, sql in _BY_ACCOUNT.items():
        timed = partial(warm, month.cohabit_query, repeats=9, most_seconds=3)
        results = {name: timed(home, sql) for name, home in homes.items()}
        compare(title, results, "with a copy, at most 1.2 times as long as loaded by that key")
    for home in homes.values():
        shutil.rmtree(home)


def advice(workload: Workload) -> None:
    if can_make_hosts("advice"):
        _files(workload)
        run_on_driver(__name__, workload, workers=len(_NODES))


def _files(workload: Workload) -> dict[str, list[Path]]:
    """Write the month of clicks with an account for each user and an id for each user's hour."""
    clicks = Clicks(workload.root, workload.scale).generate()
    directory, users = clicks.directory / "accounts", pq.read_table(clicks.users)["user_id"]
    files = {"events": [directory / Path(batch).name for batch in clicks.batches]}
    files |= {"accounts": [directory / "accounts.parquet"], "users": [Path(clicks.users)]}
    files["pages"] = list(map(Path, clicks.small_tables()["pages"]))
    if not files["accounts"][0].exists():
        directory.mkdir(exist_ok=True)
        for batch, path in zip(clicks.batches, files["events"], strict=True):
            rows = pq.read_table(batch)
            user = pc.index_in(rows["user_id"], users).to_numpy().astype(np.int64)
            hour = rows["ts"].to_numpy().astype("datetime64[h]").astype(np.int64)
            rows = rows.append_column("account_id", pa.array(user // _USERS_AN_ACCOUNT))
            pq.write_table(rows.append_column("visit_id", pa.array(hour * len(users) + user)), path)
        ids = np.arange(len(users) // _USERS_AN_ACCOUNT + 1)
        tiers = pa.array(["free", "team", "enterprise"]).take(ids % 3)
        pq.write_table(pa.table({"account_id": ids, "tier": tiers}), files["accounts"][0])
    return files


def _experiment(network: Network, workload: Workload, disks: Path) -> None:
    nodes = [Node(name, f"/rack/{name}") for name in _NODES]
    store, files = new_store(disks, "advice", nodes, {"replicas": 2}), _files(workload)
    keys = {"events": "user_id", "users": "user_id", "accounts": "account_id", "pages": "page"}
    for name, key in keys.items():
        urls = [f"file://{path}" for path in files[name]]
        store.load(name, urls, key=key, time="ts" if name == "events" else None)
    print(f"\n{len(nodes)} workers, r = 2; megabytes on the wire, for {_ROUNDS} rounds")
    workloads = {"by account": _BY_ACCOUNT | _OTHERS, "by visit": _BY_SESSION}
    for title, queries in workloads.items():
        before, answers = _run(network, store, queries)
        found = store.advise()
        print(f"\nthe workload {title}: {before:,.1f} MB")
        for each in found:
            figures = (
                f"{each['saved_bytes'] / 1e6:,.1f} MB, room {each['room_bytes'] / 1e6:,.1f} MB"
            )
            print(f"  {each['kind']}, {each['name']}: {figures}")
        room = _room(store)
        for command in (command for each in found for command in each["commands"]):
            print(f"    {command}", flush=True)
            arguments = [*shlex.split(command), "--store", str(store.path)]
            subprocess.run([sys.executable, "-m", *arguments], check=True, capture_output=True)
        after, again = _run(network, store, queries)
        if again != answers:
            raise SystemExit(f"{title}: the rows differ after the advice")
        predicted = sum(each["saved_bytes"] for each in found) / 1e6
        print(
            f"  afterwards {after:,.1f} MB, a fall of {before / after:,.0f} times; the predicted"
            f" saving over the real one is {predicted / (before - after):.2f}, and the room changed"
            f" by {(_room(store) - room) / 1e6:,.1f} MB"
        )
    print("  target: a tenfold fall, and a prediction within a factor of two")


def _run(
    network: Network, store: cohabit.Store, queries: dict[str, str]
) -> tuple[float, list[Any]]:
    """Run some rounds. Return the megabytes on the wire, and the last results' hashes."""
    trials = Trials(network)
    jobs: list[Callable[[], pa.Table]] = [store.sql(sql).to_arrow for sql in queries.values()]
    for _ in range(_ROUNDS):
        results = [trials.run(job) for job in jobs]
    return sum(trials.megabytes), list(map(fingerprint_of, results))


def _room(store: cohabit.Store) -> int:
    return sum(file["bytes"] * len(file["nodes"]) for file in store.ls())


if __name__ == "__main__":
    with as_driver() as (network, workload, disks, _):
        _experiment(network, workload, disks)
