"""The stores in `fixtures`. Do not regenerate them: they prove that old stores still open."""

import io
import tarfile
from datetime import date
from decimal import Decimal
from pathlib import Path

from helpers import bag, rows

import cohabit


def unpacked(version, directory):
    with tarfile.open(Path(__file__).parent / "fixtures" / f"format-{version}.tar.gz") as archive:
        archive.extractall(directory, filter="data")
    return cohabit.open(directory / f"format-{version}")


def assert_whole(store):
    assert store.check()["problems"] == []
    sessions = store.sessionize("events", agg="sum(v)").to_arrow().select([0, 4, 5])
    assert rows(sessions) == bag((1, 1, 0), (1, 2, 5), (2, 2, 1.5))
    named = (
        "SELECT name, land, max(tags) FROM events JOIN users USING (k) LEFT JOIN lands USING (name)"
    )
    assert store.sql(f"{named} GROUP BY ALL ORDER BY 1").to_arrow().to_pydict() == {
        "name": ["ann", "bo"],
        "land": ["Peru", None],
        "max(tags)": [None, ["a"]],
    }
    pinned = store.sql("FROM prices WHERE item = 'é' AND day = '2024-01-02'")
    assert rows(pinned) == bag(("é", date(2024, 1, 2), Decimal("1.50")))
    assert rows(store.sql("FROM loose WHERE k = '\\x00'::blob")) == bag((b"\0",))
    for layer in ("parks", "plots"):
        pairs = store.sjoin("trees", layer, "left", columns="tree,park")
        assert rows(pairs) == bag(("oak", "big"), ("elm", "well"), ("ash", None))
    assert store.extract("parks").to_geopandas().crs == "EPSG:4326"
    store.get("notes/a.txt", sink := io.BytesIO())
    assert sink.getvalue() == b"hello"
    assert [file["name"] for file in store.ls(where="genre = 'jazz'")] == ["a.mp4"]
