"""The spatial joins of one FROM clause, which a task runs one after another."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.files.runtime.runner import Runner
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.spatial_join.pairings import LayerJoin
from cohabit.query.operators.spatial_join.sides import SpatialSide
from cohabit.query.operators.spatial_join.task import RunPairing, SpatialJoin
from cohabit.query.plan.steps import NO_KEY, Compute, Partitioning, ShapeJoin, TableScan
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.read.snapshot import by_bucket


@dataclass(frozen=True)
class PairingScan(Scan):
    """The runs that one task of a spatial join reads."""

    pairing: RunPairing | None = None
    probed: Sequence[Sequence[Run]] = ()
    """The runs of each layer that is probed."""


@dataclass(frozen=True)
class ChainTask:
    """What a task does: join two layers or scan one table, and then probe other layers."""

    first: SpatialJoin | SpatialSide
    probes: Sequence[SpatialJoin]

    def __call__(self, context: TaskContext, scans: Sequence[Scan]) -> Iterator[pa.Table]:
        own = [scan for scan in scans if isinstance(scan, PairingScan)]
        tables: Iterator[pa.Table] = chain.from_iterable(self._rows(s, context) for s in own)
        for job, runs in zip(self.probes, own[0].probed, strict=True):
            tables = job.probe(tables, runs, context)
        return tables

    def _rows(self, scan: PairingScan, context: TaskContext) -> Iterator[pa.Table]:
        if isinstance(self.first, SpatialSide):
            return self.first.tables(scan.runs, context, slice_bytes(context) // 4)
        assert scan.pairing is not None
        return self.first.run(scan.pairing, context)


@dataclass(frozen=True)
class JoinChain:
    """The plan of a chain of spatial joins, from which its tasks' scans are made."""

    first: LayerJoin | TableScan
    probed: Sequence[TableScan]
    notes: Sequence[str] = ()
    """What `--explain` says of each join."""

    def step(self, compute: Compute, scans: Sequence[TableScan], schema: pa.Schema) -> ShapeJoin:
        return ShapeJoin(
            name="spatial join",
            activity="joining",
            inputs=tuple(scans),
            compute=compute,
            pairings=self,
            partitioning=Partitioning(NO_KEY, scans[0].table.record.group.buckets),
            schema=schema,
        )

    def scans(self) -> dict[int, list[Scan]]:
        """Return each task's scan, from the catalog alone."""
        return self._scans(self.first.pairings() if isinstance(self.first, LayerJoin) else [])

    @contextmanager
    def prepared(self, runner: Runner) -> Iterator[dict[int, list[Scan]]]:
        if not isinstance(self.first, LayerJoin):
            yield self.scans()
            return
        with self.first.prepared(runner) as pairings:
            yield self._scans(pairings)

    def _scans(self, pairings: Sequence[RunPairing]) -> dict[int, list[Scan]]:
        probed, nothing = (
            [each.runs() for each in self.probed],
            pa.schema([]),
        )
        if isinstance(self.first, LayerJoin):
            shares = [([*each.left, *each.right], each) for each in pairings]
            scans = [PairingScan(runs, nothing, (), pairing=p, probed=probed) for runs, p in shares]
        else:
            buckets = by_bucket(self.first.runs()).values()
            scans = [PairingScan(runs, nothing, (), probed=probed) for runs in buckets]
        return {number: [scan] for number, scan in enumerate(scans)}
