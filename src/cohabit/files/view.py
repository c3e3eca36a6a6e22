"""The store as it stood at one commit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cohabit.catalog import files as catalog
from cohabit.catalog.database import Catalog, Transaction
from cohabit.errors import StoreError
from cohabit.files.cluster import Cluster
from cohabit.files.locks import Lease, lease


@dataclass(frozen=True)
class View:
    """While it is referenced, `vacuum` keeps its files."""

    catalog: Catalog
    commit: int
    lease: Lease

    @contextmanager
    def read(self) -> Iterator[Transaction]:
        """The catalog as it is now, which still has the rows of this view's files."""
        with self.catalog.read() as db:
            if not catalog.is_whole(db, self.commit):
                raise StoreError("the files that this query began with are gone", "run it again")
            yield db


@contextmanager
def viewing(cluster: Cluster) -> Iterator[tuple[Transaction, View]]:
    # A vacuum that misses the lease has chosen its files before the second transaction begins.
    with cluster.catalog.read() as db:
        held = lease(cluster.directory, catalog.commit_count(db))
    with cluster.catalog.read() as db:
        yield db, View(cluster.catalog, catalog.commit_count(db), held)
