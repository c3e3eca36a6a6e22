"""The nodes' speeds, as the tasks that ran on them have shown them.

They are kept beside the catalog, not in it: a query must not need its lock, and a store that has
lost them learns them again.
"""

import json
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import exp, isfinite, log
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from cohabit.common.system import durable
from cohabit.placement.topology import Node

SPEEDS_NAME = "speeds.json"

_WEIGHT = 0.3
"""The weight of the newest job in a node's estimated speed."""
_LEAST_JOBS = 3
_LEAST_FACTOR = 1.4
"""The least ratio of speeds to act on. Less is mostly noise, and would move data for nothing."""
_MOST_AGE_SECONDS = 7 * 24 * 3600
"""How long an estimate lasts. A very slow node gets no tasks, so cannot show it has recovered."""


class _Estimate(NamedTuple):
    set_speed: float
    """The node's configured speed. The estimate holds only until the operator sets another."""
    speed: float
    jobs: int
    timed_at: float


def learnt_speeds(directory: Path, nodes: Sequence[Node]) -> dict[str, float]:
    """Return the learnt speeds, but none until a node has proved clearly faster or slower."""
    known = {n: e for n, e in _estimates(directory, nodes).items() if e.jobs >= _LEAST_JOBS}
    factors = [each.speed / each.set_speed for each in known.values()]
    if not factors or max(factors) < _LEAST_FACTOR * min(factors):
        return {}
    return {name: float(f"{each.speed:.2g}") for name, each in known.items()}


def learn(directory: Path, nodes: Sequence[Node], rates: Mapping[str, float]) -> None:
    """Update the nodes' estimated speeds from their rates in one job."""
    # Jobs differ, so only the ratios between the nodes count.
    if len(rates) < 2:
        return
    estimates = {node.name: _Estimate(node.speed, node.speed, 0, 0) for node in nodes}
    estimates |= _estimates(directory, nodes)
    shift = fmean(log(estimates[name].speed / rate) for name, rate in rates.items())
    for name, rate in rates.items():
        set_speed, speed, jobs, _ = estimates[name]
        smoothed = (1 - _WEIGHT) * log(speed) + _WEIGHT * (log(rate) + shift)
        estimates[name] = _Estimate(set_speed, exp(smoothed), jobs + 1, time.time())
    with suppress(OSError), durable.replacing(directory / SPEEDS_NAME, sync=False) as file:
        file.write(json.dumps(estimates).encode())


def _estimates(directory: Path, nodes: Sequence[Node]) -> dict[str, _Estimate]:
    try:
        stored = json.loads((directory / SPEEDS_NAME).read_bytes())
        found = [(node, _Estimate(*stored[node.name])) for node in nodes if node.name in stored]
        return {
            node.name: each._replace(jobs=int(each.jobs))
            for node, each in found
            if each.set_speed == node.speed and isfinite(each.speed) and each.speed > 0
            if time.time() - each.timed_at < _MOST_AGE_SECONDS
        }
    except (OSError, ValueError, TypeError, OverflowError):
        return {}
