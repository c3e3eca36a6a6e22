"""Connects to the Ray cluster that the user has named. Cohabit never starts one."""

import atexit
import logging
import os
import re
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any, NoReturn

import ray
from ray._private import ray_constants
from ray._private import worker as ray_worker

from cohabit.engine.ray.pulse import Address, listening_ports
from cohabit.errors import StoreError, UsageError

_CONNECT_SECONDS = 10
_UV_SETTING = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"


def connect(configured: str | None) -> Address | None:
    """Connect this process to Ray, and return the address at which Ray answers for it.

    Return None if it was connected already, or if the port cannot be told.
    """
    if ray.is_initialized():
        return None
    address = os.environ.get("RAY_ADDRESS") or configured
    if not address or address == "local" or "://" in address:
        raise UsageError(
            f"{address} is no address of a Ray head" if address else "where is the Ray cluster?",
            "set RAY_ADDRESS=HOST:PORT, or record it with `cohabit configure --ray-address`",
        )
    # Ray itself would go on trying for minutes.
    match = re.fullmatch(r"\[?(.+?)\]?:(\d+)", address)
    if match and (reason := _knock(match[1], int(match[2]), _CONNECT_SECONDS)):
        raise StoreError(
            f"nothing answers at {address}: {reason}",
            "is the head running? `ray start --head` prints its address",
        )
    _keep_standard_output_clean()
    on_termination, earlier = signal.getsignal(signal.SIGTERM), listening_ports()
    try:
        with _without_uv_environment(), _leaving_signals_to_java():
            ray.init(
                address, log_to_driver=False, configure_logging=True, logging_level=logging.ERROR
            )
    except Exception as error:  # Ray raises many kinds, some of them not public.
        ray.shutdown()
        raise StoreError(
            f"cannot join the Ray cluster at {address}: {str(error).strip()}",
            "this machine must be one of its nodes, with the same Ray, Python and RAY_AUTH_TOKEN",
        ) from error
    finally:
        # Ray's own handler would exit without the clean-up that Ctrl-C gets.
        if threading.current_thread() is threading.main_thread() and on_termination is not None:
            signal.signal(signal.SIGTERM, on_termination)
    ports = listening_ports() - earlier
    return (ray.util.get_node_ip_address(), ports.pop()) if len(ports) == 1 else None


def exit_at_once() -> NoReturn:
    """End the process with status 0, after all exit handlers but Ray's.

    Ray would wait a quarter of a second for its threads. The cluster sees the sockets close.
    """
    atexit.unregister(ray.shutdown)
    atexit._run_exitfuncs()
    sys.stderr.flush()
    os._exit(0)


@cache
def _keep_standard_output_clean() -> None:
    """Send Ray's own news, such as a node's death, to standard error, and not among the rows."""
    show = ray_worker.print_to_stdstream

    def show_as_error(data: dict[str, Any], ignore_prefix: bool) -> None:
        show(data | {"is_err": True} if data.get("pid") == "raylet" else data, ignore_prefix)

    ray_worker.print_to_stdstream = show_as_error


@contextmanager
def _without_uv_environment() -> Iterator[None]:
    """Keep Ray from sending the working directory to the nodes under `uv run`, unless asked to."""
    # Ray has read the variable when it was imported, which the user's program may have done.
    before = ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = ray_constants.env_bool(_UV_SETTING, False)
    try:
        yield
    finally:
        ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = before


@contextmanager
def _leaving_signals_to_java() -> Iterator[None]:
    """Keep Ray from taking over SIGSEGV, which HDFS's client raises and handles as it runs."""
    if "jpype" not in sys.modules:
        yield
        return
    # Ray has read this setting when it was imported.
    ray_constants.RAY_DISABLE_FAILURE_SIGNAL_HANDLER = True
    real = ray_worker.faulthandler
    ray_worker.faulthandler = SimpleNamespace(is_enabled=lambda: True)
    try:
        yield
    finally:
        ray_worker.faulthandler = real


def _knock(host: str, port: int, seconds: float) -> str | None:
    """Try to connect to a port, and return why that failed, or None if it succeeded."""
    try:
        socket.create_connection((host, port), seconds).close()
    except (OSError, OverflowError) as error:
        return getattr(error, "strerror", None) or str(error)
    return None
