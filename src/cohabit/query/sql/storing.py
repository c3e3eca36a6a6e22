"""Where a query's result would be stored: by the key that it has kept, beside its tables."""

import pyarrow as pa

from cohabit.common import names
from cohabit.common.column_types import with_distinct_names
from cohabit.common.key_kinds import KEY_TYPES
from cohabit.query.execution import Shape
from cohabit.query.sql.scope import Relation
from cohabit.query.sql.statement import Statement


def stored_shape(schema: pa.Schema, statement: Statement, relation: Relation | None) -> Shape:
    sources = list(statement.sources.values())
    inputs, unique = [source.table for source in sources], with_distinct_names(schema).names
    parts: dict[int, int] = {}
    if relation is not None and relation.is_local:
        sources = [relation.homes[0].uses[0].source, *sources]
        roles = [(index, column.role) for index, column in enumerate(relation.columns)]
        parts = {role.part: index for index, role in reversed(roles) if role}
    for source in (source for source in sources if source.partitioning and source.key):
        kinds = source.table.record.group.key_kinds
        key = [
            unique[parts[part]] if part in parts else names.find(name, unique)
            for part, name in enumerate(source.key)
        ]
        found = [schema.types[unique.index(name)] if name else None for name in key]
        if found == [KEY_TYPES[kind] for kind in kinds]:
            time = names.find(source.time or "", unique)
            return Shape(schema, inputs, tuple(map(str, key)), kinds, source.table, time)
        parts = {}
    return Shape(schema, inputs)
