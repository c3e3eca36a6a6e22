"""Tells a process of Ray's that has stopped, or is cut off, from one that is only busy.

A call to it could not, as its answer waits for Python's lock, which a user's function may hold
for minutes. The server inside the process needs no such lock to greet a new connection.
"""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from itertools import chain, repeat

from cohabit.common.units import KIB

Address = tuple[str, int]

SILENT_SECONDS = 5
_BETWEEN_KNOCKS_SECONDS = 0.5
_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"


def listening_ports() -> set[int]:
    """Return this process's listening TCP ports, as Ray does not say which one it has chosen."""
    psutil = import_module("psutil")  # Ray brings its own.
    with suppress(psutil.Error, AttributeError):
        found = psutil.Process().net_connections("tcp")
        return {each.laddr.port for each in found if each.status == psutil.CONN_LISTEN}
    return set()


def failure(address: Address, seconds: float = SILENT_SECONDS, stay: float = 0) -> OSError | None:
    """Probe the process at an address, and return the error, or None if it answers in any way.

    With TLS, it answers by hanging up. The call returns `stay` seconds after the answer, or as soon
    as the process hangs up or dies.
    """
    try:
        connection = socket.create_connection(address, seconds)
    except OSError as error:
        return error
    with connection:
        try:
            connection.sendall(_HTTP2_PREFACE)
            answer = connection.recv(KIB)
        except OSError as error:
            return error if isinstance(error, TimeoutError) else None
        with suppress(OSError):
            connection.settimeout(stay)
            while answer:
                answer = connection.recv(KIB)
    return None


def pauses() -> Iterator[float]:
    """Yield the seconds to wait for a reply between two looks at a pulse.

    A short task must not wait long for the news, and hundreds of long ones must not keep the driver
    busy.
    """
    return chain(repeat(0.04, 25), repeat(0.2))


class Pulse:
    """Knocks at one process in the background, for as long as somebody asks about it."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._knocking = threading.Lock()
        self._failed_at = float("-inf")

    def has_stopped(self) -> bool:
        """Return whether the last probe failed. This never waits, so it may be a moment late."""
        if self._knocking.acquire(blocking=False):
            threading.Thread(target=self._knock, daemon=True).start()
        return time.monotonic() - self._failed_at < 2 * SILENT_SECONDS

    def _knock(self) -> None:
        try:
            began = time.monotonic()
            has_failed = self._fails(_BETWEEN_KNOCKS_SECONDS)
            # Again after a failure, as it may be this process that was stopped while it waited;
            # and after a hang-up, which is the first sign of a death.
            if has_failed or time.monotonic() - began < _BETWEEN_KNOCKS_SECONDS:
                has_failed = self._fails(0)
            self._failed_at = time.monotonic() if has_failed else float("-inf")
            time.sleep(max(0, began + _BETWEEN_KNOCKS_SECONDS - time.monotonic()))
        finally:
            self._knocking.release()

    def _fails(self, stay: float) -> bool:
        return failure(self._address, SILENT_SECONDS / 2, stay) is not None


@cache
def pulse_of(actor_name: str, address: Address) -> Pulse:
    """Return a worker's one `Pulse`. The name counts, as a later worker may get the same port."""
    return Pulse(address)
