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
from cohabit.common.paths import user_path
from cohabit.common.text import decoded_text
from cohabit.common.units import counted, parse_bytes
from cohabit.errors import UsageError
from cohabit.placement.rules import POLICIES, Rules
from cohabit.placement.topology import Node, is_location

DEFAULT_ENGINE = "local"

_DEFAULT_REPLICAS = 3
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
    if config.engine != "local":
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
    known = ["engine", "ray_address", "nodes", *(each.name for each in fields(Rules))]
    _check_settings(settings, known, "the config")
    entries = settings.get("nodes")
    if not entries or not isinstance(entries, list) or {type(e) for e in entries} != {dict}:
        raise UsageError("there are no nodes", "add a [[nodes]] section for each")
    nodes, paths = [], {}
    for node, path in map(node_and_path, entries):
        if node.name in paths:
            raise UsageError(f"two nodes are named {node.name}")
        nodes.append(node)
        paths[node.name] = path
    engine, address = checked_engine(settings)
    rules = checked_rules(settings, len(nodes))
    return StoreConfig(
        secrets.token_hex(16), rules, engine, tuple(nodes), paths, ray_address=address
    )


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


def node_and_path(entry: dict[str, Any]) -> tuple[Node, str]:
    _check_settings(entry, ["name", "path", "location", "speed", "capacity"], "a node")
    name = entry.get("name")
    if not isinstance(name, str) or not _NODE_NAME.fullmatch(name):
        raise UsageError(
            f"{names.show(name)} is not a node name",
            "give each node a name of up to 63 letters and digits, with - _ . between them",
        )
    location = entry.get("location", _THIS_MACHINE)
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
    return Node(name, location, float(speed), capacity), str(user_path(path))


def _check_settings(given: dict[str, Any], known: list[str], owner: str) -> None:
    for name in given.keys() - known:
        hint = names.suggest(name, known, "setting")
        raise UsageError(f"{owner} has no setting {names.show(name)}", hint)


def _check_count(what: str, count: object) -> None:
    if type(count) is not int or count < 1:
        raise UsageError(f"{what} must be a whole number of at least 1, not {count!r}")
