"""Finds files that are on HDFS already, and takes their checksums."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath

from cohabit.catalog.records import PUT_FILES, StoredFile
from cohabit.common.feedback import Progress
from cohabit.errors import InputError, NodeError
from cohabit.files.namespace import checked_name
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.reader import CHUNK_BYTES, checksums
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.files.upkeep.self_replicating import located

_BUCKETED = re.compile(r"part-.*_(\d{5})(\..*)?")


def bucket_in_name(file: StoredFile) -> int | None:
    match = _BUCKETED.fullmatch(PurePosixPath(file.path).name)
    return int(match[1]) if match else None


def found_at(cluster: Cluster, given: str) -> tuple[str, list[StoredFile]]:
    """Return the absolute path, and the files that Spark would read there.

    The files' names begin with the last part of that path.
    """
    base, found = cluster.storage.outside_files(given)
    parent = PurePosixPath(base).parent
    files = [
        StoredFile(
            name=checked_name(str(PurePosixPath(file.path).relative_to(parent))),
            path=file.path,
            locator=file.locator,
            data_set=PUT_FILES,
            size=file.size,
            checksums=b"",
            nodes=(),
        )
        for file in found
    ]
    if not files:
        raise InputError(f"there are no files at {given}")
    return base, located(cluster, files)


def with_checksums(
    cluster: Cluster, files: Sequence[StoredFile], progress: Progress
) -> list[StoredFile]:
    tasks = [Task(partial(_summed, file), near=file.nodes) for file in files]
    return list(run_tasks(cluster, tasks, TaskMetrics(), partial(progress, "reading")))


def _summed(file: StoredFile, context: TaskContext) -> Iterator[StoredFile]:
    buffer, sums = memoryview(bytearray(min(file.size, CHUNK_BYTES))), []
    try:
        context.storage.size(context.node, file.path)
        for start in range(0, file.size, CHUNK_BYTES):
            context.storage.read_into(context.node, file.path, start, buffer[: file.size - start])
            sums.append(checksums(buffer[: file.size - start]))
    except NodeError as error:
        raise InputError(f"cannot read {file.path}: {error.reason}") from error
    yield replace(file, checksums=b"".join(sums))
