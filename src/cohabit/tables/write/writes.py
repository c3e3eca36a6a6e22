"""Files that are published together, though they are in several directories."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager

from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Group, Run
from cohabit.files.commit.write import Commit, begin_commit
from cohabit.files.runtime.cluster import Cluster
from cohabit.tables.write.target import directory_of


class GroupWrite:
    """A write to the tables of one group, which is published as one commit."""

    def __init__(self, cluster: Cluster, group: Group, stack: ExitStack) -> None:
        self.cluster = cluster
        self.group = group
        self._stack = stack
        self._commits: list[Commit] = []

    def to(self, table: str, *, copies: bool = False) -> Commit:
        """Begin a commit in a table's directory, or in that of a layer's copies."""
        # The copies lie apart, so that whoever reads a layer's directory sees each shape once.
        directory = directory_of(table) + (".copies" if copies else "")
        commit = begin_commit(self.cluster, directory, self.group.region)
        self._commits.append(self._stack.enter_context(commit))
        return self._commits[-1]

    def publishing(self, runs: Sequence[Run]) -> AbstractContextManager[tuple[Transaction, int]]:
        first, *others = self._commits or [self.to(self.group.name)]
        return first.publishing([run.file for run in runs], others)


@contextmanager
def writing(cluster: Cluster, group: Group) -> Iterator[GroupWrite]:
    with ExitStack() as stack:
        yield GroupWrite(cluster, group, stack)
