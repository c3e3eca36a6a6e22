"""Loads from URLs on a cluster: each node downloads, parses and partitions a share of the files.

The shares follow each other as the files do, so rows keep the order that one reader would give.
"""

import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cohabit.catalog.records import Content
from cohabit.common.feedback import Progress
from cohabit.errors import StoreError
from cohabit.files.cluster import Cluster, open_cluster
from cohabit.files.tasks import Tally, Task, TaskContext, run_tasks
from cohabit.ingest.knowledge import pooled
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.rejects import Rejects
from cohabit.ingest.survey import Ledger
from cohabit.ingest.urls import RemoteFile, remote_files
from cohabit.tables import share
from cohabit.tables.bucket_count import choose_buckets
from cohabit.tables.drift import Drift
from cohabit.tables.exchange import Exchange, Stashed, exchanging
from cohabit.tables.publish import LoadReport, Publisher
from cohabit.tables.share import Planned, Rejected

Step = Callable[[TaskContext], Iterator[Any]]


def load_on_nodes(
    directory: Path, publisher: Publisher, urls: list[str], options: ReadOptions, progress: Progress
) -> tuple[LoadReport, list[Content]]:
    """Also gives the part of the input that the table has had before."""
    cluster, target = open_cluster(directory), publisher.target
    files = [file for url in urls for file in remote_files(url)]
    with ExitStack() as stack:
        rejects = Rejects(Path(options.rejects) if options.rejects else None, directory)
        stack.callback(rejects.clear)
        shares = stack.enter_context(closing(_Shares(cluster, files, progress)))
        shares.download(options, publisher)
        plans = _planned(shares, publisher.loaded)
        contents = [content for plan in plans.values() for content in plan.contents]
        skipped = sum(plan.skipped for plan in plans.values())
        known = [content for plan in plans.values() for content in plan.known]
        if not contents:
            return publisher.nothing_new(skipped), known
        size = sum(plan.memory_bytes for plan in plans.values())
        buckets = target.buckets or choose_buckets(size, publisher.nodes)
        rows = stack.enter_context(exchanging(cluster, target.expected.key, buckets))
        drift = _read(shares, rows, publisher, rejects)
        shares.close()
        publisher.check_rows(rows.rows > 0, rejects)
        report = publisher.publish(rows, drift, contents, rejects.save)
        return replace(report, rejected_rows=rejects.count, skipped_inputs=skipped), known


class _Shares:
    def __init__(self, cluster: Cluster, files: Sequence[RemoteFile], progress: Progress) -> None:
        self._cluster = cluster
        self._progress = progress
        self._name = secrets.token_hex(8)
        self.files = _divided(files, cluster)

    def download(self, options: ReadOptions, publisher: Publisher) -> None:
        expected = publisher.target.expected
        start = partial(share.download, self._name)
        steps = {
            node: partial(start, files, options, expected) for node, files in self.files.items()
        }
        list(self._run("downloading", steps))

    def call(
        self, stage: str, method: str, arguments: Mapping[str, Sequence[object]]
    ) -> Iterator[tuple[str, Any]]:
        """The outputs of a method of `Share`, on each node that has arguments."""
        steps = {n: partial(share.in_share, self._name, method, a) for n, a in arguments.items()}
        return self._run(stage, steps)

    def call_all(self, stage: str, method: str, *arguments: object) -> dict[str, Any]:
        return dict(self.call(stage, method, dict.fromkeys(self.files, arguments)))

    def close(self) -> None:
        for node in self.files:
            with suppress(StoreError):
                list(self._run("reading", {node: partial(share.drop, self._name)}))
        self.files = {}

    def _run(self, stage: str, steps: Mapping[str, Step]) -> Iterator[tuple[str, Any]]:
        tasks = [Task(partial(_tagged, step), only_on=node) for node, step in steps.items()]
        return run_tasks(self._cluster, tasks, Tally(), partial(self._progress, stage))


def _tagged(step: Step, context: TaskContext) -> Iterator[tuple[str, Any]]:
    return ((context.node, output) for output in step(context))


def _divided(files: Sequence[RemoteFile], cluster: Cluster) -> dict[str, list[RemoteFile]]:
    """Runs of files, in proportion to the nodes' speeds."""
    nodes = cluster.working_nodes()
    known = [file.size for file in files if file.size]
    sizes = [file.size or (sum(known) / len(known) if known else 1) for file in files]
    per_speed = sum(sizes) / sum(node.speed for node in nodes)
    shares: dict[str, list[RemoteFile]] = {}
    index, done, limit = 0, 0.0, nodes[0].speed * per_speed
    for file, size in zip(files, sizes, strict=True):
        while done + size / 2 > limit and index + 1 < len(nodes):
            index += 1
            limit += nodes[index].speed * per_speed
        shares.setdefault(nodes[index].name, []).append(file)
        done += size
    return shares


def _planned(shares: _Shares, loaded: list[Content]) -> dict[str, Planned]:
    """A file may be a copy, or a grown copy, of one in another share. Then it is planned again."""
    plans: dict[str, Planned] = shares.call_all("checking", "plan", loaded)
    again: dict[str, Sequence[object]] = {}
    earlier: set[bytes] = set()
    for node, plan in plans.items():
        # Of equal files, the first share's is loaded.
        its_own = {content.digest for content in plan.contents} - earlier
        others = (c for other in plans.keys() - {node} for c in plans[other].contents)
        ledger = Ledger(content for content in others if content.digest not in its_own)
        prefixes = {
            prefix
            for content in plan.contents
            for prefix in ledger.possible_prefixes(content.head_digest)
            if prefix.size <= content.size
        }
        if prefixes:
            again[node] = [[*loaded, *prefixes]]
        earlier |= its_own
    return plans | dict(shares.call("checking", "plan", again))


def _read(shares: _Shares, rows: Exchange, publisher: Publisher, rejects: Rejects) -> Drift:
    """Pool what the nodes have learned about the types, until none has to read again."""
    blocks: dict[str, list[Stashed]] = {}
    drifts: dict[str, Drift] = {}
    stale, known = list(shares.files), None
    with ExitStack() as stack:
        rejected: dict[str, Rejects] = {}
        while True:
            for node in stale:
                blocks[node], rejected[node] = [], rejects.part()
                stack.callback(rejected[node].clear)
            arguments = {node: (rows.stash, publisher.new_drift()) for node in stale}
            for node, output in shares.call("reading", "read", arguments):
                if isinstance(output, Stashed):
                    blocks[node].append(output)
                elif isinstance(output, Rejected):
                    rejected[node].keep(*output)
                else:
                    drifts[node] = output
            before, known = known, pooled(shares.call_all("reading", "tell").values())
            if not stale and known == before:
                break
            stale = [n for n, again in shares.call_all("reading", "learn", known).items() if again]
        shares.call_all("reading", "finish")
        drift = publisher.new_drift()
        for node, files in shares.files.items():
            rows.blocks += blocks[node]
            drift.add(drifts[node].schema, drifts[node].extents, files[0].name)
            rejects.append(rejected[node])
    return drift
