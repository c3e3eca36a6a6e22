"""Delta and Iceberg tables that tests change, and read back with the formats' own libraries."""

import uuid
from pathlib import Path

import pyarrow as pa
from helpers import rows
from s3_server import KEY, SECRET

DAY = "a b/%:é"


def numbered(*keys, day=DAY, **more):
    columns = {"k": pa.array(keys, pa.int64()), "day": pa.array([day] * len(keys), pa.string())}
    return pa.table(columns | {name: [value] * len(keys) for name, value in more.items()})


class Delta:
    def __init__(self, folder, s3=None, configuration=None):
        from deltalake import DeltaTable

        self.folder = str(folder)
        self.options = s3 and {
            "aws_endpoint_url": s3.endpoint,
            "aws_region": "us-east-1",
            "aws_access_key_id": KEY,
            "aws_secret_access_key": SECRET,
            "aws_allow_http": "true",
        }
        DeltaTable.create(
            self.folder,
            numbered().schema,
            partition_by="day",
            configuration=configuration,
            storage_options=self.options,
        )

    @property
    def table(self):
        from deltalake import DeltaTable

        return DeltaTable(self.folder, storage_options=self.options)

    def rows(self):
        return rows(pa.table(self.table.scan()))

    def append(self, batch, mode="append"):
        from deltalake import write_deltalake

        is_wider = batch.num_columns > 2
        write_deltalake(self.table, batch, mode=mode, schema_mode="merge" if is_wider else None)

    def overwrite(self, batch):
        self.append(batch, "overwrite")

    def delete(self, key):
        self.table.delete(f"k = {key}")

    def update(self, key):
        self.table.update({"k": "k + 100"}, predicate=f"k = {key}")

    def roll_back(self):
        self.table.restore(self.table.version() - 1)

    def compact(self):
        self.table.optimize.compact()

    def vacuum(self):
        self.table.vacuum(0, dry_run=False, enforce_retention_duration=False)

    def expire(self):
        self.table.create_checkpoint()
        for entry in sorted(Path(self.folder).glob("_delta_log/*.json"))[:-1]:
            entry.unlink()


class Iceberg:
    def __init__(self, folder, s3=None, uri="sqlite:///:memory:"):
        from pyiceberg.catalog.sql import SqlCatalog

        self.folder = str(folder)
        options = s3 and {
            "s3.endpoint": s3.endpoint,
            "s3.region": "us-east-1",
            "s3.access-key-id": KEY,
            "s3.secret-access-key": SECRET,
        }
        catalog = SqlCatalog("lake", uri=uri, **options or {})
        catalog.create_namespace("db")
        self.table = catalog.create_table("db.t", numbered().schema, location=self.folder)
        with self.table.update_spec() as spec:
            spec.add_identity("day")

    def rows(self):
        return rows(self.table.scan().to_arrow())

    def append(self, batch):
        if batch.num_columns > 2:
            with self.table.update_schema() as schema:
                schema.union_by_name(batch.schema)
        self.table.append(batch)

    def overwrite(self, batch):
        self.table.overwrite(batch)

    def delete(self, key):
        self.table.delete(f"k = {key}")

    def update(self, key):
        self.table.overwrite(numbered(key + 100), f"k = {key}")

    def roll_back(self):
        parent = self.table.current_snapshot().parent_snapshot_id
        self.table.manage_snapshots().rollback_to_snapshot(parent).commit()

    def compact(self):
        """pyiceberg has no compaction, so an overwrite is given the operation that Spark's has."""
        old = [task.file for task in self.table.scan().plan_files()]
        self._commit("replace", old, self._written(self.table.scan().to_arrow()))

    def fill_partition(self, batch):
        """As INSERT OVERWRITE does where there was nothing."""
        self._commit("overwrite", [], self._written(batch))

    def add_delete_file(self):
        """As a delete by merge-on-read does. Only the manifest says that the file is one."""
        from pyiceberg.manifest import DataFileContent

        (file,) = self._written(numbered(0))
        file[0] = DataFileContent.POSITION_DELETES
        self._commit("delete", [], [file])

    def _written(self, batch):
        from pyiceberg.io.pyarrow import _dataframe_to_data_files

        return _dataframe_to_data_files(self.table.metadata, batch, self.table.io, uuid.uuid4())

    def _commit(self, operation, old, new):
        from pyiceberg.table.snapshots import Operation, Summary

        with self.table.transaction() as transaction:
            with transaction.update_snapshot().overwrite() as snapshot:
                for file in old:
                    snapshot.delete_data_file(file)
                for file in new:
                    snapshot.append_data_file(file)
            added = next(each for each in transaction._updates if hasattr(each, "snapshot"))
            added.snapshot.__dict__["summary"] = Summary(Operation(operation))

    def vacuum(self):
        live = {Path(task.file.file_path) for task in self.table.scan().plan_files()}
        for path in set(Path(self.folder).rglob("*.parquet")) - live:
            path.unlink()

    def expire(self):
        old = [each.snapshot_id for each in self.table.snapshots()[:-1]]
        self.table.maintenance.expire_snapshots().by_ids(old).commit()
