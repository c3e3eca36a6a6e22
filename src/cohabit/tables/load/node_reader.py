"""Loads from URLs on a cluster: each node downloads, parses and partitions a share of the files.

The shares follow each other as the files do, so rows keep the order that one reader would give.
A layer's rows are left in one bucket, as its cells may have to be drawn from all of them first.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path

from cohabit.catalog.records import Content
from cohabit.common.feedback import Progress, without_repeats
from cohabit.errors import UsageError
from cohabit.files.runtime.cluster import Cluster, StoreState, open_cluster
from cohabit.files.runtime.runner import Runner
from cohabit.files.runtime.tasks import Lost, TaskMetrics
from cohabit.ingest.geo import shapefiles
from cohabit.ingest.geo.columns import layer_crs
from cohabit.ingest.geo.metadata import GeometryMetadata
from cohabit.ingest.input import JobSlice
from cohabit.ingest.options import ReadOptions
from cohabit.ingest.rejects import Rejects
from cohabit.ingest.repeats import Skipped, changed_files, report_skipped
from cohabit.ingest.type_evidence import pooled
from cohabit.ingest.urls import remote_files
from cohabit.tables.layout.bucket_count import choose_buckets
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.load import node_share
from cohabit.tables.load.local_reader import StagedBatch
from cohabit.tables.load.node_share import NodeShare, RejectedRows, SharePlan
from cohabit.tables.load.shares import Share, Shares, divided
from cohabit.tables.publish import Publisher
from cohabit.tables.shuffle.blocks import BucketedRows
from cohabit.tables.shuffle.exchange import (
    FewerBuckets,
    Origin,
    ShuffleBlock,
    WaitingBlocks,
    exchanging,
)
from cohabit.tables.shuffle.relay import Relay
from cohabit.tables.write.staging import HashedRows, Layers, StagedRows
from cohabit.tables.write.target import LoadTarget


class NodeReader:
    """Reads URLs on the nodes, and leaves their rows there until they are written."""

    def __init__(
        self,
        store: StoreState,
        urls: list[str],
        options: ReadOptions,
        layers: Layers,
        progress: Progress,
    ) -> None:
        self.known: list[Content] = []
        self.objects: Mapping[str, Sequence[str]] = {}
        self._store, self._urls = store, urls
        self._options, self._layers, self._progress = options, layers, progress

    @contextmanager
    def staged(self, publisher: Publisher) -> Iterator[StagedBatch]:
        cluster, target, options = open_cluster(self._store), publisher.target, self._options
        files = [
            file for url in self._urls for file in remote_files(url, as_files=options.is_of_files)
        ]
        seen = publisher.seen_objects()
        unread = [file for file in files if seen.has(file.version)]
        files = [file for file in files if not seen.has(file.version)]
        bundles = shapefiles.bundled(files) if target.is_layer else [[file] for file in files]
        with ExitStack() as stack:
            rejects = Rejects(
                Path(options.rejects) if options.rejects else None, self._store.directory
            )
            stack.callback(rejects.clear)
            stack.enter_context(without_repeats())
            download = partial(node_share.download, options, target.expected, seen)
            shares = Shares(
                cluster, divided(bundles, cluster.working_nodes()), download, self._progress
            )
            stack.enter_context(closing(shares)).open(shares.all)
            plans = _planned(shares, publisher.loaded)
            contents = [content for plan in plans for content in plan.contents]
            if not options.again:
                _check_lakes(shares, plans)
            heads = [head for plan in plans for head in plan.heads]
            self.known = [*seen.contents_of(unread), *(c for plan in plans for c in plan.known)]
            self.objects = {key: held for plan in plans for key, held in plan.objects.items()}
            skipped = [Skipped(file.name, file.name) for file in unread]
            skipped += [each for plan in plans for each in plan.skipped]
            report_skipped(skipped)
            changed = changed_files(contents, heads, self.known, publisher.loaded, options)
            staged: StagedRows | None = None
            evolution, spellings = publisher.new_evolution(), set[str]()
            if contents:
                declarations = list(dict.fromkeys(d for plan in plans for d in plan.declarations))
                if target.expected.has_shapes:
                    _declare(shares, declarations)
                relay = Relay(cluster, stack.enter_context(_exchanging(cluster, target, plans)))
                evolution, spellings = _PooledRead(shares, relay.first, publisher).run(rejects)
                rows = relay.finish(Runner(cluster, TaskMetrics(), self._progress, None))
                if not target.is_layer:
                    staged = HashedRows(_in_suitable_buckets(rows, target))
                else:
                    crs = layer_crs(options, target.expected, declarations)
                    staged = self._layers.waiting(cluster, rows, crs, self._progress)
            shares.close()
            yield StagedBatch(
                staged, evolution, contents, heads, len(skipped), rejects, changed, spellings
            )


def _exchanging(
    cluster: Cluster, target: LoadTarget, plans: list[SharePlan]
) -> AbstractContextManager[WaitingBlocks]:
    if target.is_layer:
        return exchanging(cluster, (), 1, crosses_nodes=False)
    size = sum(plan.memory_bytes for plan in plans)
    buckets = target.buckets or choose_buckets(size, target.nodes)
    return exchanging(cluster, target.expected.key, buckets)


def _in_suitable_buckets(rows: WaitingBlocks, target: LoadTarget) -> BucketedRows:
    """Lower a bucket count that was guessed from the files' sizes, now that the rows are known."""
    suitable = target.buckets or choose_buckets(rows.memory_bytes, target.nodes)
    return FewerBuckets(rows, suitable) if suitable < rows.buckets else rows


def _check_lakes(shares: Shares, plans: list[SharePlan]) -> None:
    """Refuse versions of one lake in several shares, as each would bring the same new rows."""
    lakes = {file.name for share in shares.all for file in share.files if file.table}
    first: dict[bytes, tuple[int, str]] = {}
    for number, plan in enumerate(plans):
        for content in (each for each in plan.contents if each.source in lakes):
            share, name = first.setdefault(content.head_digest, (number, content.source))
            if share != number:
                raise UsageError(
                    f"{name} and {content.source} are versions of one table", "name only one"
                )


def _declare(shares: Shares, declarations: list[GeometryMetadata | None]) -> None:
    declare = partial(NodeShare.declare, declarations=declarations)
    for share in shares.all:
        share.history["declare"] = declare, None
    shares.ask("checking", declare, shares.all)


def _planned(shares: Shares, loaded: list[Content]) -> list[SharePlan]:
    """Plan each share, and again if it has a copy, or a grown copy, of another share's file."""

    def planned(chosen: list[Share], loaded: list[Content]) -> dict[Share, SharePlan]:
        found = shares.ask("checking", question := partial(NodeShare.plan, loaded=loaded), chosen)
        for share, plan in found.items():
            share.history["plan"] = question, plan
        return found

    final = planned(shares.all, loaded)
    followers = {follower for share in shares.all for follower in share.followers}
    plans = {share: plan for share, plan in final.items() if share not in followers}
    every = [content for plan in plans.values() for content in plan.contents]
    asked = [share for share, plan in plans.items() if 0 < len(plan.contents) < len(every)]
    smaller = shares.ask("checking", partial(NodeShare.smaller_copies, others=every), asked)
    earlier: dict[bytes, Content] = {}
    for share in asked:
        # Of equal files, the first share's is loaded.
        own = {content.digest: content for content in plans[share].contents}
        copies = [earlier[digest] for digest in own if digest in earlier]
        copies += [content for content in smaller[share] if content.digest not in own]
        if copies:
            final |= planned([share, *share.followers], [*loaded, *copies])
        earlier = own | earlier
    for share in plans:
        if share.followers:
            _slice(shares, share, final)
    return [final[share] for share in plans]


def _slice(shares: Shares, first: Share, plans: Mapping[Share, SharePlan]) -> None:
    """Divide a file's jobs among the nodes that have the same bytes, as it may grow meanwhile."""
    contents = plans[first].contents
    unlike = [each for each in first.followers if not contents or plans[each].contents != contents]
    shares.close(unlike)
    shares.all = [share for share in shares.all if share not in unlike]
    slices = [first, *(each for each in first.followers if each not in unlike)]
    if len(slices) == 1:
        return
    total = shares.ask("checking", NodeShare.count_jobs, [first])[first]
    ends = list(accumulate((share.weight or 0 for share in slices), initial=0.0))
    for share, (start, stop) in zip(slices, pairwise(ends), strict=True):
        own = range(round(total * start / ends[-1]), round(total * stop / ends[-1]))
        share.history["slice"] = partial(NodeShare.keep_to, jobs=JobSlice(own, total)), None
        shares.ask("checking", share.history["slice"][0], [share])


class _PooledRead:
    """Pools what the nodes have learned about the types, until none has to read again."""

    def __init__(self, shares: Shares, rows: WaitingBlocks, publisher: Publisher) -> None:
        self._shares, self._rows, self._publisher = shares, rows, publisher
        self._blocks: dict[Share, list[ShuffleBlock]] = {}
        self._evolutions: dict[Share, SchemaEvolution] = {}

    def run(self, rejects: Rejects) -> tuple[SchemaEvolution, set[str]]:
        """Read all shares, and return the table's new schema and the input's spellings."""
        shares, known = self._shares, None
        with ExitStack() as stack:
            rejected: dict[Share, Rejects] = {}
            while True:
                stale = [share for share in shares.all if not share.is_read]
                rejected |= {share: rejects.part() for share in stale}
                for share in stale:
                    stack.callback(rejected[share].clear)
                self._read(stale, rejected)
                told = shares.ask("reading", NodeShare.tell, shares.all)
                before, known = known, pooled(told.values())
                if not stale and known == before and self._are_all_read():
                    spellings = shares.ask("reading", NodeShare.finish, shares.all)
                    if self._are_all_read():
                        break
                learn = partial(NodeShare.learn, evidence=known)
                for share, must_read_again in shares.ask("reading", learn, shares.all).items():
                    share.is_read &= not must_read_again
                    share.history["learn"] = learn, None
            evolution = self._publisher.new_evolution().allowing(known.made_text)
            for share in shares.all:
                own = self._evolutions[share]
                evolution.add(own.schema, own.extents, share.files[0].name)
                rejects.append(rejected[share])
        origins = [Origin(self._blocks[share], share) for share in shares.all]
        self._rows.add(origins, self._again, is_verified=True)
        return evolution, set[str]().union(*spellings.values())

    def _are_all_read(self) -> bool:
        return all(share.is_read for share in self._shares.all)

    def _again(self, lost: list[Share]) -> list[list[ShuffleBlock]]:
        """Read again the shares whose rows were lost while they waited to be written."""
        self._shares.move(lost)
        while unread := [share for share in lost if not share.is_read]:
            self._read(unread, {})
        learn = lost[0].history["learn"][0]
        is_stale = self._shares.ask("reading", learn, lost)
        self._shares.close()
        return [[] if is_stale[share] else self._blocks[share] for share in lost]

    def _read(self, stale: list[Share], rejected: Mapping[Share, Rejects]) -> None:
        self._blocks |= {share: [] for share in stale}
        read = partial(
            NodeShare.read,
            shuffle_writer=self._rows.shuffle_writer,
            evolution=self._publisher.new_evolution(),
        )
        for share, output in self._shares.stream("reading", read, stale):
            if isinstance(output, ShuffleBlock):
                self._blocks[share].append(output)
            elif isinstance(output, RejectedRows):
                if share in rejected:
                    rejected[share].keep(*output)
            elif not isinstance(output, Lost):
                self._evolutions[share], share.is_read = output, True
