"""Carries out moves on HDFS, where the only way to choose a file's nodes is to write it again."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

from cohabit.catalog import files as catalog
from cohabit.catalog.records import StoredFile
from cohabit.files.tasks import Tally, Task, run_tasks
from cohabit.files.upkeep.mover import Copy, Mover
from cohabit.files.upkeep.shared import rewritten
from cohabit.placement.recovery import Move
from cohabit.storage.hiding import hidden

_MOST_AT_ONCE = 64


class SharedMover(Mover):
    def run(self, moves: Sequence[Move], limit: int, *, whole_locators: bool) -> None:
        """The most endangered first. With too few targets, a file keeps its replicas."""
        replicas = self._cluster.config.rules.replicas
        wanted = [m for m in moves if len(m.targets) >= replicas]
        wanted.sort(key=lambda move: len(move.file.good))
        step = min(limit * len(self._nodes), _MOST_AT_ONCE)
        for start in range(0, len(wanted), step):
            self._progress("copying", start / len(wanted))
            self.set_nodes(moved := self._moved(wanted[start : start + step]))
            # A file that was retired just as its copy took its place would show again.
            with self._cluster.catalog.read() as db:
                gone = [file.path for file in moved if not catalog.are_live(db, [file])]
            if pairs := [(path, hidden(path)) for path in gone if hidden(path) != path]:
                self._cluster.storage.rename(next(iter(self._nodes)), pairs)

    def _moved(self, moves: Sequence[Move]) -> list[StoredFile]:
        before = [self.files[move.file.key] for move in moves]
        pairs = list(zip(before, (move.targets for move in moves), strict=True))
        outcomes = [(replace(file, nodes=targets), None) for file, targets in pairs]
        if not self._dry_run:
            tasks = [Task(partial(rewritten, file, to), near=to) for file, to in pairs]
            with closing(run_tasks(self._cluster, tasks, Tally(), lambda share: None)) as outputs:
                outcomes = list(outputs)  # type: ignore[arg-type]
        changed = []
        for old, (new, refusal) in zip(before, outcomes, strict=True):
            if refusal is not None:
                self.refused[old.path, refusal.node] = refusal.reason
            elif new.nodes != old.nodes:
                changed.append(new)
                self.copies += [
                    Copy(
                        name=old.name, locator=old.locator, source="HDFS", target=n, bytes=old.size
                    )
                    for n in new.nodes
                ]
        return changed
