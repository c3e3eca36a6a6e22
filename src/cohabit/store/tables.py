"""The methods that load and change tables."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from cohabit.common.names import Names
from cohabit.common.units import parse_bytes
from cohabit.errors import UsageError
from cohabit.store.base import flat
from cohabit.store.queries import Queries

if TYPE_CHECKING:
    from cohabit.tables.adopt import AdoptReport
    from cohabit.tables.history import ChangeInfo
    from cohabit.tables.maintain.undo import UndoReport
    from cohabit.tables.publish import LoadReport
    from cohabit.tables.read.snapshot import AsOf
    from cohabit.tables.rewrite import RewriteReport


class Tables(Queries):
    """The part of `Store` that loads and changes tables."""

    def load(
        self,
        table: str,
        source: Any,
        *,
        key: Names | None = None,
        time: Names | None = None,
        colocate_with: str | None = None,
        replace: bool = False,
        buckets: int | None = None,
        colocate: bool | None = None,
        everywhere: bool | None = None,
        upsert: bool = False,
        unique: Names | None = None,
        replace_where: str | None = None,
        compact: bool = True,
        region: str | None = None,
        spatial: bool = False,
        layout: str | None = None,
        partitioning: str | None = None,
        block_size: str | int | None = None,
        compression: str | None = None,
        dry_run: bool = False,
        where: str | None = None,
        tables: Mapping[str, Any] | None = None,
        **read_options: Any,
    ) -> "LoadReport":
        """Add one batch to a table, all of it or nothing, creating the store and table if need be.

        `source` is a file, glob, directory or URL, a list of those, or an Arrow-compatible frame.
        Only the rows for which `where` holds are added. Its subqueries may also read `tables`.
        """
        from cohabit.ingest.options import ReadOptions
        from cohabit.spatial.load import SpatialLayers
        from cohabit.tables.load.pipeline import load
        from cohabit.tables.write.request import LoadRequest

        replaced = kept = None
        if replace_where is not None or where is not None:
            from cohabit.query.conditions import Conditions

            conditions = Conditions(self._state, tables, self._progress)
            if replace_where is not None:
                replaced = conditions.of("--replace-where", replace_where)
            if where is not None:
                kept = conditions.of("--where", where)
        elif tables:
            raise UsageError("--table goes with a condition", "give --where too")
        request = LoadRequest(
            table=table,
            key=key,
            time=time if time is None or isinstance(time, str) else ",".join(time),
            colocate_with=colocate_with,
            replace=replace,
            buckets=buckets,
            colocate=colocate,
            everywhere=everywhere,
            upsert=upsert,
            unique=unique,
            replace_where=replaced,
            where=kept,
            region=region,
            spatial=spatial,
            layout=layout,
            partitioning=partitioning,
            block_bytes=_size(block_size),
            compact=compact,
            compression=compression,
            is_dry_run=dry_run,
        )
        options = ReadOptions.checked(read_options)
        return load(self._checked(), request, source, options, self._progress, SpatialLayers())

    def adopt(
        self,
        *paths: str | Sequence[str],
        locator: str | None = None,
        colocate_with: str | None = None,
        key: Names | None = None,
        time: str | None = None,
        buckets: int | None = None,
        replace: bool = False,
    ) -> "AdoptReport":
        """Register files and Spark's bucketed tables that are on the store's HDFS already."""
        from cohabit.tables.adopt import AdoptRequest, adopt

        wanted = AdoptRequest(locator, colocate_with, key, time, buckets, replace)
        return adopt(self._cluster(), flat(paths), wanted, self._progress)

    def spark_ddl(self, table: str) -> str:
        """The statement that declares a table to Spark, as bucketed."""
        from cohabit.tables.spark.ddl import spark_ddl

        return spark_ddl(self._cluster(), table)

    def compact(self, *tables: str | Sequence[str]) -> "RewriteReport":
        """Merge each bucket's small files, in these tables or else in all."""
        from cohabit.tables.maintain.compaction import compact

        return compact(self._checked(), flat(tables), self._progress)

    def delete(
        self,
        table: str,
        where: str,
        *,
        dry_run: bool = False,
        tables: Mapping[str, Any] | None = None,
    ) -> "RewriteReport":
        """Delete the rows for which an SQL condition holds, all of them or none.

        Its subqueries may read the store's tables, and the frames or files in `tables`.
        The table's copies under other keys are refreshed, so that they lose the rows too.
        """
        from cohabit.query.conditions import Conditions
        from cohabit.query.delete import delete

        state = self._checked()
        condition = Conditions(state, tables, self._progress).of("--where", where)
        return delete(state, table, condition, dry_run, self._replanned, self._progress)

    def alter(
        self,
        table: str,
        *,
        drop: Names = (),
        rename: Mapping[str, str] | None = None,
        types: Mapping[str, Any] | None = None,
        null: Names = (),
        dry_run: bool = False,
    ) -> "RewriteReport":
        """Drop, rename and retype columns, in one commit. Later loads follow the change.

        A value that its new type does not hold stops it, unless it is spelled as one of `null`.
        """
        from cohabit.query.alter import alter
        from cohabit.tables.maintain.column_changes import AlterRequest

        request = AlterRequest(drop or (), rename or {}, types or {}, () if null is None else null)
        return alter(self._checked(), table, request, dry_run, self._replanned, self._progress)

    def drop(self, *tables: str | Sequence[str]) -> "RewriteReport":
        """Remove tables, all of them or none."""
        from cohabit.tables.maintain.drop import drop

        return drop(self._cluster(), flat(tables))

    def history(self, table: str | None = None) -> "list[ChangeInfo]":
        """List the changes to a table, file or directory, or else to all, oldest first."""
        from cohabit.tables.history import history

        return history(self._cluster(), table)

    def undo(self, table: str, *, to: "AsOf | None" = None) -> "UndoReport":
        """Take back the last change to a table, file or directory, or go back `to` a version."""
        from cohabit.spatial.load import SpatialLayers
        from cohabit.tables.maintain.undo import undo

        return undo(self._state, table, to, SpatialLayers(), self._progress)

    def rebucket(
        self,
        table: str,
        *,
        buckets: int | None = None,
        key_type: Names | None = None,
        colocate_with: str | None = None,
        everywhere: bool = False,
        layout: str | None = None,
        partitioning: str | None = None,
        block_size: str | int | None = None,
    ) -> "RewriteReport":
        """Change the number of buckets, or the key's type, of the table's whole group.

        A group of layers gets new cells. `colocate_with` makes the group part of another table's,
        and `everywhere` takes the table out of it and puts it on every node.
        """
        from cohabit.spatial.redraw import redraw
        from cohabit.tables.maintain.rebucket import move, rebucket
        from cohabit.tables.read.snapshot import snapshots
        from cohabit.tables.write.request import SpaceOptions

        (found,) = snapshots(self._cluster(), [table])
        of_layers = SpaceOptions(layout, partitioning, _size(block_size))
        if colocate_with is not None or everywhere:
            given = (colocate_with, everywhere or None, buckets, key_type, *of_layers)
            if sum(each is not None for each in given) > 1:
                raise UsageError(
                    "--with and --everywhere each say all about the buckets", "give one alone"
                )
            return move(self._state, table, colocate_with, self._progress)
        if found.record.group.space is not None and key_type is None:
            return redraw(self._state, table, buckets, of_layers, self._progress)
        if found.record.group.space is not None or any(of_layers):
            raise UsageError(
                "--key-type is for tables with a key, and --layout, --partitioning and"
                " --block-size for spatial layers"
            )
        return rebucket(self._state, table, buckets, key_type, self._progress)


def _size(given: str | int | None) -> int | None:
    return None if given is None else parse_bytes(given)
