"""What long work tells its user: notices and progress."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str, float], None]
"""A callback that takes a stage's name, and the share of it that is done, from 0 to 1."""

logger = logging.getLogger("cohabit")


def no_progress(stage: str, share: float) -> None:
    """Ignore progress, for a caller who is not watching."""


def notice(message: str) -> None:
    logger.warning("%s", message)


@contextmanager
def without_repeats() -> Iterator[None]:
    """Drop repeated notices within the block, as several nodes may notice the same thing."""
    given: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        count = len(given)
        given.add(record.getMessage())
        return len(given) > count

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)
