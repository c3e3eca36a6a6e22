"""What long work tells its user: notices and progress."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str, float], None]
"""Called with the name of a stage and the share of it that is done, from 0 to 1."""

logger = logging.getLogger("cohabit")


def no_progress(stage: str, share: float) -> None:
    """The progress callback of a caller who is not watching."""


def notice(message: str) -> None:
    logger.warning("%s", message)


@contextmanager
def without_repeats() -> Iterator[None]:
    """For work in which several nodes notice the same thing."""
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
