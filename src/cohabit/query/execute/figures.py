"""Counts each step's rows, bytes and time, for EXPLAIN ANALYZE."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from cohabit.catalog.records import StoredFile
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.plan.steps import Compute, PlanStep
from cohabit.tables.read.scan import Scan


class Figures(NamedTuple):
    """What one step has given, and its time summed over all tasks."""

    rows: int = 0
    bytes: int = 0
    nanoseconds: int = 0

    def add_to(self, counts: Counter[str], label: str | None) -> None:
        for name, value in zip(self._fields, self, strict=True) if label else ():
            counts[f"{label} {name}"] += value


@dataclass(frozen=True)
class Meter:
    """The labels under which tasks count the figures of steps. With none, nothing is counted."""

    labels: Mapping[PlanStep, str] = field(default_factory=dict)

    @classmethod
    def of(cls, root: PlanStep, name: str = "step") -> "Meter":
        return cls({step: f"{name} {number}" for number, step in enumerate(root.walk())})

    def label(self, step: PlanStep) -> str | None:
        return self.labels.get(step)

    def compute(self, step: PlanStep, compute: Compute) -> Compute:
        """Return a step's function, changed to count its figures."""
        return partial(_computed, self.labels[step], compute) if self.labels else compute

    def files(self, stage: PlanStep) -> dict[str, list[str]]:
        """Return the labels of the scans that read each file of a stage, by the file's path."""
        found: dict[str, list[str]] = {}
        for scan in stage.own_scans() if self.labels else ():
            for run in scan.runs():
                found.setdefault(run.file.path, []).append(self.labels[scan])
        return found

    def figures(self, step: PlanStep, counts: Counter[str]) -> Figures:
        return Figures(*(counts[f"{self.labels[step]} {name}"] for name in Figures._fields))


def moved_label(step: PlanStep) -> str:
    """Return the label under which the caller counts an exchange's rows and bytes in every run."""
    return f"exchange {id(step)}"


def moved(step: PlanStep, counts: Counter[str]) -> Figures:
    return Figures(*(counts[f"{moved_label(step)} {name}"] for name in Figures._fields))


def measured(
    label: str | None, tables: Iterator[pa.Table], counts: Counter[str]
) -> Iterator[pa.Table]:
    """Count tables, and the time that it takes to make them."""
    if label is None:
        yield from tables
        return
    resumed = time.perf_counter_ns()
    for table in tables:
        Figures(len(table), table.nbytes, time.perf_counter_ns() - resumed).add_to(counts, label)
        yield table
        resumed = time.perf_counter_ns()
    Figures(nanoseconds=time.perf_counter_ns() - resumed).add_to(counts, label)


@contextmanager
def timed(label: str | None, counts: Counter[str]) -> Iterator[None]:
    started = time.perf_counter_ns()
    yield
    Figures(nanoseconds=time.perf_counter_ns() - started).add_to(counts, label)


def count_reads(labels: Mapping[str, Sequence[str]], context: TaskContext) -> None:
    """Have a task count the bytes and time of its reads, under the labels of their files."""

    def on_read(file: StoredFile, size: int, nanoseconds: int) -> None:
        # Two scans of one table are taken to read it equally.
        for label in (own := labels.get(file.path, ())):
            Figures(0, size // len(own), nanoseconds // len(own)).add_to(context.counts, label)

    context.reader.on_read = on_read if labels else None


def _computed(
    label: str, compute: Compute, context: TaskContext, scans: Sequence[Scan]
) -> Iterator[pa.Table]:
    return measured(label, compute(context, scans), context.counts)
