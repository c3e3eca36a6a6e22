"""One piece of advice."""

import shlex
from typing import Literal, TypedDict


class Advice(TypedDict):
    """Some commands to run, with what they would have saved and what they cost."""

    kind: Literal["second key", "stale copy", "unread copy", "everywhere", "one group", "replan"]
    name: str
    """The table, or the plan of files."""
    reason: str
    commands: list[str]
    queries: int
    """The number of recent queries that would have gained."""
    saved_bytes: int
    """The bytes that those would not have moved or scanned."""
    room_bytes: int
    """An estimate of the lasting room on the disks, for all replicas. Below zero, it is freed."""


def command(*words: str) -> str:
    return shlex.join(["cohabit", *words])
