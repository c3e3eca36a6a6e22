"""A worker that outlives its driver, so that the next command need not start one.

It serves one driver at a time. It ends when it is idle, when its driver dies without letting go,
and rather than serve with code that has changed on disk since it was imported.
"""

import os
import sys
import threading
import time
from importlib import import_module, invalidate_caches
from typing import NamedTuple

import pyarrow as pa
import ray

from cohabit.common import remote
from cohabit.engine.ray import worker
from cohabit.engine.ray.pulse import Address, failure

_WATCH_SECONDS = 0.5
_STAY_SECONDS = 5
_MOST_SILENT_SECONDS = 600


class Terms(NamedTuple):
    """Who holds a worker, and how long it is to wait for the next driver afterwards."""

    driver: Address
    idle_seconds: float


class Tenancy:
    """The driver's hold on the worker in this process."""

    def __init__(self, terms: Terms) -> None:
        self._actor = ray.get_runtime_context().current_actor
        self._started = import_module("psutil").Process().create_time()
        self._lock = threading.Lock()
        self._holder: Terms | None = terms
        self._deadline = time.monotonic() + _MOST_SILENT_SECONDS
        self._is_over = False
        threading.Thread(target=self._watch, daemon=True).start()

    def claim(self, terms: Terms) -> bool:
        with self._lock:
            if self._holder is not None or self._is_over:
                return False
            if _has_code_changed(self._started):
                self._is_over = True
                return False
            invalidate_caches()
            self._holder, self._deadline = terms, time.monotonic() + _MOST_SILENT_SECONDS
            return True

    def release(self, terms: Terms) -> None:
        with self._lock:
            if self._holder != terms:
                return
            self._deadline = time.monotonic() + terms.idle_seconds
            self._holder, self._is_over = None, not worker.is_as_new()
        remote.forget_credentials()
        pa.default_memory_pool().release_unused()

    def _watch(self) -> None:
        while not self._is_over:
            time.sleep(_WATCH_SECONDS)
            holder = self._holder
            error = holder and failure(holder.driver, stay=_STAY_SECONDS)
            with self._lock:
                if holder is not self._holder:
                    continue
                if holder is not None and error is None:
                    self._deadline = time.monotonic() + _MOST_SILENT_SECONDS
                elif isinstance(error, ConnectionRefusedError) or time.monotonic() > self._deadline:
                    self._is_over = True
        try:
            ray.kill(self._actor)
            time.sleep(10)
        finally:
            os._exit(0)


def _has_code_changed(since: float) -> bool:
    """Return whether the file of any imported module, not only Cohabit's, has changed or gone."""
    for module in list(sys.modules.values()):
        path = getattr(module, "__dict__", {}).get("__file__")
        try:
            # An installer may keep the time of modification, but cannot keep this one.
            if isinstance(path, str) and os.stat(path).st_ctime > since:  # noqa: PTH116 - faster
                return True
        except NotADirectoryError:  # It is in a zip file.
            continue
        except OSError:
            if os.path.isabs(path or ""):  # noqa: PTH117
                return True
    return False
