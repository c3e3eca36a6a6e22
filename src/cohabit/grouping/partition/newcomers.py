"""The paper's section 4.2: a new file joins the file that it is with in the most subspaces."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from cohabit.common.compiled import Int64s
from cohabit.grouping.partition.classes import classes_of
from cohabit.grouping.subspaces import Subspace, codes_of


def closest(table: pa.Table, known: int, subspaces: Sequence[Subspace]) -> Int64s:
    """Return, for each row after the first `known`, the earliest known row most like it."""
    classes, class_of = classes_of(codes_of(subspaces, table), [s.weight for s in subspaces])
    candidates = np.sort(np.unique(class_of[:known], return_index=True)[1])
    theirs = [codes.take(class_of[candidates]) for codes in classes.codes]
    new, of_row = np.unique(class_of[known:], return_inverse=True)
    found = np.empty(len(new), np.int64)
    for index, own in enumerate(new.tolist()):
        shared = np.zeros(len(candidates))
        for codes, others, weight in zip(classes.codes, theirs, classes.weights, strict=True):
            shared += (others == codes[own]) * weight
        found[index] = candidates[shared.round(9).argmax()]
    return found.take(of_row)
