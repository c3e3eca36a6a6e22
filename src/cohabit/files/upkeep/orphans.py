"""What the nodes hold, and which of it the catalog cannot account for."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TypedDict

from cohabit.catalog import files as catalog
from cohabit.common.units import counted
from cohabit.errors import NodeError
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
    found = []
    for node in cluster.storage.volumes(nodes):
        for directory in directories:
            with suppress(NodeError):
                sizes = cluster.storage.listing(node, directory).items()
                found += [Replica(node=node, path=path, bytes=size) for path, size in sorted(sizes)]
    return found


def token_of(path: str) -> str | None:
    """Of the write that made it. None if it has no name that Cohabit gives."""
    match = _WRITTEN.fullmatch(path)
    return match["token"] if match else None


def unknown_files(cluster: Cluster, nodes: Iterable[str]) -> set[str]:
    """The paths of whole files whose write the catalog has never heard of."""
    paths = {replica["path"] for replica in replicas_on_disk(cluster, nodes)}
    with cluster.catalog.read() as db:
        heard_of = {None, *catalog.commit_tokens(db), *catalog.intents(db)}
        paths -= {file.path for file, _, _ in catalog.history(db)}
    data = (p for p in paths if p.startswith((TABLES, FILES)) and not p.endswith(".tmp"))
    return {path for path in data if token_of(path) not in heard_of}


def describe(paths: Iterable[str]) -> str:
    """Names the tables, as far as their directories do."""
    owners = Counter(
        f"of table {path.split('/')[1].removesuffix('.copies')}"
        if path.startswith(TABLES)
        else "from `put`"
        for path in set(paths)
    )
    parts = [f"{counted(count, 'file')} {owner}" for owner, count in sorted(owners.items())]
    return ", ".join(parts[:_MOST_NAMED]) + (", and more" if parts[_MOST_NAMED:] else "")
