"""Runs calls and tasks on the nodes' workers, from the driver or from another worker."""

import secrets
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from threading import Event
from typing import Any

import pyarrow as pa
import ray
from ray.exceptions import RayError

from cohabit.common.feedback import notice
from cohabit.engine.interface import Output, WorkerLostError
from cohabit.engine.ray import datasets, worker
from cohabit.engine.ray.pool import LABEL, NAMESPACE, Worker, pool
from cohabit.engine.ray.wire import Message, pack, unpack
from cohabit.errors import DOWN, NodeError, StoreError, UsageError

_POLL_SECONDS = 0.2
_GRACE_SECONDS = 5
_MOST_SLOTS = 512


class RayEngine:
    """Runs tasks in the nodes' workers. It can be pickled, so that they can call each other."""

    is_distributed = True

    def __init__(self, address: str | None, nodes: Collection[str]) -> None:
        self._address = address
        self._nodes = nodes
        self._peers: dict[str, str] | None = None
        """In a worker: the names of the other nodes' actors."""

    def __getstate__(self) -> dict[str, Any]:
        peers = {node: each.name for node, each in pool.ready.items() if not each.has_failed}
        return {**self.__dict__, "_peers": peers if self._peers is None else self._peers}

    def refresh(self) -> None:
        if self._peers is None:
            pool.refresh(self._address, self._nodes)

    def require(self, nodes: Collection[str]) -> None:
        self.refresh()
        if node := next((node for node in nodes if node not in pool.ready), None):
            if node in pool.labels:
                raise StoreError(
                    f"the worker on node {node} does not start", "see Ray's logs there"
                )
            raise StoreError(
                f"no live Ray node has the label {LABEL}={node}"
                f" (found: {', '.join(pool.labels) or 'none'})",
                f"start that machine with: ray start --address HOST:PORT --labels {LABEL}={node}",
            )

    def is_here(self, node: str) -> bool:
        return node == worker.node

    def slots(self) -> int:
        # Twice the cores, so that a node has its next task at hand while one sends or waits.
        cores = sum(each.cores for node, each in pool.ready.items() if node in self._nodes)
        return max(1, min(2 * cores, _MOST_SLOTS))

    def call_each(self, calls: Mapping[str, Callable[[], Output]]) -> dict[str, Output | NodeError]:
        """All at once. They take no core from the tasks, which may be waiting for them."""
        results: dict[str, Output | NodeError] = {node: NodeError(node, DOWN) for node in calls}
        sent = {}
        for node, call in calls.items():
            if node != worker.node and (actor := self._actor(node)) is not None:
                sent[node] = actor, actor.serve.remote(pack(call))
        for node in sorted(calls, key=lambda node: node != worker.node):
            try:
                if node == worker.node:
                    results[node] = calls[node]()
                elif node in sent:
                    results[node] = _result(ray.get(sent[node][1]))
            except NodeError as error:
                results[node] = error
            except RayError:
                self._give_up(node, sent[node][0])
        return results

    def run(
        self, node: str, function: Callable[[], Iterator[Output]], cancelled: Event
    ) -> Iterator[Output]:
        target, task = pool.ready.get(node), secrets.token_hex(8)
        if target is None or target.has_failed:
            raise WorkerLostError
        request, is_done = _packed_task(partial(worker.step, task, function)), False
        try:
            while not is_done and not cancelled.is_set():
                outputs, is_done = _result(_awaited(target, request, cancelled))
                request = pack(partial(worker.step, task, None))
                yield from outputs
        finally:
            if not is_done and not target.has_failed and ray.is_initialized():
                with suppress(RayError):
                    ray.get(target.actor.serve.remote(pack(partial(worker.abandon, task))))

    def keep(self, table: pa.Table) -> Any:
        return datasets.keep(table)

    def dataset(self, kept: Sequence[Any], schema: pa.Schema) -> Any:
        return datasets.dataset(kept, schema)

    def _actor(self, node: str) -> Any:
        if self._peers is not None:
            with suppress(KeyError, ValueError):
                return _named(self._peers[node])
            return None
        known = pool.ready.get(node)
        return None if known is None or known.has_failed else known.actor

    def _give_up(self, node: str, actor: Any) -> None:
        if self._peers is not None:
            self._peers.pop(node, None)
        elif (known := pool.ready.get(node)) is not None and known.actor is actor:
            _dismiss(known)


@cache
def _named(name: str) -> Any:
    return ray.get_actor(name, NAMESPACE)


def _packed_task(step: Callable[[], Any]) -> Message:
    try:
        return pack(step)
    except TypeError as error:
        raise UsageError(
            f"the function cannot be sent to the nodes: {error}",
            "create such objects inside the function",
        ) from error


def _awaited(target: Worker, request: Message, cancelled: Event) -> Message:
    """A thread cannot be stopped, so a step that outlasts its cancellation ends the worker."""
    try:
        reply, deadline = target.actor.serve.remote(request), float("inf")
        while not ray.wait([reply], timeout=_POLL_SECONDS)[0]:
            if cancelled.is_set():
                deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
            if target.has_failed or time.monotonic() > deadline:
                break
        else:
            message: Message = ray.get(reply)
            return message
    except RayError:
        pass
    _dismiss(target)
    raise WorkerLostError


def _dismiss(target: Worker) -> None:
    """One that is only out of reach must not go on with work that is given to another."""
    if not target.has_failed:
        target.has_failed = True
        with suppress(RayError, ValueError):
            ray.kill(target.actor)


def _result(message: Message) -> Any:
    reply: worker.Reply = unpack(message)
    for text in reply.notices:
        notice(text)
    if reply.error is not None:
        raise reply.error
    return reply.value
