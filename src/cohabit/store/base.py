"""What all methods of a store share."""

import os
from collections.abc import Sequence

from cohabit.common.feedback import Progress, no_progress
from cohabit.common.paths import user_path
from cohabit.files.cluster import Cluster, open_cluster

StrPath = str | os.PathLike[str]


class Base:
    def __init__(self, path: StrPath | None = None, *, progress: Progress | None = None) -> None:
        self.path = user_path(path or os.environ.get("COHABIT_STORE") or ".cohabit").absolute()
        self._progress = progress or no_progress

    def _cluster(self) -> Cluster:
        return open_cluster(self.path)


def flat(given: Sequence[str | Sequence[str]]) -> list[str]:
    return [name for each in given for name in listed(each)]


def listed(given: str | Sequence[str] | None) -> list[str]:
    return [os.fspath(given)] if isinstance(given, str | os.PathLike) else list(given or ())
