"""Takes the rows that fail `--where`, and the duplicates, out of a new run."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays
from cohabit.common.column_types import conform
from cohabit.common.feedback import notice
from cohabit.common.units import counted
from cohabit.errors import InputError
from cohabit.files.runtime.tasks import TaskContext
from cohabit.tables.read.duplicates import Uniqueness
from cohabit.tables.write.request import Condition

FILTERED, UNDECIDED, DUPLICATES = "filtered", "undecided", "duplicates"
"""What is counted of the rows that are left out. The undecided are among the filtered."""


@dataclass(frozen=True)
class RunSieve:
    """The tests that the rows of one new run have to pass."""

    where: Condition | None
    replace_where: Condition | None
    uniqueness: Uniqueness | None
    stored: Sequence[Run]

    def __call__(
        self, tables: list[pa.Table], task: TaskContext, left_out: Counter[str]
    ) -> list[pa.Table]:
        if self.where is not None:
            tables = [filtered(self.where, table, left_out) for table in tables]
            tables = [table for table in tables if table.num_rows]
        if self.uniqueness is None or not tables:
            return tables
        # A duplicate never reaches a run, where the other rows are tested.
        if (test := self.replace_where) and any(len(test.passing(t)) < len(t) for t in tables):
            raise outside("rows")
        count = sum(map(len, tables))
        tables = self.uniqueness.new_rows(task.reader, tables, self.stored)
        left_out[DUPLICATES] += count - sum(map(len, tables))
        return tables


def filtered(where: Condition, table: pa.Table, left_out: Counter[str]) -> pa.Table:
    if len(kept := where.passing(table)) == table.num_rows:
        return table
    left_out[FILTERED] += table.num_rows - len(kept)
    left_out[UNDECIDED] += where.undecided(conform(table, where.schema), table.num_rows)
    return arrays.by_rows(table).take(arrays.arrow(kept))


def report_undecided(left_out: Counter[str]) -> None:
    if left_out[UNDECIDED]:
        notice(
            f"--where leaves out {counted(left_out[UNDECIDED], 'row')} for which it is null, as it"
            " is for a null value, and for NOT IN a list with a null; (...) IS NOT FALSE keeps them"
        )


def outside(rows: str) -> InputError:
    return InputError(
        f"the batch has {rows} for which --replace-where is false or null",
        "nothing was committed; widen the condition, or leave those rows out of the input",
    )
