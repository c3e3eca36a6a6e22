"""The store as it stood at one commit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cohabit.catalog import files as catalog
from cohabit.catalog import tables
from cohabit.catalog.database import Catalog, Transaction
from cohabit.catalog.versions import Version
from cohabit.errors import StoreError
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.locks import Lease


@dataclass(frozen=True)
class ReadView:
    """The store as of one commit. While the view is referenced, `vacuum` keeps its files."""

    catalog: Catalog
    commit: int
    lease: Lease | None
    """The lease on the view's files, or None if it is held elsewhere."""
    version: Version | None = None
    """A version that limits the view to its one table. Such a view may lie far in the past."""

    @contextmanager
    def read(self) -> Iterator[Transaction]:
        """Read the catalog as it is now, and raise if it has lost the rows of this view's files."""
        with self.catalog.read() as db:
            if not self._is_whole(db):
                raise StoreError("the files that this query began with are gone", "run it again")
            yield db

    def _is_whole(self, db: Transaction) -> bool:
        if self.version is None:
            return catalog.is_whole(db, self.commit)
        return tables.row_count(db, self.version.table_id, self.commit) == self.version.rows


@contextmanager
def viewing(
    cluster: Cluster, commit_of: Callable[[Transaction], int] = catalog.commit_count
) -> Iterator[tuple[Transaction, ReadView]]:
    # A vacuum that misses the lease has chosen its files before the second transaction begins.
    with cluster.catalog.read() as db:
        held = Lease(cluster.directory, commit_of(db))
    with cluster.catalog.read() as db:
        yield db, ReadView(cluster.catalog, commit_of(db), held)
