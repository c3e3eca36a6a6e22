"""A query's working files, which it can write even where it cannot write to the store."""

import secrets
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from cohabit.catalog.database import UnwritableError
from cohabit.errors import NodeError
from cohabit.files.commit.destination import Destination
from cohabit.files.commit.jobs import WriteJob, Written
from cohabit.files.commit.write import Commit, begin_commit
from cohabit.files.runtime.cluster import Cluster
from cohabit.storage.interface import SCRATCH

SHUFFLE_DIRECTORY = f"{SCRATCH}/shuffle"


@contextmanager
def working_files(cluster: Cluster, *, may_stay_empty: bool = False) -> Iterator[Commit]:
    """Begin a commit for working files, which its exit, a later writer or `vacuum` removes.

    If it `may_stay_empty`, it costs nothing until `note_files`, which must be used once a file
    may have been written. Only `vacuum` removes what a crash leaves before that.
    """
    with ExitStack() as stack:
        try:
            commit = stack.enter_context(begin_commit(cluster, SHUFFLE_DIRECTORY))
            if not may_stay_empty:
                commit.record_intent()
        except UnwritableError:
            commit = stack.enter_context(_unrecorded(cluster))
        yield commit


@contextmanager
def note_files(cluster: Cluster, commit: Commit) -> Iterator[None]:
    """See that a commit's files are removed after this block, even if the catalog is full."""
    try:
        commit.record_intent()
    except UnwritableError:
        with _deleting(cluster, commit.token):
            yield
    else:
        yield


class _Unrecorded(Commit):
    """A commit that leaves the catalog alone, and so takes the nodes in turn."""

    def record_intent(self) -> None:
        """Record nothing, as the catalog cannot be written."""

    def least_room(self) -> int:
        return 1 << 62

    def _reserve(self, data_set: str, jobs: Sequence[WriteJob[Written]]) -> list[Destination]:
        nodes = [node for node in self._cluster.live_nodes() if node not in self._failures]
        if not nodes:
            raise self._no_room(0)
        return [
            self._destination(data_set, job, (nodes[index % len(nodes)],))
            for index, job in enumerate(jobs)
        ]


@contextmanager
def _unrecorded(cluster: Cluster) -> Iterator[Commit]:
    token = secrets.token_hex(8)
    if not cluster.engine.is_distributed and not cluster.storage.replicates_itself:
        with tempfile.TemporaryDirectory(prefix="cohabit-") as directory:
            yield _Unrecorded(cluster, directory, token, None)
        return
    with _deleting(cluster, token):
        yield _Unrecorded(cluster, SHUFFLE_DIRECTORY, token, None)


@contextmanager
def _deleting(cluster: Cluster, token: str) -> Iterator[None]:
    try:
        yield
    finally:
        for node in cluster.storage.volumes(cluster.probe()):
            with suppress(NodeError):
                cluster.storage.delete_matching(node, SHUFFLE_DIRECTORY, token)
