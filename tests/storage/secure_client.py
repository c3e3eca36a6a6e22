"""A long-lived user of a store. It needs a process of its own, as Java has one login for all.

It reads requests as the clusters of `hdfs_cluster` do. A Cohabit error is an answer too.
"""

import itertools
import json
import sys
from random import Random

import pyarrow as pa
from helpers import files_in_catalog, files_on_disk, is_colocated

import cohabit
from cohabit.storage.hdfs.client import Client

ROW_BYTES = 1024


def say(answer):
    print(json.dumps(answer, default=str), flush=True)


def pausing(write):
    """The second file of rows waits for a line of input when half of it is written."""
    count = itertools.count(1)

    def halves(chunks):
        data = memoryview(b"".join(chunks))
        yield data[: len(data) // 2]
        say("paused")
        sys.stdin.readline()
        yield data[len(data) // 2 :]

    def paused_write(self, path, chunks, favored, *rest, **options):
        is_chosen = favored and next(count) == 2
        write(self, path, halves(chunks) if is_chosen else chunks, favored, *rest, **options)

    return paused_write


def load(store, start, stop):
    keys = range(start, stop)
    table = pa.table({"k": keys, "v": [Random(k).randbytes(ROW_BYTES) for k in keys]})
    store.load("t", table, key="k", buckets=4, compact=False)


def state(store):
    table = store.map_buckets(lambda bucket: bucket, "t").to_arrow()
    assert all(row["v"] == Random(row["k"]).randbytes(ROW_BYTES) for row in table.to_pylist())
    return {
        "keys": sorted(table["k"].to_pylist()),
        "problems": store.check()["problems"],
        "is_colocated": is_colocated(store),
    }


def serve(store):
    write = Client.write
    for line in sys.stdin:
        answer, Client.write = None, write
        try:
            match json.loads(line):
                case ["init", config]:
                    store.init(config=config)
                case ["load", start, stop]:
                    load(store, start, stop)
                case ["load with a pause", start, stop]:
                    Client.write = pausing(write)
                    load(store, start, stop)
                case ["state"]:
                    answer = state(store)
                case ["strays after vacuum"]:
                    store.vacuum()
                    answer = sorted(set(files_on_disk(store)) - set(files_in_catalog(store)))
                case ["init elsewhere", directory, config]:
                    cohabit.open(directory).init(config=config)
                case request:
                    raise ValueError(request)
        except cohabit.CohabitError as error:
            answer = f"{type(error).__name__}: {error}"
        say(answer)


if __name__ == "__main__":
    serve(cohabit.open(sys.argv[1]))
