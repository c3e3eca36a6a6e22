"""A progress bar for work in a notebook, which needs no widgets."""

import sys
import time
from functools import cache
from typing import Any

from cohabit.common import markup
from cohabit.common.feedback import Progress, no_progress

_QUIET_SECONDS = 0.4
_SECONDS_BETWEEN = 0.1


def default_progress() -> Progress:
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    return _bar_of(shell).update if hasattr(shell, "kernel") else no_progress


class _CellBar:
    """A progress bar for each cell. It appears after a while, and goes when the cell ends."""

    def __init__(self, shell: Any) -> None:
        self._due: float | None = None
        self._shown: Any = None
        shell.events.register("post_execute", self._clear)

    def update(self, stage: str, share: float) -> None:
        now = time.monotonic()
        self._due = self._due or now + _QUIET_SECONDS
        if now >= self._due:
            self._due = now + _SECONDS_BETWEEN
            bar = markup.tag("progress", value=f"{share:.3f}", max=1)
            self._show(markup.tag("div", bar, f" {stage}"), f"{stage}: {share:.0%}")

    def _clear(self) -> None:
        if self._shown is not None:
            self._show("", "")
        self._due = self._shown = None

    def _show(self, html: str, text: str) -> None:
        content = {"text/html": str(html), "text/plain": text}
        if self._shown is None:
            self._shown = sys.modules["IPython.display"].display(content, raw=True, display_id=True)
        else:
            self._shown.update(content, raw=True)


@cache
def _bar_of(shell: Any) -> _CellBar:
    return _CellBar(shell)
