"""The driver's workers: one Ray actor on each live node that has a `cohabit-node` label.

Ray's node ids change at each start, so the labels are looked up again at each use. An actor is
bound to a node id, not to the label, because a call to a label that is gone would wait for ever.
"""

import atexit
import os
import secrets
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import ray
import xxhash
from ray.exceptions import RayError
from ray.util import list_named_actors
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cohabit.engine.ray.connection import connect
from cohabit.engine.ray.pulse import Address, failure, pulse_of
from cohabit.engine.ray.tenancy import Terms
from cohabit.errors import StoreError, UsageError

LABEL = "cohabit-node"
NAMESPACE = "cohabit"

_START_SECONDS = 120
_ANSWER_SECONDS = 3
_ANSWER_AGAIN_SECONDS = 1
_IDLE_SECONDS = 300
_CALLS_AT_ONCE = 256
_NODES_AT_ONCE = 64
_POLL_SECONDS = 0.2


class Contact(NamedTuple):
    """How any process of the cluster finds a worker, and learns whether it still runs."""

    name: str
    address: Address

    def has_stopped(self) -> bool:
        return pulse_of(self.name, self.address).has_stopped()


@dataclass
class Worker:
    """The driver's handle on one node's actor. Once it has failed, it is never used again."""

    node: str
    contact: Contact
    """The worker's name and address. Until it has started, the address is that of its raylet."""
    actor: Any
    cores: int
    greeting: Any
    deadline: float
    has_failed: bool = False

    def dismiss(self) -> None:
        """Kill the actor, lest one that is only out of reach go on with work given to another."""
        if not self.has_failed:
            self.has_failed = True
            with suppress(RayError, ValueError):
                ray.kill(self.actor)


class WorkerPool:
    """At most one ready worker for each node. All stores of a process share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._job: tuple[str, str] | None = None
        self._terms: Terms | None = None
        """The terms on which workers are held, or None if they end with this process."""
        self._by_id: dict[str, Worker] = {}
        self.ready: dict[str, Worker] = {}
        self.labels: list[str] = []

    def refresh(self, address: str | None, nodes: Collection[str]) -> None:
        """Get workers on those of `nodes` that have none, and wait for them."""
        with self._lock:
            self._join(address)
            alive = {n["NodeID"]: n for n in ray.nodes() if n["Alive"] and LABEL in n["Labels"]}
            self.labels = sorted({node["Labels"][LABEL] for node in alive.values()})
            self._by_id = {key: worker for key, worker in self._by_id.items() if key in alive}
            lacking = {
                key: node
                for key, node in alive.items()
                if node["Labels"][LABEL] in nodes
                if key not in self._by_id or self._by_id[key].has_failed
            }
            if lacking:
                self._by_id |= self._hired(lacking)
            ready = {node: worker for node, worker in self.ready.items() if node not in nodes}
            for worker in self._by_id.values():
                is_wanted = worker.node in nodes and _has_started(worker)
                if is_wanted and ready.setdefault(worker.node, worker) is not worker:
                    ready[worker.node] = _survivor(ready[worker.node], worker)
            self.ready = ready

    def _join(self, address: str | None) -> None:
        idle_seconds, own_address = _idle_seconds(), connect(address)
        context = ray.get_runtime_context()
        if self._job != (job := (context.gcs_address, context.get_job_id())):
            self._job, self._by_id = job, {}
            self._terms = Terms(own_address, idle_seconds) if own_address and idle_seconds else None
            if own_address:
                # Ray's own handler would first wait half a second for logs, which are not shown.
                atexit.register(ray.shutdown)
                atexit.register(self._release, job, os.getpid())

    def _hired(self, nodes: dict[str, dict[str, Any]]) -> dict[str, Worker]:
        kind, waiting = _kind(), defaultdict(list)
        for each in list_named_actors(all_namespaces=True) if self._terms else ():
            if each["namespace"] == NAMESPACE:
                waiting[each["name"].rpartition("-")[0]].append(each["name"])

        def hire(key: str) -> Worker:
            stem = f"{key}-{kind}" if self._terms else key
            return _hire(nodes[key], stem, waiting[stem], self._terms, key in self._by_id)

        _actor_class()
        with ThreadPoolExecutor(_NODES_AT_ONCE) as threads:
            return dict(zip(nodes, threads.map(hire, nodes), strict=True))

    def _release(self, job: tuple[str, str], owner: int) -> None:
        if self._job == job and os.getpid() == owner and ray.is_initialized():
            with suppress(RayError, ValueError):
                held = [
                    each for each in self._by_id.values() if self._terms and not each.has_failed
                ]
                if sent := [worker.actor.release.remote(self._terms) for worker in held]:
                    ray.wait(sent, num_returns=len(sent), timeout=_ANSWER_SECONDS)


pool = WorkerPool()


def _idle_seconds() -> int:
    setting = os.environ.get("COHABIT_IDLE_SECONDS") or str(_IDLE_SECONDS)
    if not setting.isdecimal():
        raise UsageError(f"COHABIT_IDLE_SECONDS is {setting!r}", "set it to a whole number")
    return int(setting)


def _kind() -> str:
    """Return a digest of how Ray would start a worker, down to where it would import from.

    Drivers share workers only if their digests are equal.
    """
    places = [Path(sys.argv[0] if sys.argv else "").absolute().parent, Path.cwd(), sys.executable]
    made_of = [import_module("cohabit").__version__, ray.get_runtime_context().runtime_env, places]
    return xxhash.xxh3_64_hexdigest(repr(made_of).encode())


def _hire(
    node: dict[str, Any], stem: str, waiting: list[str], terms: Terms | None, has_failed: bool
) -> Worker:
    label, cores = node["Labels"][LABEL], max(1, int(node["Resources"].get("CPU", 1)))
    host = node["NodeManagerAddress"]
    # Ray takes a while to notice that a node has died, and until then would let us wait for it.
    seconds = _ANSWER_AGAIN_SECONDS if has_failed else _ANSWER_SECONDS
    is_silent = failure(raylet := (host, node["NodeManagerPort"]), seconds)
    name, actor = _claimed([] if is_silent or has_failed else waiting, terms)
    if actor is None:
        name = f"{stem}-{secrets.token_hex(8)}"
        placed = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        lifetime, version = "detached" if terms else None, import_module("cohabit").__version__
        actor_class = _actor_class().options(
            name=name, namespace=NAMESPACE, scheduling_strategy=placed, lifetime=lifetime
        )
        actor = actor_class.remote(version, label, cores, terms and tuple(terms))
    deadline = time.monotonic() + (0 if is_silent else _START_SECONDS)
    return Worker(label, Contact(name, raylet), actor, cores, actor.greet.remote(), deadline)


def _claimed(waiting: list[str], terms: Terms | None) -> tuple[str, Any]:
    """Claim one of the waiting workers, and return its name and actor, or `("", None)`."""
    # All are asked at once, as some may be stopped, or busy for another driver.
    asked, deadline = {}, time.monotonic() + _ANSWER_SECONDS
    for name in waiting:
        with suppress(ValueError):
            actor = ray.get_actor(name, NAMESPACE)
            asked[actor.claim.remote(terms)] = name, actor
    found: tuple[str, Any] = "", None
    while asked and found[1] is None:
        if not (ready := ray.wait(list(asked), timeout=max(0, deadline - time.monotonic()))[0]):
            break
        candidate = asked.pop(ready[0])
        with suppress(RayError):
            found = candidate if ray.get(ready[0]) else found
    for _, actor in asked.values():
        actor.release.remote(terms)
    return found


def _has_started(worker: Worker) -> bool:
    if worker.greeting is None:
        return True
    try:
        # One that is late counts as down, but is taken as soon as it answers.
        while not ray.wait([worker.greeting], timeout=_patience(worker))[0]:
            if time.monotonic() >= worker.deadline or worker.contact.has_stopped():
                worker.deadline = 0
                return False
        version, fault, port = ray.get(worker.greeting)
    except RayError:
        worker.has_failed = True
        return False
    ours = import_module("cohabit").__version__
    if fault is not None or version != ours:
        worker.dismiss()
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
    name, raylet = worker.contact
    worker.contact = Contact(name, (raylet[0], port or raylet[1]))
    return True


def _patience(worker: Worker) -> float:
    return max(0, min(_POLL_SECONDS, worker.deadline - time.monotonic()))


def _survivor(first: Worker, second: Worker) -> Worker:
    """Return the live one of two workers that have the same label. Raise if both answer.

    A node that has just restarted is listed twice, until Ray notices that the first is dead.
    """
    for worker, other in ((first, second), (second, first)):
        try:
            ray.get(worker.actor.greet.remote(), timeout=_ANSWER_SECONDS)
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
        """The actor on a node. It only passes requests on to `worker` and to its tenancy."""

        def __init__(self, wanted: str, node: str, cores: int, terms: Any) -> None:
            self._version, self._fault, self._port = None, None, None
            try:
                self._version = import_module("cohabit").__version__
                if self._version == wanted:
                    self._worker = import_module("cohabit.engine.ray.worker")
                    self._port = self._worker.start(node, cores)
                    tenancy = import_module("cohabit.engine.ray.tenancy")
                    self._tenancy = terms and tenancy.Tenancy(tenancy.Terms(*terms))
                    return
            except Exception as error:
                self._fault = str(error)
            # Its driver ends it, unless that has died first.
            threading.Timer(2 * _START_SECONDS, os._exit, [0]).start()

        def greet(self) -> tuple[str | None, str | None, int | None]:
            return self._version, self._fault, self._port

        def claim(self, terms: Any) -> bool:
            return self._port is not None and bool(self._tenancy.claim(terms))

        def release(self, terms: Any) -> None:
            self._tenancy.release(terms)

        def serve(self, request: Any) -> Any:
            return self._worker.serve(request)

    remote: Any = ray.remote
    return remote(num_cpus=0, max_concurrency=_CALLS_AT_ONCE, enable_task_events=False)(
        CohabitWorker
    )
