"""Makes a plan from a table of attributes."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cohabit.common import names
from cohabit.common.column_types import is_text, stored_type
from cohabit.common.feedback import Progress, notice
from cohabit.common.names import Names
from cohabit.common.units import counted
from cohabit.common.user_input import user_path
from cohabit.errors import UsageError
from cohabit.files.runtime.cluster import StoreState, open_cluster, store_exists
from cohabit.grouping.partition import methods, packing
from cohabit.grouping.partition.cost import unplanned_cost
from cohabit.grouping.plan import RESERVED, FilePlan, MethodFigures, PlanSummary, Spec
from cohabit.grouping.problem import PlanningProblem
from cohabit.grouping.reading import OWNER, check_ids, read_table, sizes_of
from cohabit.grouping.subspaces import Subspace, parse_all
from cohabit.ingest.options import ReadOptions

METHODS = ("search", "paper")
_USUAL_NODES = 16


@dataclass(frozen=True)
class PlanRequest:
    """The arguments of `Store.plan`, other than how to read its input."""

    id: str
    subspaces: str | Sequence[Names]
    queries: str | os.PathLike[str] | None
    size: str | None
    method: str
    nodes: int | None
    locator_bytes: int | None
    name: str | None


def make_plan(
    store: StoreState, given: Any, request: PlanRequest, options: ReadOptions, progress: Progress
) -> FilePlan:
    method = _checked(request)
    cluster = open_cluster(store) if store_exists(store.directory) else None
    present = len(cluster.config.nodes) if cluster else 1
    nodes = request.nodes or (present if present > 1 else _USUAL_NODES)
    progress("reading", 0)
    table = read_table(given, request.id, options, store.directory)
    id_column = names.resolve(request.id, table.column_names, "column", OWNER)
    check_ids(table[id_column], id_column)
    sizes, cap = sizes_of(table, request.size), request.locator_bytes
    subspaces = chosen_subspaces(table, id_column, request.subspaces, request.queries)
    if cap is not None and (large := int((sizes > cap).sum())):
        notice(
            f"over --locator-size, and so each in a locator of its own: {counted(large, 'file')}"
        )
    progress("grouping", 0)
    problem = PlanningProblem(table, subspaces, sizes)
    base, partitions = methods.partitions(problem.classes, with_search=method == "search")
    figures = {
        "unplanned": MethodFigures(
            cost=unplanned_cost(problem.classes),
            groups=len(sizes),
            nodes_per_query=packing.unplanned_nodes_per_query(problem.classes, nodes),
            imbalance=1.0,
        )
    }
    for name, partition in partitions.items():
        progress("packing", (len(figures) - 1) / len(partitions))
        locators, touched = problem.locators(partition.labels, nodes, cap, nodes)
        held = np.bincount(locators, problem.sizes)
        figures[name] = MethodFigures(
            cost=partition.cost,
            groups=int(partition.labels.max()) + 1,
            nodes_per_query=touched,
            imbalance=float(held.max() * max(len(held), nodes) / held.sum()),
        )
    # The chosen method is the last.
    groups = partitions[method].labels.take(problem.class_of)
    table, spec = _unreserved(table, request.name or _name_of(given), id_column, subspaces)
    texts = [field.name for field in table.schema if is_text(stored_type(field.type))]
    spec = replace(spec, text_columns=texts, locator_bytes=cap)
    summary = PlanSummary(
        name=spec.name,
        method=method,
        files=len(sizes),
        groups=figures[method]["groups"],
        locators=len(held),
        nodes=nodes,
        subspaces=spec.subspaces,
        best_subspace=str(problem.subspaces[base]),
        cost=figures[method]["cost"],
        nodes_per_query=touched,
        methods=figures,
    )
    return FilePlan(spec, table, groups, locators, summary, cluster.own_paths() if cluster else [])


def chosen_subspaces(
    table: pa.Table,
    id_column: str,
    given: str | Sequence[Names],
    queries: str | os.PathLike[str] | None,
) -> list[Subspace]:
    if queries is None:
        return parse_all(given, table.schema, OWNER)
    from cohabit.grouping.query_log import hot_subspaces

    named = parse_all(given, table.schema, OWNER) if given else []
    return named + hot_subspaces(user_path(queries), table, id_column)


def _checked(request: PlanRequest) -> str:
    if request.nodes is not None and (type(request.nodes) is not int or request.nodes < 1):
        raise UsageError(f"--nodes must be a whole number from 1, not {request.nodes}")
    if request.locator_bytes is not None and (request.size is None or request.locator_bytes < 1):
        raise UsageError("--locator-size must be above zero, and needs --size COLUMN")
    if request.name is not None and not names.is_plain(request.name):
        raise UsageError(f"{names.show(request.name)} cannot name a plan")
    return names.resolve(request.method, METHODS, "method", "plan")


def _name_of(given: Any) -> str:
    first = given[0] if isinstance(given, list | tuple) else given
    found = isinstance(first, str | os.PathLike) and re.match(r"\w[\w-]*", Path(first).name)
    return found[0] if found else "files"


def _unreserved(
    table: pa.Table, name: str, id_column: str, subspaces: list[Subspace]
) -> tuple[pa.Table, Spec]:
    """Number the attributes named like a plan's own columns, and return the table and its spec."""
    new = dict(
        zip(
            table.column_names,
            names.distinct([*RESERVED, *table.column_names])[len(RESERVED) :],
            strict=True,
        )
    )
    for old in (old for old in new if new[old] != old):
        notice(f"in the plan, the attribute {names.show(old)} is called {names.show(new[old])}")
    renamed = (replace(s, columns=tuple((new[n], w) for n, w in s.columns)) for s in subspaces)
    return table.rename_columns(list(new.values())), Spec(
        name, new[id_column], list(map(str, renamed))
    )
