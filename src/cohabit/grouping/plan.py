"""A plan: each file's group and locator, and what it gains."""

import json
import os
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypedDict

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.column_types import conform, stored_type
from cohabit.common.compiled import Int32s
from cohabit.common.user_input import user_path
from cohabit.engine.threads import map_in_order

GROUP, LOCATOR, PLAN = RESERVED = ("group", "locator", "plan")
_PIECE_ROWS = 256 * 1024


@dataclass(frozen=True)
class Spec:
    """What a plan was made for. It is stored with the plan's files."""

    name: str
    id: str
    subspaces: list[str]
    text_columns: Sequence[str] = ()
    """The columns that hold text, as CSV cannot tell the text 1.10 from the number."""
    locator_bytes: int | None = None

    @property
    def text(self) -> str:
        return json.dumps(vars(self), ensure_ascii=False)


class MethodFigures(TypedDict):
    """How well one method has done."""

    cost: float
    groups: int
    nodes_per_query: float
    imbalance: float
    """The bytes of the fullest locator, over those of an even share."""


class PlanSummary(TypedDict):
    """What `plan` prints: the plan's figures, beside those of the other methods."""

    name: str
    method: str
    files: int
    groups: int
    locators: int
    nodes: int
    subspaces: list[str]
    best_subspace: str
    cost: float
    nodes_per_query: float
    methods: dict[str, MethodFigures]
    """The figures of `unplanned`, `single` (the best subspace), `paper` and, if run, `search`."""


class FilePlan:
    """A group and a locator for each file. Making one stores nothing."""

    def __init__(
        self,
        spec: Spec,
        files: pa.Table,
        groups: Int32s,
        locators: Int32s,
        summary: PlanSummary,
        protected: list[Path],
    ) -> None:
        self.summary = summary
        self._protected = protected
        labels = pa.array([f"{spec.name}-{n:03}" for n in range(int(locators.max()) + 1)])
        others = [name for name in files.column_names if name != spec.id]
        columns = {
            spec.id: files[spec.id],
            GROUP: arrays.arrow(groups.astype(np.int64)),
            LOCATOR: pa.DictionaryArray.from_arrays(arrays.arrow(locators), labels),
            **{name: files[name] for name in others},
            PLAN: pa.DictionaryArray.from_arrays(
                arrays.arrow(np.zeros_like(locators)), [spec.text]
            ),
        }
        self._table = pa.table(columns)
        self._schema = pa.schema((f.name, stored_type(f.type)) for f in self._table.schema)

    def to_arrow(self) -> pa.Table:
        """A row for each file: its id, `group`, `locator`, attributes, and `plan`."""
        return conform(self._table, self._schema)

    def write(
        self, target: str | os.PathLike[str] | BinaryIO, *, format: str | None = None
    ) -> None:
        """Write `parquet`, `csv` or `jsonl`, by the file's ending unless `format` says."""
        from cohabit.query.output.writer import Encoding, write

        def stream(convert: Callable[[pa.Table], Any]) -> Generator[Any, None, None]:
            starts = range(0, self._table.num_rows, _PIECE_ROWS)
            return map_in_order(convert, (self._table.slice(at, _PIECE_ROWS) for at in starts))

        where = user_path(target) if isinstance(target, str | os.PathLike) else target
        write(stream, self._schema, (), where, Encoding(format, False, None), self._protected)

    def __repr__(self) -> str:
        return "<FilePlan {name}: {files:,} files in {locators:,} locators>".format(**self.summary)
