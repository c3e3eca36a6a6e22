"""Verifies replicas, safety, colocation and the journal, and changes nothing."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Literal, TypedDict

from cohabit.catalog import files as catalog
from cohabit.catalog import formats, versions
from cohabit.catalog.changes import Position
from cohabit.catalog.nodes import unproven
from cohabit.catalog.records import StoredFile
from cohabit.common import names
from cohabit.common.feedback import Progress
from cohabit.common.units import counted
from cohabit.files.commit import continuity
from cohabit.files.commit.entries import JournalListing
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.read_view import viewing
from cohabit.files.runtime.reader import unreadable
from cohabit.files.upkeep.inspection import ReplicaHealth, inspect
from cohabit.files.upkeep.orphans import describe, unknown_files
from cohabit.files.upkeep.self_replicating import located
from cohabit.placement.regions import has_region
from cohabit.placement.rules import EVERYWHERE
from cohabit.placement.safety import Spread, spread

Kind = Literal[
    "lost",
    "replica",
    "short",
    "unsafe",
    "draining",
    "scattered",
    "journal",
    "outdated",
    "fork",
    "missed",
    "directory",
    "text",
]
State = Literal["healthy", "degraded", "lost"]


class Problem(TypedDict):
    """One thing that is wrong with a store."""

    kind: Kind
    name: str
    """The name of a file; for the kind `scattered`, that of a locator."""
    node: str | None
    detail: str


class CheckReport(TypedDict):
    """What `check` has found. The state is `healthy` just if there is no problem."""

    state: State
    files: int
    replicas: int
    nodes_down: list[str]
    problems: list[Problem]


Decoder = Callable[[Cluster, Collection[str], Progress], list[Problem]]
"""Finds the files whose content is not valid, apart from those with the given names."""


def check(cluster: Cluster, quick: bool, decoder: Decoder, progress: Progress) -> CheckReport:
    """Find what is wrong with a store. `quick` looks at sizes, and decodes nothing."""
    states = cluster.probe()
    continuity.verify(cluster, states)
    with viewing(cluster) as (db, _view):
        cluster.catalog.check_integrity(db)
        files = catalog.live_files(db)
    files = located(cluster, files)
    found = list(problems(cluster, files, inspect(cluster, files, progress, quick=quick)))
    if not quick:
        lost = {problem["name"] for problem in found if problem["kind"] == "lost"}
        found += decoder(cluster, lost, progress)
    found += journal_problems(cluster) + outdated_disks(cluster) + other_branches(cluster)
    return CheckReport(
        state=state_of(found),
        files=len(files),
        replicas=sum(len(file.nodes) for file in files),
        nodes_down=[node.name for node in cluster.config.nodes if node.name not in states],
        problems=sorted(found, key=lambda problem: problem["kind"] != "lost"),
    )


def state_of(found: Sequence[Problem]) -> State:
    if any(problem["kind"] == "lost" for problem in found):
        return "lost"
    return "degraded" if found else "healthy"


def problems(
    cluster: Cluster, files: Sequence[StoredFile], found: ReplicaHealth
) -> Iterator[Problem]:
    config = cluster.config
    nodes, replicas = {node.name: node for node in config.nodes}, config.rules.replicas
    required = config.required_spread
    staying = [node for node in config.nodes if node.name not in config.draining]
    # HDFS may have all replicas of each block, and yet fewer nodes with all the blocks.
    sets, whole = defaultdict(set), "whole " if cluster.storage.replicates_itself else ""
    for file in files:
        if file.path in found.lost:
            yield _problem("lost", file.name, unreadable(file, found.of(file)).message)
            continue
        for node, fault in found.of(file).items():
            yield _problem("replica", file.name, fault, node)
        for node in config.draining.intersection(file.nodes):
            yield _problem("draining", file.name, "it is still on this node", node)
        covered = spread([nodes[node] for node in file.nodes])
        if len(file.nodes) < replicas:
            yield _problem(
                "short", file.name, f"it has {len(file.nodes)} of {replicas} {whole}replicas"
            )
        elif not covered.meets(required):
            yield _problem("unsafe", file.name, _shortfall(covered, required))
        elif not has_region(file.nodes, region := config.regions.get(file.data_set), staying):
            yield _problem("unsafe", file.name, f"it has no replica in the region {region}")
        if file.data_set == EVERYWHERE:
            for node in sorted(found.live - config.draining - set(file.nodes)):
                yield _problem("short", file.name, "it should be on every node", node)
        elif file.locator is not None:
            sets[file.locator].add(file.nodes)
    for locator, used in sets.items():
        if len(used) > 1:
            yield _problem("scattered", locator, f"its files are on {len(used)} sets of nodes")


def journal_problems(cluster: Cluster) -> list[Problem]:
    """Report the entries that `recover` needs, and that too few nodes have."""
    wanted = wanted_copies(cluster)
    # Twice, as a checkpoint may have replaced the entries while they were read.
    for _ in range(2):
        with cluster.catalog.read() as db:
            entries = JournalListing(cluster.storage, cluster.probe())
            fewest = min(map(entries.whole_copies, entries.needed_for(db)), default=wanted)
        if fewest >= wanted:
            return []
    detail = f"some of it has {fewest} of {wanted} replicas"
    return [_problem("journal", "journal", detail if fewest else f"it has a gap: {detail}")]


def wanted_copies(cluster: Cluster) -> int:
    """Return how many copies of the journal there should be."""
    staying = (node for node in cluster.config.paths if node not in cluster.config.draining)
    return min(cluster.config.rules.replicas, len(cluster.storage.volumes(staying)))


def outdated_disks(cluster: Cluster) -> list[Problem]:
    detail = "the disk is an old copy: it has lost changes that it was given"
    nodes = continuity.outdated_nodes(cluster, cluster.probe())
    return [_problem("outdated", "journal", detail, node) for node in nodes]


def other_branches(cluster: Cluster) -> list[Problem]:
    states = cluster.probe()
    foreign = continuity.search(cluster, states)
    if not foreign:
        return _unknown_since_format_1(cluster, states)
    changed: set[str] = set()
    unread = foreign.positions
    for other, passed in continuity.branches(
        JournalListing(cluster.storage, states), foreign.positions
    ):
        unread -= passed
        with cluster.catalog.read() as db:
            changed |= {version.table for version in versions.only_in(other, db)}
    detail = f" to {names.listing(sorted(changed))}" if changed else ""
    if unread:
        detail += "; some of their journal entries are lost, or on nodes that are down"
    if unknown := unknown_files(cluster, states):
        detail += f"; the nodes keep {describe(unknown)}"
    found = []
    if foreign.forked:
        forked = f"it has forked, and the other branch has changes{detail}"
        hint = "`cohabit recover` brings them back"
        found.append(_problem("fork", "journal", f"{forked}; {hint}", _node(foreign.forked)))
    if foreign.missed:
        missed = f"`recover` left out changes{detail}"
        hint = "`cohabit recover` brings back what it can, and `cohabit vacuum --force` gives up"
        found.append(_problem("missed", "journal", f"{missed}; {hint}", _node(foreign.missed)))
    return found


def _unknown_since_format_1(cluster: Cluster, states: continuity.States) -> list[Problem]:
    with cluster.catalog.read() as db:
        is_unproven = unproven(db) == formats.FORMAT_1
    if not is_unproven or not (unknown := unknown_files(cluster, states)):
        return []
    detail = f"the nodes keep {describe(unknown)}, which the catalog does not know"
    return [_problem("missed", "journal", f"{detail}; `cohabit vacuum --force` gives them up")]


def _node(told_by: Mapping[Position, list[str]]) -> str:
    return told_by[max(told_by)][0]


def _shortfall(covered: Spread, required: Spread) -> str:
    return ", ".join(
        f"it is on {counted(have, domain[:-1])} instead of {need}"
        for domain, have, need in zip(Spread._fields, covered, required, strict=True)
        if have < need
    )


def _problem(kind: Kind, name: str, detail: str, node: str | None = None) -> Problem:
    return Problem(kind=kind, name=name, node=node, detail=detail)
