"""All that the page shows, read from the store."""

from dataclasses import dataclass

from cohabit.catalog import files as catalog
from cohabit.catalog.records import Run, StoredFile, TableRecord
from cohabit.common.feedback import Progress
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.upkeep.check import CheckReport, check
from cohabit.files.upkeep.self_replicating import located
from cohabit.tables.describe import Status, status
from cohabit.tables.maintain.verification import damaged_runs
from cohabit.tables.read.snapshot import StoreSnapshot


@dataclass(frozen=True)
class ReportData:
    """All that the page shows. Drawing it reads nothing more."""

    status: Status
    health: CheckReport
    is_quick: bool
    files: list[StoredFile]
    tables: list[tuple[TableRecord, list[Run]]]


def gather(cluster: Cluster, quick: bool, progress: Progress) -> ReportData:
    health, tables = check(cluster, quick, damaged_runs, progress), StoreSnapshot(cluster)
    with cluster.catalog.read() as db:
        files = catalog.live_files(db)
    runs = [(each.record, each.runs(with_copies=True)) for each in map(tables.get, tables.names)]
    return ReportData(status(cluster), health, quick, located(cluster, files), runs)
