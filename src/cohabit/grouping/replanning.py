"""Plans stored files again, for other subspaces, moving no more than a budget of bytes."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from cohabit.catalog import attributes as catalog
from cohabit.common.compiled import Int32s
from cohabit.common.feedback import Progress
from cohabit.common.names import Names
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import Cluster, StoreState
from cohabit.files.upkeep.maintenance import maintaining
from cohabit.files.upkeep.relocation import relocate
from cohabit.grouping.partition import methods, packing
from cohabit.grouping.partition.classes import combined, totals
from cohabit.grouping.partition.moves import MoveChooser, matched
from cohabit.grouping.planner import chosen_subspaces
from cohabit.grouping.problem import PlanningProblem
from cohabit.grouping.stored import get_plan


class ReplanReport(TypedDict):
    """What `replan` has moved, and how many locators a query touches before and after."""

    name: str
    subspaces: list[str]
    files: int
    """The number of files that changed locator."""
    bytes: int
    """The bytes that were copied, counting each replica."""
    locators_before: float
    """The mean number of locators that a query touched before the moves."""
    locators_after: float
    locators_at_best: float
    """The mean number of locators that a query would touch with no limit on the bytes."""


@dataclass(frozen=True)
class ReplanRequest:
    """The arguments of `Store.replan`."""

    name: str | None
    subspaces: str | Sequence[Names]
    queries: str | os.PathLike[str] | None
    budget: int
    dry_run: bool


def replan(store: StoreState, request: ReplanRequest, progress: Progress) -> ReplanReport:
    with maintaining(store, dry_run=request.dry_run) as cluster:
        return replanned(cluster, request, progress)


def replanned(cluster: Cluster, request: ReplanRequest, progress: Progress) -> ReplanReport:
    """Plan and move the files. Unless it is a dry run, the caller holds the maintenance lock."""
    budget, dry_run = request.budget, request.dry_run
    with cluster.catalog.read() as db:
        plan = get_plan(db, request.name)
    given = request.subspaces if request.subspaces or request.queries else plan.spec.subspaces
    subspaces = chosen_subspaces(plan.table, plan.spec.id, given, request.queries)
    progress("grouping", 0)
    copies = cluster.config.rules.replicas
    problem = PlanningProblem(
        plan.table, subspaces, np.array([f.size * copies for f in plan.files], float)
    )
    labels = methods.partitions(problem.classes, with_search=True)[1]["search"].labels
    locators, present = np.unique([str(file.locator) for file in plan.files], return_inverse=True)
    cap = plan.spec.locator_bytes and plan.spec.locator_bytes * copies
    options = _options(problem, labels, present.astype(np.int32), budget, cap)
    codes = [each.take(problem.class_of) for each in problem.classes.codes]

    def judged(option: Int32s) -> tuple[float, float]:
        touched = packing.nodes_per_query(problem.classes, codes, option, len(locators))
        return round(touched, 9), float(problem.sizes[option != present].sum())

    figures = list(map(judged, options))
    best = min((each, number) for number, each in enumerate(figures) if each[1] <= budget)[1]
    moved = np.flatnonzero(options[best] != present).tolist()
    changes = {plan.files[row]: str(locators[options[best][row]]) for row in moved}
    copied = relocate(cluster, changes, dry_run, progress)
    spec = replace(plan.spec, subspaces=list(map(str, subspaces)))
    if not dry_run:
        groups = combined([labels.take(problem.class_of), options[best]]).tolist()
        with journal.changing(cluster) as db:
            catalog.set_spec(db, spec.name, spec.text)
            catalog.set_groups(db, zip(plan.files, groups, strict=True))
    return ReplanReport(
        name=spec.name,
        subspaces=spec.subspaces,
        files=len(changes),
        bytes=copied,
        locators_before=figures[0][0],
        locators_after=figures[best][0],
        locators_at_best=min(figures)[0],
    )


def _options(
    problem: PlanningProblem, labels: Int32s, present: Int32s, budget: int, cap: int | None
) -> list[Int32s]:
    """Return choices of the files' locators: as now, by a full plan, and by steps in budget."""
    count = int(present.max()) + 1
    used, wanted = np.unique(problem.locators(labels, count, cap, count)[0], return_inverse=True)
    # The cap may call for more locators than there are.
    full = matched(wanted.astype(np.int32), present, problem.sizes) if len(used) <= count else None
    if full is not None and problem.sizes[full != present].sum() <= budget:
        return [present, full]
    unit_of = combined([problem.class_of, present])
    firsts, sizes = np.unique(unit_of, return_index=True)[1], totals(unit_of, problem.sizes)
    shifter = MoveChooser(problem.classes, problem.class_of[firsts], present[firsts], sizes, cap)
    options = [present, shifter.within(budget, None).take(unit_of)]
    if full is not None:
        options += [full, shifter.within(budget, full[firsts]).take(unit_of)]
    return options
