"""Finds files that are on HDFS already, and takes their checksums."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath

from cohabit.catalog.records import PUT_FILES, StoredFile
from cohabit.common.feedback import Progress
from cohabit.errors import InputError, NodeError, UsageError
from cohabit.files.checksums import checksums
from cohabit.files.cluster import Cluster
from cohabit.files.reader import CHUNK_BYTES
from cohabit.files.selection import checked_name
from cohabit.files.tasks import Tally, Task, TaskContext, run_tasks
from cohabit.files.upkeep.shared import located

_BUCKETED = re.compile(r"part-.*_(\d{5})(\..*)?")


def bucket_in_name(file: StoredFile) -> int | None:
    match = _BUCKETED.fullmatch(PurePosixPath(file.path).name)
    return int(match[1]) if match else None


def found_at(cluster: Cluster, given: str) -> tuple[str, list[StoredFile]]:
    """The path itself, and the files that Spark would read there, named from its last part on."""
    if cluster.config.storage is None:
        raise UsageError("only a store on HDFS can adopt files", "`cohabit put` copies files in")
    from cohabit.storage.hdfs.client import client
    from cohabit.storage.hdfs.nodes import split_url

    system, root = split_url(cluster.config.storage)
    theirs, path = split_url(given) if given.startswith("hdfs://") else (system, given.rstrip("/"))
    if theirs not in (system, "hdfs:///") or not path.startswith("/") or ".." in path.split("/"):
        raise UsageError(f"{given} is not an absolute path on {system}")
    base, hdfs = PurePosixPath("/", path.lstrip("/")), client(system)
    if base.is_relative_to(root or "/") or PurePosixPath(root).is_relative_to(base):
        raise UsageError(f"{given} overlaps the store's own directory")
    files = []
    try:
        for each, size in sorted(hdfs.files_below(str(base))):
            below = PurePosixPath(each).relative_to(base)
            if any(part.startswith((".", "_")) for part in below.parts):
                continue
            if hdfs.is_erasure_coded(each):
                raise InputError(f"{each} is erasure coded, so no node has all of it")
            if not hdfs.is_closed(each):
                raise InputError(f"{each} is still being written", "adopt it once it is closed")
            name = checked_name(str(base.name / below))
            files.append(StoredFile(name, each, hdfs.locator(each), PUT_FILES, size, b"", ()))
    except OSError as error:
        raise InputError(f"cannot read {given}: {error}") from error
    if not files:
        raise InputError(f"there are no files at {given}")
    return str(base), located(cluster, files)


def with_checksums(
    cluster: Cluster, files: Sequence[StoredFile], progress: Progress
) -> list[StoredFile]:
    tasks = [Task(partial(_summed, file), near=file.nodes) for file in files]
    return list(run_tasks(cluster, tasks, Tally(), partial(progress, "reading")))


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
