"""Copies stored files out of the store, verified."""

import os
import time
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain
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
from cohabit.files.runtime.reader import CHUNK_BYTES, Reader, unreadable
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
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

    def chunks(file: StoredFile) -> Iterator[memoryview]:
        reader = reader_for(cluster, file, live, sources)
        yield from reader.chunks(file)
        reader.report_faults()

    def copy(content: Iterable[memoryview | bytes], sink: BinaryIO) -> None:
        nonlocal done
        for chunk in content:
            sink.write(chunk)
            done += len(chunk)
            progress("reading", done / total)

    live, protected = cluster.live_nodes(), cluster.own_paths()
    sources = fewest_nodes((file.nodes for file in files), live)
    is_directory = named[0].name != tidy(name)
    if not files:
        notice("no file has such attributes")
    elif not isinstance(target, str | os.PathLike):
        if is_directory:
            raise UsageError(f"{names.show(name)} is a directory", "get it into a directory")
        copy(chunks(files[0]), target)
    elif is_directory:
        bundles = _bundles(files, sources) if cluster.engine.is_distributed else []
        bundled = {file.name for bundle in bundles for file in bundle}
        alone = ((file, chunks(file)) for file in files if file.name not in bundled)
        with closing(_fetched(cluster, bundles, sources)) as fetched:
            for file, content in chain(fetched, alone):
                path = user_path(target) / PurePosixPath(file.name).relative_to(tidy(name))
                with writing_outside(path, protected, with_parents=True) as sink:
                    copy(content, sink)
    else:
        path = user_path(target)
        if is_inside := path.is_dir() or str(target).endswith("/"):
            path /= PurePosixPath(files[0].name).name
        with writing_outside(path, protected, with_parents=is_inside) as sink:
            copy(chunks(files[0]), sink)
    return FileReport(len(files), total, 0, time.perf_counter() - started, tuple(sorted(sources)))


def _bundles(files: Sequence[StoredFile], sources: Collection[str]) -> list[list[StoredFile]]:
    """Bundle small files by node, as a request for each would take far longer than its bytes."""
    bundles: list[list[StoredFile]] = []
    filling: dict[str, tuple[list[StoredFile], int]] = {}
    for file in files:
        node = next((node for node in file.nodes if node in sources), None)
        if node is not None and 0 < file.size < CHUNK_BYTES:
            bundle, size = filling.get(node, ([], CHUNK_BYTES))
            if size + file.size > CHUNK_BYTES:
                bundles.append(bundle := [])
                size = 0
            bundle.append(file)
            filling[node] = bundle, size + file.size
    return bundles


def _fetched(
    cluster: Cluster, bundles: list[list[StoredFile]], sources: Collection[str]
) -> Generator[tuple[StoredFile, Iterable[memoryview | bytes]], None, None]:
    if not bundles:
        return
    tasks = [
        Task(partial(_contents, own), own, preferred=sources, takes_from_driver=True)
        for own in bundles
    ]
    with closing(run_tasks(cluster, tasks, TaskMetrics(), lambda _: None)) as outputs:
        for contents, bundle in zip(outputs, bundles, strict=True):
            yield from zip(bundle, ([content] for content in contents), strict=True)


def _contents(files: list[StoredFile], context: TaskContext) -> Iterator[list[bytes]]:
    yield [b"".join(context.reader.chunks(file)) for file in files]


def reader_for(
    cluster: Cluster, file: StoredFile, live: Iterable[str], preferred: Collection[str] = ()
) -> Reader:
    """Return a reader of a file, for use outside of a task."""
    nodes = {node.name: node for node in cluster.config.nodes if node.name in live}
    holders = cluster.storage.servers(file.nodes, nodes)
    if not holders:
        raise unreadable(file, {})
    nearest = min(holders, key=lambda node: node not in preferred)
    return Reader(cluster.storage, nodes, nearest, cluster.store.caches)
