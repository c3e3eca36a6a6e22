"""What long work tells its user: notices and progress."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

Progress = Callable[[str, float], None]
"""A callback that takes a stage's name, and the share of it that is done, from 0 to 1."""

logger = logging.getLogger("cohabit")


def no_progress(stage: str, share: float) -> None:
    """Ignore progress, for a caller who is not watching."""


def notice(message: str) -> None:
    logger.warning("%s", message)


def without_notices() -> AbstractContextManager[None]:
    """Drop this thread's notices within the block, for work that is only tried out."""
    own = threading.get_ident()
    return _filtered(lambda record: record.thread != own)


def without_repeats() -> AbstractContextManager[None]:
    """Drop repeated notices within the block, as several nodes may notice the same thing."""
    given: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        count = len(given)
        given.add(record.getMessage())
        return len(given) > count

    return _filtered(is_new)


@contextmanager
def _filtered(is_kept: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    logger.addFilter(is_kept)
    try:
        yield
    finally:
        logger.removeFilter(is_kept)
