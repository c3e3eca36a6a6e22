"""The driver's workers: one Ray actor on each live node that has a `cohabit-node` label.

Ray's node ids change at each start, so the labels are looked up again at each use. An actor is
bound to a node id, not to the label, because a call to a label that is gone would wait for ever.
"""

import secrets
import threading
import time
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cohabit.engine.ray.connection import connect, knock
from cohabit.errors import StoreError

LABEL = "cohabit-node"
NAMESPACE = "cohabit"

_START_SECONDS = 120
_ANSWER_SECONDS = 3
_CALLS_AT_ONCE = 256


@dataclass
class Worker:
    """The driver's handle on one node's actor. Once it has failed, it is never used again."""

    node: str
    name: str
    """The actor's, by which the other workers find it."""
    actor: Any
    cores: int
    greeting: Any
    deadline: float
    has_failed: bool = False


class WorkerPool:
    """At most one ready worker for each node. All stores of a process share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._job: tuple[str, str] | None = None
        self._by_id: dict[str, Worker] = {}
        self.ready: dict[str, Worker] = {}
        self.labels: list[str] = []

    def refresh(self, address: str | None, nodes: Collection[str]) -> None:
        """Start workers on those of `nodes` that have none, and wait for them."""
        with self._lock:
            connect(address)
            context = ray.get_runtime_context()
            if self._job != (job := (context.gcs_address, context.get_job_id())):
                self._job, self._by_id = job, {}
            alive = {n["NodeID"]: n for n in ray.nodes() if n["Alive"] and LABEL in n["Labels"]}
            self.labels = sorted({node["Labels"][LABEL] for node in alive.values()})
            self._by_id = {key: worker for key, worker in self._by_id.items() if key in alive}
            for key, node in alive.items():
                known = self._by_id.get(key)
                if node["Labels"][LABEL] in nodes and (known is None or known.has_failed):
                    self._by_id[key] = _start(node)
            ready = {node: worker for node, worker in self.ready.items() if node not in nodes}
            for worker in self._by_id.values():
                is_wanted = worker.node in nodes and _has_started(worker)
                if is_wanted and ready.setdefault(worker.node, worker) is not worker:
                    ready[worker.node] = _survivor(ready[worker.node], worker)
            self.ready = ready


pool = WorkerPool()


def _start(node: dict[str, Any]) -> Worker:
    # Ray takes a while to notice that a node has died, and until then would let us wait for it.
    is_silent = knock(node["NodeManagerAddress"], node["NodeManagerPort"], _ANSWER_SECONDS)
    patience = 0 if is_silent else _START_SECONDS
    label, cores = node["Labels"][LABEL], max(1, int(node["Resources"].get("CPU", 1)))
    name = f"{label}-{secrets.token_hex(8)}"
    placed = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
    actor = (
        _actor_class().options(name=name, namespace=NAMESPACE, scheduling_strategy=placed).remote()
    )
    return Worker(
        label, name, actor, cores, actor.greet.remote(label, cores), time.monotonic() + patience
    )


def _has_started(worker: Worker) -> bool:
    if worker.greeting is None:
        return True
    try:
        # One that is late counts as down, but is taken as soon as it answers.
        if not ray.wait([worker.greeting], timeout=max(0, worker.deadline - time.monotonic()))[0]:
            return False
        version, fault = ray.get(worker.greeting)
    except RayError:
        worker.has_failed = True
        return False
    ours = import_module("cohabit").__version__
    if fault is not None or version != ours:
        worker.has_failed = True
        found = (
            f"has Cohabit {version}"
            if version not in (None, ours)
            else f"cannot run Cohabit ({fault})"
        )
        raise StoreError(
            f"node {worker.node} {found}",
            f"install Cohabit {ours} with its 'ray' extra there, in the Python that runs Ray",
        )
    worker.greeting = None
    return True


def _survivor(first: Worker, second: Worker) -> Worker:
    """A node that has just restarted is listed twice, until Ray notices that the first is dead."""
    for worker, other in ((first, second), (second, first)):
        try:
            ray.get(worker.actor.ping.remote(), timeout=_ANSWER_SECONDS)
        except RayError:
            worker.has_failed = True
            return other
    raise StoreError(
        f"two Ray nodes have the label {LABEL}={first.node}", "give each machine its own name"
    )


@cache
def _actor_class() -> Any:
    # Defined here, it travels by value, and so can answer on a node that lacks Cohabit.
    class CohabitWorker:
        """The actor on a node. It only passes requests on to `worker`."""

        def greet(self, node: str, cores: int) -> tuple[str | None, str | None]:
            version = None
            try:
                version = import_module("cohabit").__version__
                self._worker = import_module("cohabit.engine.ray.worker")
                self._worker.start(node, cores)
            except Exception as error:
                return version, str(error)
            return version, None

        def ping(self) -> None:
            return None

        def serve(self, request: Any) -> Any:
            return self._worker.serve(request)

    remote: Any = ray.remote
    return remote(num_cpus=0, max_concurrency=_CALLS_AT_ONCE, enable_task_events=False)(
        CohabitWorker
    )
