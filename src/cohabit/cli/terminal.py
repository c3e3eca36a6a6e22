"""What a command shows besides its data: notices, a progress bar, and aligned tables."""

import json
import logging
import sys
import threading
import time
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

import cohabit

if TYPE_CHECKING:
    from cohabit.store import Store

_QUIET_SECONDS = 0.4


def say(message: str) -> None:
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Escape control characters, so that users' data cannot steer the terminal."""
    if text.isprintable():
        return text
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[object]], *, right: Sequence[int] = ()
) -> None:
    from rich.cells import cell_len

    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = (gaps[i] + cell if i in right else cell + gaps[i] for i, cell in enumerate(row))
        print("  ".join(padded).rstrip())


@contextmanager
def opened(path: str | None) -> "Iterator[Store]":
    """Open the store, with its notices and progress sent to standard error."""
    bar, notices = _Bar(), _Notices()
    logger = logging.getLogger("cohabit")
    logger.addHandler(notices)
    try:
        yield cohabit.open(path, progress=bar.update if sys.stderr.isatty() else None)
    except KeyboardInterrupt:
        bar.stop()
        say("interrupted")
        raise
    finally:
        bar.stop()
        logger.removeHandler(notices)


class OnlyOurOutput:
    """Standard output that sends other threads' text, such as Ray's warnings, to stderr."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        is_ours = threading.current_thread() is threading.main_thread()
        return getattr(self._stream if is_ours else sys.stderr, name)


class _Notices(logging.Handler):
    """Prints each notice once, even if a load reads its input twice."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            say(f"notice: {message}")


class _Bar:
    """A progress bar that appears only once the work has taken a while, and leaves no trace."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._progress: Any = None

    def update(self, stage: str, share: float) -> None:
        if self._progress is None:
            if time.monotonic() - self._began < _QUIET_SECONDS:
                return
            from rich.console import Console
            from rich.progress import Progress

            self._progress = Progress(
                console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._progress.add_task(stage, total=1)
            self._progress.start()
        task = self._progress.tasks[0]
        if stage != task.description:
            self._progress.reset(task.id, description=stage)
        self._progress.update(task.id, completed=share)

    def stop(self) -> None:
        if self._progress is not None:
            self._progress.stop()
            self._progress = None
