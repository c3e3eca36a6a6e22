"""Loads from URLs on a cluster: each node downloads, parses and partitions a share of the files.

The shares follow each other as the files do, so rows keep the order that one reader would give.
"""

import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from cohabit.catalog.records import Content
from cohabit.common.feedback import Progress
from cohabit.errors import StoreError
from cohabit.files.runtime.cluster import Cluster, open_cluster
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics, run_tasks
from cohabit.ingest.options import ReadOptions, TableConstraints
from cohabit.ingest.rejects import Rejects
from cohabit.ingest.seen_objects import SeenObjects, report_unread
from cohabit.ingest.survey import Ledger
from cohabit.ingest.type_evidence import pooled
from cohabit.ingest.urls import RemoteFile, remote_files
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.load import node_share
from cohabit.tables.load.local_reader import StagedBatch
from cohabit.tables.load.node_share import NodeShare, RejectedRows, SharePlan
from cohabit.tables.publish import Publisher
from cohabit.tables.shuffle.exchange import Exchange, ShuffleBlock, exchanging
from cohabit.tables.write.staging import HashedRows

Output = TypeVar("Output")
Step = Callable[[NodeShare, TaskContext], Iterable[Output]]
"""Runs on a node, with that node's share."""


class NodeReader:
    """Reads URLs on the nodes, and leaves their rows there until they are written."""

    def __init__(
        self, directory: Path, urls: list[str], options: ReadOptions, progress: Progress
    ) -> None:
        self.known: list[Content] = []
        self.objects: Mapping[str, Sequence[str]] = {}
        self._directory, self._urls = directory, urls
        self._options, self._progress = options, progress

    @contextmanager
    def staged(self, publisher: Publisher) -> Iterator[StagedBatch]:
        cluster, target, options = open_cluster(self._directory), publisher.target, self._options
        files = [
            file for url in self._urls for file in remote_files(url, as_files=options.is_of_files)
        ]
        seen = publisher.seen_objects()
        unread = [seen.contents(file.version) or [] for file in files if seen.has(file.version)]
        files = [file for file in files if not seen.has(file.version)]
        report_unread(len(unread))
        with ExitStack() as stack:
            rejects = Rejects(Path(options.rejects) if options.rejects else None, self._directory)
            stack.callback(rejects.clear)
            shares = stack.enter_context(closing(_Shares(cluster, files, self._progress)))
            shares.download(options, target.expected, seen)
            plans = _planned(shares, publisher.loaded).values()
            contents = [content for plan in plans for content in plan.contents]
            self.known = [c for own in (*unread, *(plan.known for plan in plans)) for c in own]
            self.objects = {key: held for plan in plans for key, held in plan.objects.items()}
            skipped = len(unread) + sum(plan.skipped for plan in plans)
            staged, evolution = None, publisher.new_evolution()
            if contents:
                size = sum(plan.memory_bytes for plan in plans)
                buckets = target.buckets or choose_buckets(size, target.nodes)
                rows = stack.enter_context(exchanging(cluster, target.expected.key, buckets))
                staged, evolution = HashedRows(rows), _read(shares, rows, publisher, rejects)
            shares.close()
            yield StagedBatch(staged, evolution, contents, skipped, rejects)


class _Shares:
    """The driver's handle on the nodes' shares of one load."""

    def __init__(self, cluster: Cluster, files: Sequence[RemoteFile], progress: Progress) -> None:
        self._cluster = cluster
        self._progress = progress
        self._name = secrets.token_hex(8)
        self.files = _divided(files, cluster)

    def download(self, options: ReadOptions, expected: TableConstraints, seen: SeenObjects) -> None:
        start = partial(node_share.download, self._name, options, expected, seen)
        list(self._run("downloading", {n: partial(start, own) for n, own in self.files.items()}))

    def stream(self, stage: str, steps: Mapping[str, Step[Output]]) -> Iterator[tuple[str, Output]]:
        """The outputs of each node's step, with that node."""
        in_share = {
            node: partial(node_share.in_share, self._name, step) for node, step in steps.items()
        }
        return self._run(stage, in_share)

    def ask(
        self,
        stage: str,
        question: Callable[[NodeShare], Output],
        nodes: Iterable[str] | None = None,
    ) -> dict[str, Output]:
        def step(own: NodeShare, context: TaskContext) -> list[Output]:
            return [question(own)]

        return dict(self.stream(stage, dict.fromkeys(self.files if nodes is None else nodes, step)))

    def close(self) -> None:
        for node in self.files:
            with suppress(StoreError):
                list(self._run("reading", {node: partial(node_share.drop, self._name)}))
        self.files = {}

    def _run(
        self, stage: str, work: Mapping[str, Callable[[TaskContext], Iterator[Output]]]
    ) -> Iterator[tuple[str, Output]]:
        tasks = [Task(partial(_tagged, each), only_on=node) for node, each in work.items()]
        return run_tasks(self._cluster, tasks, TaskMetrics(), partial(self._progress, stage))


def _tagged(
    work: Callable[[TaskContext], Iterator[Output]], context: TaskContext
) -> Iterator[tuple[str, Output]]:
    return ((context.node, output) for output in work(context))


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


def _planned(shares: _Shares, loaded: list[Content]) -> dict[str, SharePlan]:
    """A file may be a copy, or a grown copy, of one in another share. Then it is planned again."""
    plans = shares.ask("checking", partial(NodeShare.plan, loaded=loaded))
    again: dict[str, SharePlan] = {}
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
            again |= shares.ask(
                "checking", partial(NodeShare.plan, loaded=[*loaded, *prefixes]), [node]
            )
        earlier |= its_own
    return plans | again


def _read(
    shares: _Shares, rows: Exchange, publisher: Publisher, rejects: Rejects
) -> SchemaEvolution:
    """Pool what the nodes have learned about the types, until none has to read again."""
    blocks: dict[str, list[ShuffleBlock]] = {}
    evolutions: dict[str, SchemaEvolution] = {}
    stale, known = list(shares.files), None
    with ExitStack() as stack:
        rejected: dict[str, Rejects] = {}
        while True:
            for node in stale:
                blocks[node], rejected[node] = [], rejects.part()
                stack.callback(rejected[node].clear)
            read = partial(
                NodeShare.read,
                shuffle_writer=rows.shuffle_writer,
                evolution=publisher.new_evolution(),
            )
            for node, output in shares.stream("reading", dict.fromkeys(stale, read)):
                if isinstance(output, ShuffleBlock):
                    blocks[node].append(output)
                elif isinstance(output, RejectedRows):
                    rejected[node].keep(*output)
                else:
                    evolutions[node] = output
            before, known = known, pooled(shares.ask("reading", NodeShare.tell).values())
            if not stale and known == before:
                break
            answers = shares.ask("reading", partial(NodeShare.learn, evidence=known))
            stale = [node for node, must_read_again in answers.items() if must_read_again]
        shares.ask("reading", NodeShare.finish)
        evolution = publisher.new_evolution().allowing(known.made_text)
        for node, files in shares.files.items():
            rows.blocks += blocks[node]
            evolution.add(evolutions[node].schema, evolutions[node].extents, files[0].name)
            rejects.append(rejected[node])
    return evolution
