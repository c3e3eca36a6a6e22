"""The public object. Each method imports what it needs, so that a command loads no more."""

from cohabit.store.files import Files
from cohabit.store.queries import Queries
from cohabit.store.tables import Tables
from cohabit.store.upkeep import Upkeep


class Store(Tables, Queries, Files, Upkeep):
    """A catalog and the nodes that it describes. It needs no closing; threads may share it."""

    def __repr__(self) -> str:
        return f"Store({str(self.path)!r})"
