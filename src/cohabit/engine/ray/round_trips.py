"""Times round trips between nodes: each worker connects to the others' Ray node managers.

The peer's kernel answers a TCP handshake by itself, so a busy Ray does not lengthen it.
"""

import socket
import struct
import sys
import time
from collections.abc import Mapping, Sequence
from functools import partial

import ray

from cohabit.engine.ray.engine import RayEngine
from cohabit.engine.ray.pulse import Address

_ROUNDS = 5
_PROBES_A_ROUND = 8
_ANSWER_SECONDS = 2
_TCP_INFO_RTT = struct.Struct("68xI")
"""Linux's `tcp_info`, as far as `tcpi_rtt`, which is in microseconds."""


def time_round_trips(
    engine: RayEngine, groups: Sequence[Sequence[str]]
) -> list[dict[tuple[str, str], float]]:
    """Time round trips within each group. Return each round's seconds for the reachable pairs."""
    addresses = _addresses(engine, [node for group in groups for node in group])
    peers: dict[str, list[str]] = {}
    for group in groups:
        known = [node for node in group if node in addresses]
        # Each starts with its successor, so that they do not all probe one node at once.
        peers |= {node: known[at + 1 :] + known[:at] for at, node in enumerate(known)}
    rounds = []
    for _ in range(_ROUNDS):
        calls = {
            node: partial(_probe, {peer: addresses[peer] for peer in own})
            for node, own in peers.items()
        }
        answers = {n: own for n, own in engine.call_each(calls).items() if isinstance(own, dict)}
        rounds.append({(n, peer): own[peer] for n, own in answers.items() for peer in own})
        # A silent peer is not waited for again.
        peers = {node: list(own) for node, own in answers.items()}
    return rounds


def _addresses(engine: RayEngine, nodes: Sequence[str]) -> dict[str, Address]:
    """Return the address of each node's Ray node manager."""
    # By the workers' own node ids, as the label of a node that has restarted is listed twice.
    ids = engine.call_each(dict.fromkeys(nodes, _node_id))
    listed = {n["NodeID"]: (n["NodeManagerAddress"], n["NodeManagerPort"]) for n in ray.nodes()}
    return {node: listed[found] for node, found in ids.items() if found in listed}


def _node_id() -> str:
    return str(ray.get_runtime_context().get_node_id())


def _probe(peers: Mapping[str, Address]) -> dict[str, float]:
    """Return the lower quartile of the handshake times to each peer that answers."""
    # The peers take turns, so that a burst spoils few probes of any one.
    times: dict[str, list[float]] = {peer: [] for peer in peers}
    for attempt in range(_PROBES_A_ROUND):
        for peer, own in list(times.items()):
            try:
                own.append(_handshake_seconds(peers[peer]))
            except OSError:
                if attempt > len(own):
                    del times[peer]
    return {peer: sorted(own)[(len(own) - 1) // 4] for peer, own in times.items()}


def _handshake_seconds(address: Address) -> float:
    family, kind, _, _, resolved = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
    with socket.socket(family, kind) as connection:
        connection.settimeout(_ANSWER_SECONDS)
        began = time.perf_counter()
        connection.connect(resolved)
        seconds = time.perf_counter() - began
        if sys.platform == "linux":
            # The kernel's own figure leaves out the wait of this thread for a core.
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO_RTT.size)
            seconds = _TCP_INFO_RTT.unpack(info)[0] / 1e6 or seconds
        return seconds
