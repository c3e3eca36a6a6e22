"""Makes a Ray dataset of tables that stay where they were produced."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import ray

from cohabit.errors import UsageError


class BlockReference(NamedTuple):
    """A table that stays in Ray's object store, on the node that produced it."""

    reference: Any
    rows: int
    size: int


def keep(table: pa.Table) -> BlockReference:
    return BlockReference(ray.put(table), table.num_rows, table.nbytes)


def dataset(kept: Sequence[BlockReference], schema: pa.Schema) -> Any:
    try:
        from ray import data
    except ImportError as error:
        raise UsageError("to_ray needs Ray Data", "run: pip install 'ray[data]'") from error
    kept = kept or [keep(schema.empty_table())]
    try:
        return _from_known_blocks(kept, schema)
    except (ImportError, AttributeError, TypeError):
        return data.from_arrow_refs([each.reference for each in kept])


def _from_known_blocks(kept: Sequence[BlockReference], schema: pa.Schema) -> Any:
    """Build a dataset from blocks whose sizes are known, without running a task.

    `from_arrow_refs` measures each block in a task, which may pull it to another node. Leaving that
    out takes classes that are not public, so a later Ray may need the slower way.
    """
    from ray.data import DataContext, read_api
    from ray.data.block import BlockMetadataWithSchema

    blocks = [
        BlockMetadataWithSchema(
            num_rows=each.rows, size_bytes=each.size, exec_stats=None, schema=schema
        )
        for each in kept
    ]
    context = DataContext.get_current().copy()
    plan = read_api.LogicalPlan(
        read_api.FromArrow([each.reference for each in kept], blocks), context
    )
    stats = read_api.DatasetStats(metadata={"FromArrow": blocks}, parent=None)
    return read_api.MaterializedDataset(plan, context, stats)
