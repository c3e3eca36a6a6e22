"""When a join stays within buckets: its condition equates the whole keys of both sides."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from cohabit.common import names
from cohabit.common.units import counted
from cohabit.query.duck.text import fold
from cohabit.query.sql.analyze.scope import Column, CopartitionedSet, KeyPart, Relation, Scope
from cohabit.query.sql.trees import syntax
from cohabit.query.sql.trees.syntax import Node

Link = tuple[KeyPart | None, KeyPart | None]
"""Two columns that are equal in every row that is kept."""

EQUALITIES = ("COMPARE_EQUAL", "COMPARE_NOT_DISTINCT_FROM")
_KINDS = ("INNER", "LEFT", "RIGHT", "FULL", "SEMI", "ANTI")


def links(conditions: Iterable[Node], scope: Scope) -> Iterator[Link]:
    for condition in conditions:
        if condition["type"] in EQUALITIES:
            left, right = scope.key_part(condition["left"]), scope.key_part(condition["right"])
            is_strong = left and right and left.is_strong and right.is_strong
            if is_strong or condition["type"] == "COMPARE_EQUAL":
                yield left, right


def tied(found: Iterable[Link]) -> Iterator[tuple[CopartitionedSet, CopartitionedSet]]:
    """Yield the pairs of co-partitioned sets whose keys are equal in all their parts."""
    parts = defaultdict(set)
    for left, right in found:
        if left and right and left.part == right.part:
            ours, theirs = left.copartition.root, right.copartition.root
            if ours is not theirs and ours.partitioning == theirs.partitioning:
                parts[ours, theirs].add(left.part)
                parts[theirs, ours].add(left.part)
    return (pair for pair, of in parts.items() if len(of) == len(pair[0].partitioning.key_kinds))


def merged(
    copartitions: Sequence[CopartitionedSet], found: Sequence[Link]
) -> list[CopartitionedSet]:
    """Merge the co-partitioned sets that these equalities tie, and return those that remain."""
    while pair := next(tied(found), None):
        pair[0].restrict(pair[1].selection)
        _merge(*pair)
    return [copartition for copartition in copartitions if copartition.merged_into is None]


def apart(copartitions: Sequence[CopartitionedSet]) -> str:
    both = " and ".join(names.show(copartition.name) for copartition in copartitions[:2])
    ours, theirs = (copartition.partitioning for copartition in copartitions[:2])
    if {*ours.key_kinds} ^ {*theirs.key_kinds} == {"uuid", "text"}:
        return f"one of {both} has UUID keys, and the other text that may spell them differently"
    if ours.key_kinds != theirs.key_kinds:
        return f"{both} have different kinds of key"
    if ours != theirs:
        counts = f"{ours.buckets:,} and {counted(theirs.buckets, 'bucket')}"
        return f"{both} have {counts}, and may not be matched on their keys"
    return f"{both} are not matched on their whole keys, as they are stored"


def join(
    node: Node,
    left: Relation,
    right: Relation,
    outer: Scope | None,
    inspect: Callable[[Scope, Sequence[Column]], str | None],
) -> Relation:
    """Work out the relation that a join gives, and whether it stays within buckets.

    `inspect` checks the join's condition, which may filter the given columns, and returns any
    refusal.
    """
    kind, how = node["join_type"], node["ref_type"]
    is_open = left.is_open or right.is_open
    shared = _shared(node, left, right)
    if kind not in _KINDS or how not in ("REGULAR", "CROSS", "NATURAL", "ASOF") or shared is None:
        columns = [column.unknown() for column in (*left.columns, *right.columns)]
        refusal = inspect(Scope(Relation(columns, is_open=True), outer), [])
        own = (
            "a join of this kind needs all rows"
            if left.copartitions or right.copartitions
            else refusal
        )
        return Relation([], [], left.refusal or right.refusal or own, is_open=True)
    if how == "ASOF":
        # Which row is the nearest depends on all the others, so none may be left out for its time.
        # A computed key knows its columns by identity, so the others are not copied.
        columns = [replace(c, stored=None) if c.stored else c for c in right.columns]
        right = replace(right, columns=columns)
        shared = _shared(node, left, right) or []
    computed = [*left.computed, *right.computed]
    both = Relation([*left.columns, *right.columns], is_open=is_open, computed=computed)
    scope = Scope(both, outer)
    found = [(a.key_part, b.key_part) for a, b in shared[: len(shared) - (how == "ASOF")]]
    found += links(syntax.conjuncts(node["condition"]), scope)
    filtered = {"INNER": scope.relation.columns, "RIGHT": left.columns, "FULL": []}
    refusal = inspect(scope, [] if how == "ASOF" else filtered.get(kind, right.columns))
    own = None
    if kind == "INNER" and how != "ASOF":
        copartitions = merged([*left.copartitions, *right.copartitions], found)
    else:
        copartitions, own = _outer_homes(kind, how, left, right, found)
    columns = _columns(kind, left, right, shared)
    if own and how == "ASOF":
        columns = [column.unknown() for column in columns]
    refusal = left.refusal or right.refusal or refusal or own
    # An expression of the nulls that a join puts in is no key.
    computed = [*left.computed] if kind not in ("RIGHT", "FULL") else []
    computed += right.computed if kind in ("INNER", "RIGHT") else []
    return Relation(
        columns, copartitions, refusal, is_open, left.is_open or right.has_gaps, computed
    )


def _outer_homes(
    kind: str, how: str, left: Relation, right: Relation, found: Sequence[Link]
) -> tuple[list[CopartitionedSet], str | None]:
    copartitions, name = (
        [*left.copartitions, *right.copartitions],
        "ASOF" if how == "ASOF" else kind,
    )
    if not copartitions or (not right.copartitions and kind not in ("RIGHT", "FULL")):
        return copartitions, None
    if not left.copartitions and kind == "RIGHT" and how != "ASOF":
        return copartitions, None
    if not left.copartitions or not right.copartitions:
        return (
            copartitions,
            f"its {name} join needs all buckets for each row of the unbucketed side",
        )
    if (
        len(copartitions) > 2
        or left.refusal
        or right.refusal
        or (copartitions[0], copartitions[1]) not in tied(found)
    ):
        crowded = next(
            (side.copartitions for side in (left, right) if len(side.copartitions) > 1),
            copartitions,
        )
        return copartitions, apart(crowded)
    kept, other = copartitions[::-1] if kind == "RIGHT" else copartitions
    if kind == "FULL":
        kept.selection |= other.selection
        kept.uses += other.uses
        other.merged_into = kept
    else:
        _merge(kept, other)
    return [kept], None


def _merge(kept: CopartitionedSet, other: CopartitionedSet) -> None:
    kept.serve(other)
    other.merged_into = kept


def _shared(node: Node, left: Relation, right: Relation) -> list[tuple[Column, Column]] | None:
    """Return the pairs of columns that USING or NATURAL matches, or None if they are unknown."""
    wanted = list(map(fold, node["using_columns"]))
    if node["ref_type"] == "NATURAL":
        ours, theirs = ([c.name for c in r.columns if not c.needs_table] for r in (left, right))
        if left.is_open or right.is_open or None in ours or None in theirs:
            return None
        wanted = [str(name) for name in ours if name in theirs]
    pairs = []
    for name in wanted:
        a, b = (Scope(side).own(syntax.column(name)) for side in (left, right))
        if a is None or b is None:
            return None
        pairs.append((a, b))
    return pairs


def _columns(
    kind: str, left: Relation, right: Relation, shared: Sequence[tuple[Column, Column]]
) -> list[Column]:
    if kind in ("SEMI", "ANTI"):
        return left.columns
    partners, columns = dict(shared), []
    for side, is_weak in (left, kind in ("RIGHT", "FULL")), (right, kind in ("LEFT", "FULL")):
        for given in side.columns:
            column = given.weakened() if is_weak else given
            if given in partners and kind in ("RIGHT", "FULL"):
                columns.append(_either(kind, given, partners[given]))
                column = replace(column, needs_table=True)
            elif given in partners.values():
                column = replace(column, needs_table=True)
            columns.append(column)
    return columns


def _either(kind: str, left: Column, right: Column) -> Column:
    """Return the one column that USING makes of two in a RIGHT or FULL join."""
    ours, theirs = left.key_part, right.key_part
    if not (
        ours
        and theirs
        and (ours.copartition.root, ours.part) == (theirs.copartition.root, theirs.part)
    ):
        return Column(left.name)
    is_strong = theirs.is_strong and (ours.is_strong or kind == "RIGHT")
    return Column(left.name, replace(ours, is_strong=is_strong))
