"""Copies stored files out of the store, verified."""

import os
import time
from collections.abc import Collection, Iterable
from pathlib import PurePosixPath
from typing import BinaryIO

from cohabit.catalog.records import StoredFile
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.common.user_input import user_path
from cohabit.errors import UsageError
from cohabit.files.namespace import Only, narrowed, select, tidy
from cohabit.files.output_files import writing_outside
from cohabit.files.put import FileReport
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.read_view import viewing
from cohabit.files.runtime.reader import Reader, unreadable
from cohabit.placement.cover import fewest_nodes


def get(
    cluster: Cluster,
    name: str,
    target: str | os.PathLike[str] | BinaryIO,
    only: Only | None,
    progress: Progress,
) -> FileReport:
    started = time.perf_counter()
    with viewing(cluster) as (db, _view):
        named = select(db, name)
        files = narrowed(db, named, only)
    total, done = sum(file.size for file in files), 0

    def copy(file: StoredFile, sink: BinaryIO) -> None:
        nonlocal done
        reader = reader_for(cluster, file, live, sources)
        for chunk in reader.chunks(file):
            sink.write(chunk)
            done += len(chunk)
            progress("reading", done / total)
        reader.report_faults()

    live, protected = cluster.live_nodes(), cluster.own_paths()
    sources = fewest_nodes((file.nodes for file in files), live)
    is_directory = named[0].name != tidy(name)
    if not files:
        notice("no file has such attributes")
    elif not isinstance(target, str | os.PathLike):
        if is_directory:
            raise UsageError(f"{names.show(name)} is a directory", "get it into a directory")
        copy(files[0], target)
    elif is_directory:
        for file in files:
            path = user_path(target) / PurePosixPath(file.name).relative_to(tidy(name))
            with writing_outside(path, protected, with_parents=True) as sink:
                copy(file, sink)
    else:
        path = user_path(target)
        if is_inside := path.is_dir() or str(target).endswith("/"):
            path /= PurePosixPath(files[0].name).name
        with writing_outside(path, protected, with_parents=is_inside) as sink:
            copy(files[0], sink)
    return FileReport(len(files), total, 0, time.perf_counter() - started, tuple(sorted(sources)))


def reader_for(
    cluster: Cluster, file: StoredFile, live: Iterable[str], preferred: Collection[str] = ()
) -> Reader:
    """For reading outside of a task."""
    nodes = {node.name: node for node in cluster.config.nodes if node.name in live}
    holders = cluster.storage.servers(file.nodes, nodes)
    if not holders:
        raise unreadable(file, {})
    return Reader(cluster.storage, nodes, min(holders, key=lambda node: node not in preferred))
