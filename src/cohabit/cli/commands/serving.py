"""The `serve` command."""

import logging
import os
import sys
import threading
from typing import Annotated

import cohabit
from cohabit.cli.options import MemoryLimit, StoreOption, Text, option
from cohabit.cli.repeats import App
from cohabit.cli.terminal import printable
from cohabit.files.runtime.caches import RecentItems

app = App()


class _Line(logging.Formatter):
    """Formats a record as one line, after its time."""

    def format(self, record: logging.LogRecord) -> str:
        kind = "notice: " * (record.levelno == logging.WARNING)
        time = self.formatTime(record, "%Y-%m-%dT%H:%M:%S%z")
        return f"{time} {kind}{printable(record.getMessage())}"


class _Repeats(RecentItems[bool]):
    """Filters out a notice that has been logged lately, as each query would repeat it."""

    most = 1000

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING:
            return True
        is_new = self.get(notice := record.getMessage()) is None
        self[notice] = True
        return is_new


@app.command()
def serve(
    host: Annotated[str, option("--host", "ADDRESS", "127.0.0.1 unless given.")] = "127.0.0.1",
    port: Annotated[int, option("--port", "PORT", "32010 unless given; 0 is any.")] = 32010,
    token_file: Annotated[
        Text, option("--token-file", "FILE", "Has the token that clients must give.")
    ] = None,
    tls_cert: Annotated[Text, option("--tls-cert", "FILE", "The certificate, as PEM.")] = None,
    tls_key: Annotated[Text, option("--tls-key", "FILE", "Its private key, as PEM.")] = None,
    memory_limit: MemoryLimit = None,
    time_limit: Annotated[
        str, option("--time-limit", "DURATION", "For each query; 10m unless given.")
    ] = "10m",
    store: StoreOption = None,
) -> None:
    """Let other tools query the store, over Arrow Flight SQL."""
    handler, logger = logging.StreamHandler(sys.stderr), logging.getLogger("cohabit")
    handler.setFormatter(_Line())
    handler.addFilter(_Repeats())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    # gRPC would log each failed handshake, and a port that is in use, in a form of its own.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    cohabit.open(store).serve(
        host=host,
        port=port,
        token_file=token_file,
        tls_cert=tls_cert,
        tls_key=tls_key,
        memory_limit=memory_limit,
        time_limit=time_limit,
    )
    from cohabit.server.running import CLOSING

    if any(thread.name == CLOSING for thread in threading.enumerate()):
        # A client holds a call open, and pyarrow would wait for it again as Python exits.
        os._exit(0)
