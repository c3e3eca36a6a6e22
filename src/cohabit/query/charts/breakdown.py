"""The parts of a result that have one breakdown value each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cohabit.query.charts.labels import label, texts


@dataclass(frozen=True)
class BreakdownRows:
    """The rows of one breakdown value. With no breakdown, they are all rows and have no heading."""

    heading: str | None
    rows: pa.Table


def largest(
    rows: pa.Table, by: Sequence[str], firsts: NDArray[np.intp], size: str, most: int
) -> tuple[list[BreakdownRows], int]:
    """Return the `most` largest groups in descending order, and the number left out.

    A group begins at one of the rows `firsts`. Its size is the sum of the column `size` in those.
    """
    if not by or not len(firsts):
        return [BreakdownRows(None, rows)] if rows.num_rows else [], 0
    values = list(zip(*(texts(rows[name].take(firsts)) for name in by), strict=True))
    changes = [at for at in range(len(values)) if at == 0 or values[at] != values[at - 1]]
    sizes = np.add.reduceat(rows[size].to_numpy()[firsts], changes)
    bounds = [*firsts[changes].tolist(), rows.num_rows]
    # Python has no object for some Arrow values, so only the heading keeps the breakdown's.
    rest, groups = rows.drop_columns(list(by)), []
    for at in np.argsort(-sizes, kind="stable")[:most]:
        named = zip(map(label, by), map(label, values[changes[at]]), strict=True)
        heading = ", ".join(map(": ".join, named))
        groups.append(BreakdownRows(heading, rest[bounds[at] : bounds[at + 1]]))
    return groups, len(changes) - len(groups)
