"""Advice for files that are no longer read as they were planned."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from cohabit.advice.records import Advice, command
from cohabit.common import names
from cohabit.common.feedback import no_progress, notice
from cohabit.common.units import KIB
from cohabit.errors import StoreError
from cohabit.files.runtime import query_notes
from cohabit.files.runtime.cluster import Cluster
from cohabit.grouping.stored import StoredPlan, find_plan
from cohabit.query.sql.trees.logged import Filters

_FEWEST_READS = 3
_MOST_LEFT = 0.8
"""The share of its locators that a query may still touch, for a new plan to be worth its moves."""


def replans(cluster: Cluster) -> Iterator[Advice]:
    fields = {"plan": str, "filters": list, "bytes": int}
    notes = query_notes.read(cluster.directory, "files", fields)
    for name in dict.fromkeys(note["plan"] for note in notes):
        with cluster.catalog.read() as db:
            plan = find_plan(db, name)
        own = [note for note in notes if note["plan"] == name]
        if plan is not None and len(own) >= _FEWEST_READS:
            # A line of the notes may have been damaged.
            with suppress(TypeError):
                filters = Counter(frozenset(map(tuple, note["filters"])) for note in own)
                yield from _replan(cluster, plan, filters, sum(note["bytes"] for note in own))


def _replan(
    cluster: Cluster, plan: StoredPlan, filters: Counter[Filters], read_bytes: int
) -> Iterator[Advice]:
    # The planner takes long to import, and most stores have no plan.
    from cohabit.grouping.query_log import MOST_HOT, subspace_counts
    from cohabit.grouping.replanning import ReplanRequest, replanned
    from cohabit.grouping.subspaces import Subspace

    counts = subspace_counts(filters, plan.table, plan.spec.id).most_common(MOST_HOT)
    if not (subspaces := [str(Subspace(columns, count)) for columns, count in counts]):
        return
    name = plan.spec.name
    budget = sum(file.size for file in plan.files) * cluster.config.rules.replicas
    request = ReplanRequest(name, subspaces, None, budget, dry_run=True)
    try:
        report = replanned(cluster, request, no_progress)
    except StoreError as error:
        # A node that is down or full must not hold back the advice on other things.
        notice(f"a new plan for {names.show(name)} could not be tried: {error.message}")
        return
    before, after = report["locators_before"], report["locators_after"]
    if after <= _MOST_LEFT * before:
        options = [word for each in subspaces for word in ("--subspace", each)]
        yield Advice(
            kind="replan",
            name=name,
            reason=f"The files of {names.show(name)} are not read as planned: a query touches"
            f" {before:.1f} locators, where {after:.1f} would do.",
            commands=[command("replan", name, *options, "--budget", f"{budget // KIB + 1}KiB")],
            queries=filters.total(),
            saved_bytes=int(read_bytes * (1 - after / before)),
            room_bytes=0,
        )
