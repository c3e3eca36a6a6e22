"""Starts a whole write or query over after it was spoiled."""

from collections.abc import Callable
from typing import TypeVar

from cohabit.common.feedback import notice
from cohabit.errors import ConflictError, LostWorkError

Result = TypeVar("Result")

# An attempt fails only because another load has succeeded, so this is seldom approached.
_CONFLICTS = 50
_LOSSES = 5


def retrying(attempt: Callable[[], Result]) -> Result:
    """Start over after another writer, or the death of a node, has spoiled an attempt."""
    conflicts = losses = 0
    while True:
        try:
            return attempt()
        except LostWorkError as error:
            if (losses := losses + 1) == _LOSSES:
                raise
            notice(f"starting over, as {error.message}")
        except ConflictError:
            if (conflicts := conflicts + 1) == _CONFLICTS:
                raise
