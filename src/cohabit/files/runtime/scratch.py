"""Gives a user's function stored files as local paths, and a task room to spill."""

import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from cohabit.catalog.records import StoredFile
from cohabit.common.system.forks import leak
from cohabit.errors import StoreError
from cohabit.files.runtime.caches import Caches
from cohabit.files.runtime.reader import Reader
from cohabit.files.runtime.tasks import TaskContext
from cohabit.placement.topology import Node
from cohabit.storage.disks import DiskStorage
from cohabit.storage.interface import SCRATCH, Storage

TASK_DIRECTORIES = f"{SCRATCH}/lent"
"""The parent of tasks' directories. Each name starts with the commit read, for `vacuum`."""


@contextmanager
def as_local_paths(
    context: TaskContext, files: Sequence[StoredFile], commit: int
) -> Iterator[list[Path]]:
    with scratch(context, commit) as directory:
        directory.mkdir(0o700)
        paths = [directory / file.name for file in files]
        for file, path in zip(files, paths, strict=True):
            _link_or_copy(context, file, path)
        yield paths


@contextmanager
def scratch(context: TaskContext, commit: int) -> Iterator[Path]:
    """Yield the path for a new directory, which is removed on exit if it has been made.

    It is on the node's own disk if that can be written to, as only there can replicas be linked.
    """
    with ExitStack() as stack:
        parent = _on_node(context) or Path(
            stack.enter_context(TemporaryDirectory(prefix="cohabit-"))
        )
        directory = parent / f"{commit}-{secrets.token_hex(8)}"
        stack.callback(shutil.rmtree, directory, ignore_errors=True)
        owner = os.getpid()
        try:
            yield directory
        finally:
            if os.getpid() != owner:
                # The parent of this forked child may still be using it.
                leak(stack.pop_all())


@contextmanager
def private_disk(context: TaskContext, commit: int) -> Iterator[tuple[Storage, Reader]]:
    """Yield a storage in a scratch directory, under the name of the task's node, and its reader."""
    with scratch(context, commit) as directory, closing(Caches()) as caches:
        storage, nodes = DiskStorage("", {context.node: directory}), [Node(context.node, "/0/0")]
        storage.create(context.node)
        reader = Reader(storage, {node.name: node for node in nodes}, context.node, caches)
        reader.is_frugal = True
        yield storage, reader


def _on_node(context: TaskContext) -> Path | None:
    with suppress(OSError):
        if context.is_on_node:
            parent = context.storage.local_path(context.node, TASK_DIRECTORIES)
            # A disk may have been unmounted since the task was given to its node.
            if not parent.is_dir() and context.storage.marker(context.node) is not None:
                parent.parent.mkdir(exist_ok=True)
                parent.mkdir(exist_ok=True)
            return parent if os.access(parent, os.W_OK) else None
    return None


def _link_or_copy(context: TaskContext, file: StoredFile, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # A function that could write to a link would change the replica, so that one gets a copy.
        with suppress(OSError):
            replica = context.storage.local_path(context.node, file.path)
            if not os.access(replica, os.W_OK) and context.reader.is_whole_here(file):
                return path.hardlink_to(replica)
        with path.open("xb") as copy:
            copy.writelines(context.reader.chunks(file))
    except OSError as error:
        raise StoreError(f"cannot copy {file.name} to {path}: {error.strerror}") from error
