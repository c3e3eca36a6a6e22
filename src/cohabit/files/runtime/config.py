"""The configuration of a new store, from a node count or a TOML file."""

import math
import re
import secrets
import tomllib
from dataclasses import fields
from itertools import pairwise
from pathlib import Path
from typing import Any

from cohabit.catalog.records import StoreConfig
from cohabit.common import names
from cohabit.common.units import counted, parse_bytes
from cohabit.common.user_input import decoded_text, user_path
from cohabit.errors import UsageError
from cohabit.placement.rules import POLICIES, Rules
from cohabit.placement.topology import Node, is_location

DEFAULT_ENGINE = "local"

_DEFAULT_REPLICAS = 3
_DATA_NODE_PORT = 9866
_THIS_MACHINE = "/local/localhost"
_NODE_NAME = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?")


def local_config(nodes: int, replicas: int | None, **settings: object) -> StoreConfig:
    _check_count("the number of nodes", nodes)
    entries = [{"name": f"n{number}"} for number in range(1, nodes + 1)]
    given = {name: value for name, value in settings.items() if value is not None}
    return _build({"nodes": entries, "replicas": replicas, **given})


def read_config(path: Path) -> StoreConfig:
    try:
        return _build(tomllib.loads(decoded_text(path.read_bytes())))
    except OSError as error:
        raise UsageError(f"cannot read the config {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise UsageError(f"{path} is not UTF-8 text", "save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from error
    except UsageError as error:
        raise UsageError(f"{path}: {error.message}", error.hint) from error


def node_directories(config: StoreConfig, store: Path) -> dict[str, Path]:
    return {node: store / path for node, path in config.paths.items()}


def check_directories_apart(config: StoreConfig, store: Path) -> None:
    if config.engine != "local" or config.storage is not None:
        return
    directories = node_directories(config, store)
    for node, path in directories.items():
        if store.resolve().is_relative_to(path.resolve()):
            raise UsageError(
                f"the directory of node {node} holds the store itself",
                "give the node a directory of its own",
            )
    real = sorted((path.resolve().parts, node) for node, path in directories.items())
    for (outer, first), (inner, second) in pairwise(real):
        if inner[: len(outer)] == outer:
            raise UsageError(
                f"the nodes {first} and {second} share the directory {directories[first]}",
                "give each node a directory of its own",
            )


def _build(settings: dict[str, Any]) -> StoreConfig:
    known = ["engine", "ray_address", "storage", "nodes", *(each.name for each in fields(Rules))]
    _check_settings(settings, known, "the config")
    storage, entries = _checked_storage(settings.get("storage")), settings.get("nodes")
    if storage is not None and entries is None:
        found = _data_nodes(storage)
    elif not entries or not isinstance(entries, list) or {type(e) for e in entries} != {dict}:
        raise UsageError("there are no nodes", "add a [[nodes]] section for each")
    else:
        found = [node_and_path(entry, storage) for entry in entries]
    nodes, paths = [], {}
    for node, path in found:
        if node.name in paths:
            raise UsageError(f"two nodes are named {node.name}")
        nodes.append(node)
        paths[node.name] = path
    engine, address = checked_engine(settings)
    rules = checked_rules(settings, len(nodes))
    return StoreConfig(
        secrets.token_hex(16),
        rules,
        engine,
        tuple(nodes),
        paths,
        ray_address=address,
        storage=storage,
        discovers_nodes=entries is None,
    )


def _checked_storage(given: object) -> str | None:
    if given is not None and not re.fullmatch(
        r"hdfs://[^/?#\s]*(/(?!\.\.?(/|$))[^/?#:]+)+/?", str(given)
    ):
        raise UsageError(
            f"the storage is {given!r}", 'name a directory, like "hdfs://namenode:8020/warehouse"'
        )
    return None if given is None else str(given).rstrip("/")


def _data_nodes(storage: str) -> list[tuple[Node, str]]:
    from cohabit.storage.hdfs.nodes import discovered

    if not (found := discovered(storage)):
        raise UsageError(
            "the NameNode has no live DataNodes, or tells only a superuser",
            "add a [[nodes]] section for each, with its name, address and location",
        )
    return found


def checked_engine(settings: dict[str, Any]) -> tuple[str, str | None]:
    engine, address = str(settings.get("engine", DEFAULT_ENGINE)), settings.get("ray_address")
    if address is not None and not isinstance(address, str):
        raise UsageError(f"the ray_address is {address!r}", 'write it like "10.0.0.1:6379"')
    return names.resolve(engine, ["local", "ray"], "engine", "Cohabit"), address or None


def checked_rules(settings: dict[str, Any], nodes: int) -> Rules:
    replicas = settings.get("replicas")
    replicas = min(nodes, _DEFAULT_REPLICAS) if replicas is None else replicas
    _check_count("the number of replicas", replicas)
    if replicas > nodes:
        raise UsageError(
            f"{replicas} replicas do not fit on {counted(nodes, 'node')}",
            "each replica needs a node of its own: add nodes or lower the replicas",
        )
    policy = names.resolve(str(settings.get("policy", Rules.policy)), POLICIES, "policy", "Cohabit")
    headroom = settings.get("headroom", Rules.headroom)
    if type(headroom) not in (int, float) or not 0 <= headroom < 1:
        raise UsageError(f"the headroom is {headroom!r}", "give a share below 1, such as 0.1")
    sets = settings.get("replica_sets")
    if sets is not None:
        _check_count("the number of replica sets", sets)
        if sets * replicas < nodes:
            raise UsageError(
                f"{counted(sets, 'replica set')} would leave some of the {nodes} nodes empty",
                f"give at least {-(-nodes // replicas)}; twice the number of nodes balances well",
            )
    return Rules(replicas, policy, float(headroom), sets)


def node_and_path(entry: dict[str, Any], storage: str | None) -> tuple[Node, str]:
    """Check a node's entry in a config, and return the node and its path.

    With a `storage`, the node is one of that storage's, and has an address instead of a path.
    """
    has_address = storage is not None
    _check_settings(
        entry,
        ["name", "address" if has_address else "path", "location", "speed", "capacity"],
        "a node",
    )
    name = entry.get("name")
    if not isinstance(name, str) or not _NODE_NAME.fullmatch(name):
        raise UsageError(
            f"{names.show(name)} is not a node name",
            "give each node a name of up to 63 letters and digits, with - _ . between them",
        )
    address = entry.get("address", f"{name}:{_DATA_NODE_PORT}")
    if not re.fullmatch(r"[\w.-]+:\d{1,5}", str(address)):
        raise UsageError(f"node {name} has the address {address!r}", "write it like dn1:9866")
    usual = f"/default-rack/{address.partition(':')[0]}" if has_address else _THIS_MACHINE
    location = entry.get("location", usual)
    if not isinstance(location, str) or not is_location(location):
        raise UsageError(
            f"node {name} has the location {names.show(location)}",
            "write it as /rack/host or /region/rack/host",
        )
    speed = entry.get("speed", 1.0)
    if type(speed) not in (int, float) or not 0 < speed < math.inf:
        raise UsageError(f"node {name} has the speed {speed!r}", "give a positive number")
    capacity = parse_bytes(entry["capacity"]) if "capacity" in entry else None
    path = entry.get("path", f"nodes/{name}")
    if not isinstance(path, str) or not path:
        raise UsageError(f"the path of node {name} is not a directory name")
    node = Node(name, location, float(speed), capacity)
    return node, address if has_address else str(user_path(path))


def _check_settings(given: dict[str, Any], known: list[str], owner: str) -> None:
    if (name := min(given.keys() - known, default=None)) is not None:
        hint = names.suggest(name, known, "setting")
        raise UsageError(f"{owner} has no setting {names.show(name)}", hint)


def _check_count(what: str, count: object) -> None:
    if type(count) is not int or count < 1:
        raise UsageError(f"{what} must be a whole number of at least 1, not {count!r}")
