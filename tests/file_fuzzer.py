"""Runs the product on damaged files: `python tests/file_fuzzer.py DIR COUNT [FIRST_SEED]`.

A seed fixes a case. It damages a run and recomputes its checksums, or damages an input. Each use
must give rows or an error that names the file. Cases run in a child, so that a crash is seen.
"""

import json
import resource
import shutil
import signal
import subprocess
import sys
import traceback
from collections import Counter
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from random import Random
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely
from damaged_files import damaged_run, in_catalog, mutated, parts_of, replace_file

import cohabit
from cohabit.common import arrays
from cohabit.common.pointers import OutOfBoundsError

SMALL_PAGES = {
    "cohabit.common.parquet._ROW_GROUP_ROWS": 250,
    "cohabit.common.parquet._PAGE_ROWS": 80,
    "cohabit.common.parquet._DICTIONARY_BYTES": 600,
    "cohabit.tables.layout.key_directory.MARK_ROWS": 50,
}
SMALL_SLICES = {
    "cohabit.tables.read.key_ranges.LEAST_TASK_BYTES": 20_000,
    "cohabit.tables.read.key_ranges.MOST_TASK_BYTES": 30_000,
    "cohabit.tables.read.slices._FEWEST_ROWS": 20,
    "cohabit.tables.read.slices.SLICE_BYTES": 4000,
    "cohabit.tables.write.run_writer.RUN_BYTES": 15_000,
}
TABLES = {
    "text": ("'user 7'", lambda n: [f"user {v}" for v in n], "k", "snappy"),
    "plain": ("'é7'", lambda n: [f"é{v}" if v != 3 else None for v in n], "k", "none"),
    "integers": ("21", lambda n: 3 * n, "k", "none"),
    "rare": ("7", lambda n: n * np.arange(len(n)) % 400, "k", "lz4"),
    "dates": ("date '1970-01-08'", lambda n: n.astype("datetime64[D]"), "k", "zstd"),
    "pairs": ("7", lambda n: n, "k,page", "gzip"),
}
"""For each: a key as SQL, what makes its keys, the key's columns and the codec."""
LAYERS = {"areas": "none", "spots": "snappy"}
_MOST_CPU_SECONDS = 60
_MOST_KIB = 2**20


def events(keys, seed, count=600):
    random = np.random.default_rng(seed)
    numbers = random.integers(0, 2**40, count)
    return pa.table(
        {
            "k": keys(np.minimum(random.zipf(1.3, count), 40 + numbers % 9)),
            "ts": pa.array(17 * 10**14 + numbers % (2 * 10**10), pa.timestamp("us")),
            "page": pa.array(["/a", "/b", "/é", None]).take(numbers % 4),
            "url": [f"/page/{v}" * (v % 3) for v in numbers.tolist()],
            "v": pa.array(numbers % 1000, mask=numbers % 7 == 0),
            "tiny": (numbers % 50).astype(np.int8),
            "x": numbers / 7,
            "tags": [["a"] * (v % 3) for v in numbers.tolist()],
        }
    )


def shapes(name, count=60):
    points = shapely.points(np.random.default_rng(len(name)).random((count, 2)) * 10)
    if name == "spots":
        points = shapely.points(np.random.default_rng(0).random((5 * count, 2)) * 10)
        return pa.table({"spot": range(len(points)), "geometry": shapely.to_wkb(points)})
    kinds = [
        lambda p: p.buffer(1.5, 2),
        lambda p: p.buffer(1, 1) - p.buffer(0.3, 1),
        lambda p: shapely.LineString(p.buffer(1, 1).exterior.coords[:3]),
        lambda p: shapely.MultiPolygon([p.buffer(0.4, 1), shapely.box(11, 11, 12, 12)]),
        lambda p: shapely.GeometryCollection([p, shapely.force_2d(p.buffer(1, 1))]),
        lambda p: shapely.force_3d(p, 5),
    ]
    made = [kinds[index % len(kinds)](point) for index, point in enumerate(points)]
    return pa.table({"area": range(count), "geometry": shapely.to_wkb(made, flavor="iso")})


def patched(values):
    stack = ExitStack()
    for name, value in values.items():
        stack.enter_context(patch(name, value))
    return stack


def build(directory):
    with patched(SMALL_PAGES):
        for name, (_, keys, key, codec) in TABLES.items():
            store, options = (
                cohabit.open(directory / name),
                {"compression": codec, "compact": False},
            )
            for seed in range(3):
                store.load("t", events(keys, seed), key=key, time="ts", buckets=1, **options)
        store = cohabit.open(directory / "layers")
        for name, codec in LAYERS.items():
            beside = {"colocate_with": "areas"} if name == "spots" else {"buckets": 2}
            options = {"geometry": "geometry", "crs": "EPSG:3857", "compression": codec}
            store.load(name, shapes(name), spatial=True, **options, **beside)


def _changed(change):
    return lambda store: change(store) and store.sql("FROM t")


def _sql(query):
    return lambda store: store.sql(query)


def uses(name):
    """List the uses of a store by name. Those that change it come last."""
    if name == "layers":
        return {
            "intersects": lambda s: s.sjoin("spots", "areas", "left"),
            "overlaps": lambda s: s.sjoin("areas", "areas", predicate="overlaps"),
            "distance": lambda s: s.sjoin("areas", "spots", distance=0.5),
            "nearest": lambda s: s.sjoin("areas", "areas", nearest=2),
            "nearest spot": lambda s: s.sjoin("areas", "spots", nearest=1),
            "extract": lambda s: s.extract("areas", "2,2,7,7"),
            "functions": _sql("SELECT st_area(geometry), st_xmin(geometry) FROM areas"),
            "join in SQL": _sql(
                "SELECT count(*) FROM areas a JOIN spots s ON st_contains(a.geometry, s.geometry)"
            ),
            "rebucket": lambda s: s.rebucket("areas", buckets=3) and s.extract("areas"),
        }
    steps = ["page = '/a'", "v > 300", "page = '/b'"]
    return {
        "sessions": lambda s: s.sessionize("t", gap="5m"),
        "aggregated sessions": lambda s: s.sessionize("t", gap="5m", agg=["sum(v)", "first(url)"]),
        "labels": lambda s: s.sessionize("t", gap="5m", label=True),
        "rules": lambda s: s.sessionize("t", gap="5m", split_on="page", split_days="UTC"),
        "funnel": lambda s: s.funnel("t", steps, within="1h", by="page"),
        "any order": lambda s: s.funnel("t", steps, within="9m", order="any"),
        "paths": lambda s: s.paths("t", "page"),
        "join": lambda s: s.join("t", "t", columns="k,v", left_where="v < 20"),
        "by key": _sql("SELECT k, max(ts), sum(v), count(DISTINCT page) FROM t GROUP BY k"),
        "by value": _sql("SELECT page, count(*), min(x), max(tiny) FROM t GROUP BY page"),
        "by hour": _sql("SELECT date_trunc('hour', ts), count(DISTINCT k) FROM t GROUP BY 1"),
        "look-up": _sql(f"FROM t WHERE k = {TABLES[name][0]}"),
        "all": _sql("FROM t"),
        "by DuckDB": _sql("SELECT k, url, page, ts, x FROM t WHERE v % 2 = 0 ORDER BY ts"),
        "compact": _changed(lambda s: s.compact("t")),
        "delete": _changed(lambda s: s.delete("t", "v < 100")),
        "rebucket": _changed(lambda s: s.rebucket("t", buckets=2)),
    }


def _rows(result):
    table = result.to_arrow()
    if "k" in table.column_names and table["k"].type == pa.string():
        # A key is compared as bytes, and need not be UTF-8.
        table = table.set_column(table.column_names.index("k"), "k", table["k"].cast(pa.binary()))
    table.validate(full=True)
    columns = [arrays.decoded(column) for column in table.columns]
    plain = [
        c.cast(f"int{c.type.bit_width}") if pa.types.is_temporal(c.type) else c for c in columns
    ]
    return Counter(map(repr, zip(*(column.to_pylist() for column in plain), strict=True)))


def _copy(directory, name):
    shutil.rmtree(directory / "case", ignore_errors=True)
    return cohabit.open(shutil.copytree(directory / name, directory / "case"))


@cache
def _right_rows(directory, name, use):
    shutil.rmtree(directory / "whole", ignore_errors=True)
    return _rows(
        uses(name)[use](cohabit.open(shutil.copytree(directory / name, directory / "whole")))
    )


def _tried(use, file):
    """Return what a use gives, or else some words for its error."""
    try:
        return use()
    except cohabit.CohabitError as error:
        # A merge or a delete copies such text into a new file, which is then the one to name.
        is_named = file in str(error) or ".parquet has text that is not UTF-8" in str(error)
        return "refused" if is_named else f"FAILED with no file named: {error.message}"
    except (Exception, OutOfBoundsError) as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"FAILED in {place.name} with {type(error).__name__}: {error}"


def run_case(directory, random):
    """Yields what came of each use of a store with a damaged run."""
    name = random.choice([*TABLES, "layers", "layers"])
    store = _copy(directory, name)
    # The names are random, so they must not decide.
    file = random.choice(sorted(store.ls(), key=lambda f: (f["bytes"], f["locator"])))["name"]
    if random.random() < 0.03:
        part, rows = "catalog", random.choice(["row_count + 1", "row_count - 1", "1 << 40"])
        update = (
            f"UPDATE runs SET row_count = {rows} WHERE id = (SELECT id FROM files WHERE name = ?)"
        )
        in_catalog(store, update, file)
    else:
        part, data = damaged_run(Path(store.locate(file)[0]["path"]).read_bytes(), random)
        replace_file(store, file, data)
    chosen = [use for use in uses(name) if random.random() < (0.5 if name == "layers" else 0.25)]
    changes = [use for use in chosen if use in ("compact", "delete", "rebucket")]
    chosen = [use for use in chosen if use not in changes[1:]]
    state = _tried(lambda: store.check()["state"], file)
    yield f"{name}, {part}, check", state if state != "refused" else "FAILED to report"
    limits = SMALL_SLICES if random.random() < 0.3 else {}
    for use in chosen:
        with patched(limits):
            found = _tried(lambda use=use: _rows(uses(name)[use](store)), file)
        if isinstance(found, Counter):
            found = "right rows" if found == _right_rows(directory, name, use) else "other rows"
        # A changed value makes another valid file. A changed directory never does.
        if state == "healthy" and found == "other rows" and part.startswith("directory"):
            found = "FAILED with wrong rows, and check passes"
        elif state == "healthy" and found == "refused":
            found = "FAILED, as the file is refused and check passes"
        yield f"{name}, {part}, {use}", found


def input_case(directory, random):
    """Yields what came of loading a damaged input, and of using its rows."""
    kind, sink = (
        random.choice(["parquet", "parquet", "arrow", "wkb", "wkb"]),
        pa.BufferOutputStream(),
    )
    table, options = events(TABLES["text"][1], 0), {"key": "k", "time": "ts", "buckets": 1}
    if kind == "wkb":
        table, options = shapes(random.choice(list(LAYERS)), 12), {"spatial": True}
        options |= {"geometry": "geometry", "crs": "EPSG:3857", "make_valid": random.random() < 0.5}
        values = table["geometry"].to_pylist()
        value = values[at := random.randrange(len(values))]
        value = mutated(value, range(random.choice([13, len(value)])), random)
        values[at] = random.choice([value, value, value[: random.randrange(len(value))], value * 2])
        pq.write_table(table.set_column(1, "geometry", pa.array(values)), sink)
        data = sink.getvalue().to_pybytes()
    elif kind == "arrow":
        data = arrays.to_ipc(table.set_column(0, "k", table["k"].dictionary_encode()), None)
        data = mutated(data.to_pybytes(), range(random.choice([1500, 6000, data.size])), random)
    else:
        pq.write_table(table, sink, compression=random.choice(["none", "snappy"]))
        parts = parts_of(data := sink.getvalue().to_pybytes(), random)
        data = mutated(data, parts[random.choice(sorted(parts))], random)
    (path := directory / f"input.{'arrow' if kind == 'arrow' else 'parquet'}").write_bytes(data)
    shutil.rmtree(directory / "case", ignore_errors=True)
    store = cohabit.open(directory / "case")
    loaded = _tried(lambda: store.load("t", path, **options) and "loaded", path.name)
    yield f"{kind}, load", loaded
    if loaded == "loaded":
        use = (
            partial(store.sjoin, "t", "t", nearest=2)
            if kind == "wkb"
            else partial(store.sql, "FROM t")
        )
        found = _tried(lambda: _rows(use()) is not None and store.check()["state"], "\0")
        yield (
            f"{kind}, use",
            found if found.startswith(("healthy", "FAILED")) else f"FAILED: {found}",
        )


def child(directory, first, stop):
    """Prints a line for each outcome, and one after each case."""
    for seed in range(first, stop):
        signal.setitimer(signal.ITIMER_PROF, _MOST_CPU_SECONDS)
        random = Random(seed)
        for what, outcome in (input_case if seed % 5 == 4 else run_case)(directory, random):
            print(json.dumps([seed, what, outcome]), flush=True)
        if resource.getrusage(resource.RUSAGE_SELF).ru_maxrss > _MOST_KIB:
            sys.exit("it took too much memory")
        print(json.dumps([seed, None, None]), flush=True)


def fuzz(directory, count, first=0):
    """Run the cases and count their outcomes. Failures are printed with their seeds."""
    if not (directory / "layers").exists():
        build(directory)
    seed, stop, outcomes = first, first + count, Counter()
    while seed < stop:
        # A fresh child now and then, so that what its caches hold does not count as a case's.
        command = [
            sys.executable,
            __file__,
            "--child",
            directory,
            str(seed),
            str(min(stop, seed + 250)),
        ]
        done, last = (
            subprocess.run(command, capture_output=True, text=True, errors="replace"),
            "start",
        )
        for at, what, outcome in map(json.loads, done.stdout.splitlines()):
            seed, last = (at + 1, "start") if what is None else (at, what)
            if what is not None:
                outcomes["FAILED" if outcome.startswith("FAILED") else outcome] += 1
            if what is not None and outcome.startswith("FAILED"):
                print(f"seed {at}: {what}: {outcome[:200]!r}")
        if done.returncode:
            print(f"seed {seed}: after {last}: DIED with {done.returncode}: {done.stderr[-200:]!r}")
            outcomes["DIED"], seed = outcomes["DIED"] + 1, seed + 1
    return outcomes


if __name__ == "__main__":
    if sys.argv[1] == "--child":
        child(Path(sys.argv[2]), *map(int, sys.argv[3:]))
    else:
        counted = fuzz(Path(sys.argv[1]).absolute(), *map(int, sys.argv[2:]))
        print(dict(counted.most_common()))
        sys.exit(bool(counted["FAILED"] or counted["DIED"]))
