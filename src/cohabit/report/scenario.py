"""What `simulate` is to run on: the store's nodes, those of a config, or made-up ones."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from cohabit.errors import UsageError
from cohabit.files.runtime.cluster import StoreState, open_cluster, store_exists
from cohabit.files.runtime.config import checked_rules, read_config
from cohabit.placement.simulation import Scenario
from cohabit.placement.topology import Node

MOST_NODES = 10_000
_MOST_FILES = 2_000_000
_HOSTS_A_RACK = 10


@dataclass(frozen=True)
class SimulationRequest:
    """The arguments of `Store.simulate`."""

    nodes: int | None
    hosts: int | None
    racks: int | None
    config: Path | None
    replicas: int | None
    replica_sets: int | None
    tables: int
    buckets: int | None
    skew: float
    fail: Sequence[int]
    trials: int
    seed: int


def scenario_of(store: StoreState, asked: SimulationRequest) -> Scenario:
    if asked.nodes is not None and asked.config is None:
        nodes, settings = _made_up(asked.nodes, asked.hosts, asked.racks), {}
    elif (asked.nodes, asked.hosts, asked.racks) != (None, None, None):
        raise UsageError("--hosts and --racks go with --nodes, and --config goes alone")
    elif asked.config is None and not store_exists(store.directory):
        raise UsageError(
            f"there is no store at {store.directory}", "give --nodes N or --config FILE"
        )
    else:
        config = read_config(asked.config) if asked.config else open_cluster(store).config
        nodes, settings = list(config.nodes), asdict(config.rules)
    given = {"replicas": asked.replicas, "replica_sets": asked.replica_sets}
    rules = checked_rules(settings | {n: v for n, v in given.items() if v is not None}, len(nodes))
    tables = _within("--tables", asked.tables, 1000)
    buckets = max(1000, len(nodes)) if asked.buckets is None else asked.buckets
    if not 0 <= asked.skew <= 5:
        raise UsageError(f"--skew must be from 0 to 5, not {asked.skew}")
    usual = range(rules.replicas, min(rules.replicas + 2, len(nodes)) + 1)
    return Scenario(
        nodes=nodes,
        rules=rules,
        tables=tables,
        buckets=_within("--buckets", buckets, _MOST_FILES // tables),
        skew=asked.skew,
        failures=[_within("--fail", each, len(nodes)) for each in asked.fail or usual],
        trials=_within("--trials", asked.trials, 10**7),
        seed=asked.seed,
    )


def _made_up(count: int, hosts: int | None, racks: int | None) -> list[Node]:
    """Make up nodes on hosts and racks. As in LDBAS, those of one host share its speed."""
    count = _within("--nodes", count, MOST_NODES)
    hosts = _within("--hosts", count if hosts is None else hosts, count)
    racks = _within("--racks", -(-hosts // _HOSTS_A_RACK) if racks is None else racks, hosts)
    return [
        Node(
            f"n{n + 1}",
            f"/rack{n % hosts % racks}/host{n % hosts}",
            1 / len(range(n % hosts, count, hosts)),
        )
        for n in range(count)
    ]


def _within(option: str, value: int, most: int) -> int:
    if type(value) is not int or not 1 <= value <= most:
        raise UsageError(f"{option} must be a whole number from 1 to {most:,}, not {value}")
    return value
