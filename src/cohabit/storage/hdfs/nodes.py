"""DataNodes as a store's nodes. A node's path is its address, `host:port`."""

import re
import socket
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from urllib.parse import urlsplit

from cohabit.placement.topology import Node
from cohabit.storage.hdfs.client import DataNode, client

_KNOCK_SECONDS = 2


def split_url(url: str) -> tuple[str, str]:
    """Split an HDFS URL into the file system's URL and the path in it."""
    parts = urlsplit(url)
    return f"hdfs://{parts.netloc}/", parts.path.rstrip("/")


def discovered(url: str) -> list[tuple[Node, str]] | None:
    """Return the live DataNodes and their addresses, or None if this user may not list them."""
    hdfs = client(split_url(url)[0])
    # A standby lists DataNodes too, but only those it has heard from. This finds the active one.
    with suppress(OSError):
        hdfs.status("/")
    found = hdfs.data_nodes()
    return None if found is None else _named(sorted(found))


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host, int(port)


@lru_cache(4096)
def resolved(address: str) -> str | None:
    """Resolve an address to `ip:port`, as the NameNode knows it, or return None."""
    host, port = host_and_port(address)
    with suppress(OSError):
        return f"{socket.gethostbyname(host)}:{port}"
    return None


def answers(address: str) -> bool:
    with suppress(OSError), socket.create_connection(host_and_port(address), _KNOCK_SECONDS):
        return True
    return False


def _named(found: Sequence[DataNode]) -> list[tuple[Node, str]]:
    on_host, nodes = Counter(each.host for each in found), []
    for each in found:
        name = each.host if len(each.host) < 56 else each.ip
        name = re.sub(r"[^\w.-]", "-", name) + (f"-{each.port}" if on_host[each.host] > 1 else "")
        # Block pinning works only for a hint that is the DataNode's own name for itself.
        address = f"{each.host}:{each.port}"
        if each.host != each.ip and resolved(address) != f"{each.ip}:{each.port}":
            address = f"{each.ip}:{each.port}"
        region, _, rack = each.rack.strip("/").partition("/")
        place = "/".join(filter(None, [region, rack.replace("/", "-"), each.host]))
        nodes.append((Node(name, f"/{place}"), address))
    return nodes
