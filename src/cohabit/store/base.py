"""What all methods of a store share."""

import os
from collections.abc import Sequence
from pathlib import Path
from types import FunctionType

from cohabit.catalog.database import Catalog
from cohabit.common.feedback import Progress
from cohabit.common.notebook import default_progress
from cohabit.common.user_input import user_path
from cohabit.files.commit.continuity import announce
from cohabit.files.commit.journal import finish_for_dead_writer
from cohabit.files.runtime.cluster import Cluster, open_cluster, store_exists
from cohabit.files.runtime.locks import ending_leases_on_failure

StrPath = str | os.PathLike[str]


class Base:
    """A store's directory. It opens the store anew for each call, and so needs no closing."""

    def __init__(self, path: StrPath | None = None, *, progress: Progress | None = None) -> None:
        self.path = user_path(path or os.environ.get("COHABIT_STORE") or ".cohabit").absolute()
        self._progress = progress or default_progress()

    def __init_subclass__(cls) -> None:
        """Make each public method end its leases if it fails."""
        for name, method in vars(cls).items():
            if isinstance(method, FunctionType) and not name.startswith("_"):
                setattr(cls, name, ending_leases_on_failure()(method))

    def _cluster(self) -> Cluster:
        """Open the store, and compare its catalog with its nodes."""
        with Catalog(self.path).kept_open():
            cluster = open_cluster(self.path)
            announce(cluster)
            finish_for_dead_writer(cluster)
        return cluster

    def _directory(self) -> Path:
        """Check the store if it exists, and return its path, for work that opens or creates it."""
        if store_exists(self.path):
            self._cluster()
        return self.path


def flat(given: Sequence[str | Sequence[str]]) -> list[str]:
    return [name for each in given for name in listed(each)]


def listed(given: str | Sequence[str] | None) -> list[str]:
    return [os.fspath(given)] if isinstance(given, str | os.PathLike) else list(given or ())
