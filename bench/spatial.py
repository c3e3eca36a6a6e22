"""Spatial joins beside SedonaDB and GeoPandas, and how local they are on 20 nodes."""

import os
import shutil
import statistics
from pathlib import Path

import numpy as np

import cohabit
from bench import contenders
from bench.measure import compare, warm
from bench.workload import Workload

_POINTS, _PARCELS = 5_000_000, 300_000
_NODES = 20


def spatial(workload: Workload) -> None:
    files, path = _generated(workload), workload.directory / "spatial" / "store"
    shutil.rmtree(path, ignore_errors=True)
    store = cohabit.open(path)
    for name, file in files.items():
        beside = None if name == "counties" else "counties"
        report = store.load(name, file, spatial=True, colocate_with=beside)
        print(f"loaded {report.rows:,} {name} in {report.seconds:.2f} s")
    for left, target in (
        ("points", "3 times as fast as SedonaDB"),
        ("parcels", "no slower than SedonaDB"),
        ("counties", "no slower than SedonaDB"),
    ):
        raw = files[left], files["counties"]
        results = {
            "Cohabit": warm(contenders.cohabit_sjoin, path, left, "counties", repeats=5),
            "SedonaDB": warm(contenders.sedona_sjoin, *raw),
            "GeoPandas": warm(contenders.geopandas_sjoin, *raw, repeats=1),
        }
        compare(f"{left} that intersect counties", results, target)


def regions(workload: Workload) -> None:
    """CoS-HDFS's experiment: 10 nodes in each of two regions, and r = 3."""
    files, directory = _generated(workload), workload.directory / "regions"
    print(f"\nparcels and plots on {_NODES} nodes in two regions")
    print(f"  {'':22} tasks  local  across regions  copies  variation of stored bytes")
    size, rows = files["parcels"].stat().st_size, set()
    for title, options in {
        "random, 200 blocks": {"layout": "blocks", "block_size": size // 200, "colocate": False},
        "blocks, 200": {"layout": "blocks", "block_size": size // 200},
        "blocks, 1,000": {"layout": "blocks", "block_size": size // 1000},
        "cells": {},
    }.items():
        store = _two_regions(directory, "balanced" if options.get("colocate", True) else "random")
        store.load("parcels", files["parcels"], spatial=True, **options)
        store.load("plots", files["parcels"].with_stem("plots"), colocate_with="parcels")
        stats, status = store.sjoin("parcels", "plots", columns="id,id_right").stats, store.status()
        rows.add(stats.rows)
        copied = sum(table["space"]["copied_bytes"] for table in status["tables"])
        own = sum(table["bytes"] for table in status["tables"]) - copied
        held = [node["bytes"] for node in status["nodes"]]
        print(
            f"  {title:22} {stats.tasks:5} {stats.local_share:6.1%}"
            f" {stats.bytes_across_regions / 1e6:12.1f} MB {copied / own:7.1%}"
            f" {statistics.pstdev(held) / statistics.mean(held):7.1%}",
            flush=True,
        )
    shutil.rmtree(directory)
    if len(rows) != 1:
        raise SystemExit(f"the layouts give different numbers of rows: {rows}")


def _two_regions(directory: Path, policy: str) -> cohabit.Store:
    shutil.rmtree(directory, ignore_errors=True)
    directory.mkdir()
    nodes = (
        f'[[nodes]]\nname = "n{n}"\nlocation = "/region{n % 2}/rack/host{n}"\n'
        for n in range(_NODES)
    )
    (directory / "cluster.toml").write_text(f'replicas = 3\npolicy = "{policy}"\n{"".join(nodes)}')
    return cohabit.open(directory / "store").init(config=directory / "cluster.toml")


def _generated(workload: Workload) -> dict[str, Path]:
    """Points and small polygons, scattered around the zip codes."""
    import geopandas
    import pandas
    import shapely

    if not os.environ.get("COHABIT_TEST_DATA"):
        raise SystemExit("the spatial suites need COHABIT_TEST_DATA")
    data, directory = Path(os.environ["COHABIT_TEST_DATA"], "geo"), workload.directory / "spatial"
    files = {name: directory / f"{name}.parquet" for name in ("counties", "points", "parcels")}
    if files["counties"].exists():
        return files
    directory.mkdir(parents=True, exist_ok=True)
    counties, random = geopandas.read_file(data / "us_counties"), np.random.default_rng(0)
    zips = pandas.read_csv(data / "zipcodes.csv")[["longitude", "latitude"]].to_numpy()

    def scattered(count: int) -> np.ndarray:
        count = int(count * workload.scale)
        return shapely.points(random.choice(zips, count) + random.normal(0, 0.1, (count, 2)))

    def polygons() -> np.ndarray:
        centres = scattered(_PARCELS)
        return shapely.buffer(centres, random.lognormal(np.log(0.01), 0.5, len(centres)), 4)

    layers = {"points": scattered(_POINTS), "parcels": polygons(), "plots": polygons()}
    for name, shapes in (layers | {"counties": counties.geometry.to_numpy()}).items():
        frame = geopandas.GeoDataFrame(
            {"id": range(len(shapes))}, geometry=shapes, crs=counties.crs
        )
        frame.to_parquet(directory / f"{name}.parquet", row_group_size=128 * 1024)
    return files
