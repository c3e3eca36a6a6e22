"""Some files, as the planner sees them, and the locators that a partition of them gives."""

from collections.abc import Sequence
from math import ceil

import numpy as np
import pyarrow as pa

from cohabit.common.compiled import Float64s, Int32s
from cohabit.grouping.partition import packing
from cohabit.grouping.partition.classes import classes_of, combined, totals
from cohabit.grouping.partition.methods import splitting_order
from cohabit.grouping.subspaces import Subspace, codes_of


class PlanningProblem:
    """Some files, with their values in each subspace and their sizes."""

    def __init__(self, table: pa.Table, subspaces: Sequence[Subspace], sizes: Float64s) -> None:
        codes = codes_of(subspaces, table)
        order = splitting_order(codes, [each.weight for each in subspaces])
        self.subspaces = [subspaces[index] for index in order]
        weights = [each.weight for each in self.subspaces]
        self.classes, self.class_of = classes_of([codes[index] for index in order], weights)
        # Even an empty file is something to balance.
        self.sizes = np.maximum(sizes, 1e-3)
        self._class_sizes = totals(self.class_of, self.sizes)

    def locators(
        self, labels: Int32s, count: int, cap: int | None, nodes: int
    ) -> tuple[Int32s, float]:
        """Pack the groups, and return each file's locator and the mean nodes for a query.

        Only a group over the `cap` is divided.
        """
        codes, sizes, groups = self.classes.codes, totals(labels, self._class_sizes), labels
        of_file = self.class_of
        if cap is not None:
            count = max(count, ceil(sizes.sum() * (1 + packing.IMBALANCE) / cap))
            if sizes.max() > cap:
                groups = self._divided(labels.take(self.class_of), sizes, cap)
                codes, sizes = (
                    [c.take(self.class_of) for c in codes],
                    totals(groups, self.sizes),
                )
                of_file = np.arange(len(groups), dtype=np.int32)
        found = packing.pack(self.classes, codes, groups, sizes, count)
        found = (found if cap is None else packing.within_cap(found, sizes, cap)).take(groups)
        return found.take(of_file), packing.nodes_per_query(self.classes, codes, found, nodes)

    def _divided(self, groups: Int32s, sizes: Float64s, cap: int) -> Int32s:
        files = np.flatnonzero(sizes.take(groups) > cap)
        files = files[np.lexsort((self.class_of[files], groups[files]))]
        pieces, piece, held, last = np.zeros(len(groups), np.int32), 0, 0.0, -1
        for file, group, size in zip(
            files, groups[files].tolist(), self.sizes[files].tolist(), strict=True
        ):
            if group != last or held + size > cap:
                piece, held, last = piece + 1, 0.0, group
            pieces[file], held = piece, held + size
        return combined([groups, pieces])
