"""Small stores to back up, and what they and their backups hold."""

import io
import json
from datetime import UTC, datetime, timedelta

import pyarrow as pa


def day(number):
    times = [datetime(2024, 3, 1) + timedelta(days=number, minutes=n) for n in range(12)]
    return pa.table({"k": [n % 6 for n in range(12)], "ts": times})


def load(store, number, **options):
    store.load("events", day(number), key="k", time="ts", buckets=3, **options)


def contents(store):
    tables = {t["name"]: store.sql(f'FROM "{t["name"]}"') for t in store.status()["tables"]}
    found = {name: sorted(map(repr, tables[name].to_arrow().to_pylist())) for name in tables}
    for file in (file for file in store.ls() if file["table"] is None):
        store.get(file["name"], sink := io.BytesIO())
        found[file["name"]] = file["locator"], sink.getvalue()
    return found


def objects(place):
    return sorted(place.glob("*/*/part-*"))


def manifests(place):
    return sorted(place.glob("manifests/*"))


def age(place, days, count=None):
    """Make all backups in a place, or the first `count`, this many days old."""
    then = datetime.now(UTC) - timedelta(days=days)
    for path in manifests(place)[:count]:
        number, _, digest = path.name.split("-")
        path.rename(path.with_name(f"{number}-{then:%Y%m%dT%H%M%SZ}-{digest}"))
    change_marker(place, manifests=[f"manifests/{path.name}" for path in manifests(place)])


def change_marker(place, **fields):
    """Without `manifests`, the marker is as the first release with backups wrote it."""
    marker = json.loads((path := place / "cohabit-backup.json").read_text())
    path.write_text(json.dumps({"format": 1, "store": marker["store"]} | fields))
