"""What the nodes hold, and which of it the catalog cannot account for."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product
from typing import TypedDict

from cohabit.catalog import files as catalog
from cohabit.common.feedback import notice
from cohabit.common.units import counted
from cohabit.errors import NodeError, StoreError
from cohabit.files.commit.destination import PREFIX
from cohabit.files.runtime.cluster import Cluster
from cohabit.storage.interface import DIRECTORIES, FILES, TABLES

_WRITTEN = re.compile(rf"[^/]+/[^/]+/\.?{PREFIX}(?P<token>[0-9a-f]{{16}})-[^/]*")
_MOST_NAMED = 10


class Replica(TypedDict):
    """One file on one node's disk."""

    node: str
    path: str
    bytes: int


def replicas_on_disk(
    cluster: Cluster, nodes: Iterable[str], directories: Sequence[str] = DIRECTORIES
) -> list[Replica]:
    """List the nodes' files for a caller that deletes. Skip, with a notice, what fails."""
    found = []
    for node, directory in product(cluster.storage.volumes(nodes), directories):
        try:
            sizes = cluster.storage.listing(node, directory).items()
        except NodeError as error:
            notice(f"nothing is erased in {directory}/, as it cannot be listed on {error}")
        else:
            found += [Replica(node=node, path=path, bytes=size) for path, size in sorted(sizes)]
    return found


def token_of(path: str) -> str | None:
    """Return the token of the write that made a file, or None if Cohabit gives no such name."""
    match = _WRITTEN.fullmatch(path)
    return match["token"] if match else None


def unknown_files(cluster: Cluster, nodes: Iterable[str]) -> set[str]:
    """Return the paths of whole files whose write the catalog has never heard of."""
    places = product(cluster.storage.volumes(nodes), (TABLES, FILES))
    try:
        paths = {path for place in places for path in cluster.storage.listing(*place)}
    except NodeError as error:
        raise StoreError(f"cannot list the files on {error}", "mend or unmount its disk") from error
    with cluster.catalog.read() as db:
        heard_of = {None, *catalog.commit_tokens(db), *catalog.intents(db)}
        paths -= {file.path for file, _, _ in catalog.history(db)}
    return {path for path in paths if not path.endswith(".tmp") and token_of(path) not in heard_of}


def describe(paths: Iterable[str]) -> str:
    """Count files by their table, as far as their directories tell it, for a message."""
    owners = Counter(
        f"of table {path.split('/')[1].removesuffix('.copies')}"
        if path.startswith(TABLES)
        else "from `put`"
        for path in set(paths)
    )
    parts = [f"{counted(count, 'file')} {owner}" for owner, count in sorted(owners.items())]
    return ", ".join(parts[:_MOST_NAMED]) + (", and more" if parts[_MOST_NAMED:] else "")
