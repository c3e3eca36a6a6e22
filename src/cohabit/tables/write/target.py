"""What a load is to write to: the table as it is, and what the user asks for it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import xxhash

from cohabit.catalog import stored_sql
from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.nodes import read_config
from cohabit.catalog.records import Group, TableRecord
from cohabit.common import names
from cohabit.common.names import Names
from cohabit.common.units import counted
from cohabit.errors import UsageError
from cohabit.ingest.options import TableConstraints
from cohabit.ingest.values.joined_times import joined_name
from cohabit.storage.interface import TABLES
from cohabit.tables.layout.bucket_count import check_buckets
from cohabit.tables.layout.schema_evolution import EXACT_IN_FLOAT
from cohabit.tables.read.snapshot import check_writable, schema_of
from cohabit.tables.write.request import LoadRequest, check_space_fits, is_for_layer

_LONGEST_NAME = 255


@dataclass(frozen=True)
class LoadTarget:
    """The table that a load writes to, once its arguments are checked against the catalog."""

    name: str
    expected: TableConstraints
    group: Group | None
    """None if the load starts a group."""
    buckets: int | None
    colocate: bool
    appends_to: TableRecord | None
    everywhere: bool = False
    region: str | None = None
    replaces: Group | None = None
    """The group that the table leaves, whose settings a new one starts from."""
    nodes: int = 1
    """How many the store has, which a new group's bucket count depends on."""
    unique: tuple[str, ...] = ()
    """The unique columns that the table is to have, as the user or the table spells them."""

    @property
    def is_layer(self) -> bool:
        return self.expected.is_layer


def directory_of(table: str) -> str:
    """Return a table's directory. Only letters, digits and a hash of its name reach the disk."""
    folded = names.fold(table)
    slug = re.sub(r"[^a-z0-9_]+", "-", folded).strip("-_")[:40]
    digest = xxhash.xxh3_64_hexdigest(folded.encode())
    return f"{TABLES}/{slug if slug == folded else f'{slug}-{digest}'.lstrip('-')}"


def resolve(db: Transaction | None, request: LoadRequest) -> LoadTarget:
    """Check a request against the catalog, and return its target. With no store, `db` is None."""
    _check_name(request.table)
    table = catalog.find_table(db, request.table) if db else None
    request = _with_one_time(table, request)
    # A query's result has just the columns that it names.
    if table is not None and not request.must_be_new and any(table.alterations):
        request = _with_present_names(table, request)
    target = _target(db, table, request)
    if table is not None:
        alterations = target.expected.alterations if request.must_be_new else table.alterations
        expected = replace(target.expected, alterations=alterations, spellings=table.spellings)
        target = replace(target, expected=expected)
    before = target.group or target.replaces
    region = before.region if before else None
    region = region if request.region is None else _region(db, request.region)
    nodes = len(read_config(db).nodes) if db else 1
    return replace(target, region=region, nodes=nodes, unique=_unique(table, request, target))


def _unique(table: TableRecord | None, request: LoadRequest, target: LoadTarget) -> tuple[str, ...]:
    name, had = names.show(target.name), table.unique if table else ()
    unique = had
    if not isinstance(request.unique, Iterable | None):
        raise UsageError("unique takes the names of columns", 'as in unique="event_id"')
    if request.unique is not None:
        known = schema_of(table).names if table else []
        unique = tuple(names.split(request.unique, known)) if request.unique else ()
    if not all(map(names.is_plain, unique)):
        raise UsageError("--unique has a blank column", "give names, such as --unique event_id")
    if unique and target.is_layer:
        raise UsageError(
            "a spatial layer is divided by its shapes, and cannot have --unique columns",
            "--unique '' ends those that the table has" if had else None,
        )
    if unique and request.derivation is not None:
        raise UsageError(
            f"table {name} has unique columns, so it cannot stand for a query of other tables",
            "drop it first, or choose another name",
        )
    if table is not None and had and request.unique is None:
        _check_keeps_apart(table, target.expected.key)
    if set(map(names.fold, unique)) == set(map(names.fold, had)):
        return had
    if had and unique and target.appends_to is not None:
        raise UsageError(
            f"table {name} has --unique {names.listing(had)}",
            "leave the option out to append; a load with --unique '' ends it",
        )
    return unique


def _check_keeps_apart(table: TableRecord, key: tuple[str, ...]) -> None:
    """Refuse a new key under which rows that were distinct would count as duplicates."""
    if not set(map(names.fold, table.key)) <= set(map(names.fold, (*key, *table.unique))):
        raise UsageError(
            f"table {names.show(table.name)} has --unique {names.listing(table.unique)} for each"
            f" {names.listing(table.key)}, so another key could make duplicates of distinct rows",
            "give the load --unique again; before a query, end it with a load with --unique ''",
        )


def _with_present_names(table: TableRecord, request: LoadRequest) -> LoadRequest:
    """Let `--key`, `--time` and `--unique` name columns as they were before an `alter`."""
    known = [*schema_of(table).names, *table.alterations.names]

    def present(name: str) -> str:
        return table.alterations.present_name(name) or name

    def all_present(given: Names | None) -> Names | None:
        is_listed = given and isinstance(given, Iterable)
        return list(map(present, names.split(given, known))) if given and is_listed else given

    return replace(
        request,
        key=all_present(request.key),
        time=request.time and present(request.time),
        unique=all_present(request.unique),
        key_kinds={names.fold(present(name)): kind for name, kind in request.key_kinds.items()},
    )


def _with_one_time(existing: TableRecord | None, request: LoadRequest) -> LoadRequest:
    if request.time is None or "," not in request.time or request.must_be_new:
        return request
    if existing and names.find(request.time, [existing.time or ""]):
        return request
    return replace(request, time=joined_name(request.time))


def _region(db: Transaction | None, given: str) -> str:
    known = sorted({node.region[1:] for node in read_config(db).nodes} - {""}) if db else []
    if not known:
        raise UsageError(
            "the store's nodes are in no regions", "a region's nodes have locations like /eu/r1/h1"
        )
    return f"/{names.resolve(given.strip('/'), known, 'region', 'the store')}"


def _target(
    db: Transaction | None, existing: TableRecord | None, request: LoadRequest
) -> LoadTarget:
    check_buckets(request.buckets)
    _check_options(request)
    if existing is None and db and stored_sql.find(db, "view", request.table):
        raise stored_sql.is_view(request.table)
    partner = _partner(db, request.colocate_with)
    if existing is not None and request.must_be_new and not (request.replace or request.refreshes):
        raise UsageError(
            f"there is a table {names.show(existing.name)} already", "--replace replaces it"
        )
    is_appending = existing is not None and not request.replace
    if is_for_layer(request, partner or existing, is_appending or partner is not None):
        if not is_appending or existing is None:
            return _new_layer(db, existing, partner, request)
        check_space_fits(existing, request)
    if existing is not None and is_appending:
        return _appending(existing, partner, request)
    model = existing if existing and existing.key else partner
    key = tuple(names.split(request.key)) if request.key is not None else model.key if model else ()
    everywhere = _goes_everywhere(existing, request)
    if key or request.upsert or not (everywhere or request.is_dry_run):
        _check_key(key, request, catalog.table_names(db) if db else [])
    time = (existing.time if existing else None) if request.time is None else request.time or None
    if time is not None and names.find(time, key):
        raise UsageError(f"{names.show(time)} cannot be both a key and the time")
    name = existing.name if existing else request.table.strip()
    if everywhere:
        return LoadTarget(name, TableConstraints(key, time), None, 1, True, None, everywhere=True)
    group = partner.group if partner else None
    if partner is not None:
        _check_fits(partner, key, request.buckets)
    elif db and existing and _stays_in_group(db, existing, key, request):
        group = existing.group
    inherited = existing.colocate if existing else partner.colocate if partner else True
    before = existing.group.buckets if existing and not existing.group.everywhere else None
    return LoadTarget(
        name,
        TableConstraints(key, time, group.key_kinds if group else None),
        group,
        group.buckets if group else request.buckets or before,
        inherited if request.colocate is None else request.colocate,
        None,
        replaces=existing.group if existing else None,
    )


def _new_layer(
    db: Transaction | None,
    existing: TableRecord | None,
    partner: TableRecord | None,
    request: LoadRequest,
) -> LoadTarget:
    has_company = db and existing and len(catalog.group_members(db, existing.group)) > 1
    model = partner or (existing if has_company and existing and existing.group.space else None)
    if model is not None:
        check_space_fits(model, request)
    time = (existing.time if existing else None) if request.time is None else request.time or None
    inherited = existing or partner
    expected = TableConstraints(
        (),
        time,
        (),
        shape_options=existing.shape_options if existing else {},
        is_layer=True,
        group_crs=_crs_of(model.group) if model else (),
    )
    return LoadTarget(
        existing.name if existing else request.table.strip(),
        expected,
        model.group if model else None,
        model.group.buckets if model else request.buckets,
        (not inherited or inherited.colocate) if request.colocate is None else request.colocate,
        None,
        replaces=existing.group if existing else None,
    )


def new_group(db: Transaction, wanted: Group, table: str | None = None) -> Group:
    """Name a group: with a name that is free, or that of an equal group with only `table` in it."""
    group, number = wanted, 1
    while (taken := catalog.find_group(db, group.name)) and (
        taken != group or catalog.group_members(db, taken) != [table]
    ):
        number += 1
        group = replace(wanted, name=f"{wanted.name}~{number}")
    return group


def _goes_everywhere(existing: TableRecord | None, request: LoadRequest) -> bool:
    if request.everywhere is not None:
        return request.everywhere
    was = existing is not None and existing.group.everywhere
    return was and not _asks_for_buckets(request)


def _asks_for_buckets(request: LoadRequest) -> bool:
    return bool(request.colocate_with or request.buckets or request.colocate is False)


def _check_options(request: LoadRequest) -> None:
    if request.everywhere and _asks_for_buckets(request):
        raise UsageError(
            "a table that is --everywhere is beside all others, and has no buckets",
            "leave out --with, --buckets and --no-colocate",
        )
    if request.upsert and request.replace:
        raise UsageError("--upsert replaces some rows, and --replace all", "give one of them")
    if request.replace_where and (request.upsert or request.replace):
        other = "--upsert" if request.upsert else "--replace"
        raise UsageError(
            f"--replace-where and {other} each say which rows to replace", "give one of them"
        )


def _appending(table: TableRecord, partner: TableRecord | None, request: LoadRequest) -> LoadTarget:
    def refuse(fact: str) -> UsageError:
        return UsageError(
            f"table {names.show(table.name)} {fact}",
            "leave the option out to append, or load all of the table again with --replace",
        )

    check_writable(table)
    schema = schema_of(table)
    given_key = table.key if request.key is None else names.split(request.key, schema.names)
    if list(map(names.fold, given_key)) != list(map(names.fold, table.key)):
        raise refuse(f"has the key {names.listing(table.key)}" if table.key else "has no key")
    if request.upsert and not table.key:
        raise refuse("has no key to --upsert by")
    if request.everywhere not in (None, table.group.everywhere):
        raise refuse("is everywhere" if table.group.everywhere else "is in buckets")
    if request.time is not None and names.fold(request.time) != names.fold(table.time or ""):
        raise refuse(
            f"has the time {names.show(table.time)}" if table.time else "has no time column"
        )
    if request.buckets not in (None, table.group.buckets):
        raise UsageError(
            f"table {names.show(table.name)} has {counted(table.group.buckets, 'bucket')}",
            "leave the option out to append; `cohabit rebucket` changes their number",
        )
    if partner is not None and partner.group != table.group:
        raise refuse(f"is not colocated with {names.show(partner.name)}")
    if request.colocate not in (None, table.colocate):
        raise refuse("is colocated" if table.colocate else "was loaded with --no-colocate")
    group = table.group
    return LoadTarget(
        name=table.name,
        expected=constraints_of(table),
        group=group,
        buckets=group.buckets,
        colocate=table.colocate,
        appends_to=table,
        everywhere=group.everywhere,
    )


def constraints_of(table: TableRecord) -> TableConstraints:
    large = (n for n, bounds in table.extents.items() if max(map(abs, bounds)) > EXACT_IN_FLOAT)
    return TableConstraints(
        key=table.key,
        time=table.time,
        key_kinds=table.group.key_kinds,
        schema=schema_of(table),
        shape_options=table.shape_options,
        large_integers=frozenset(large),
        is_layer=table.group.space is not None,
        group_crs=_crs_of(table.group),
        alterations=table.alterations,
    )


def _crs_of(group: Group) -> tuple[str | None, ...]:
    return (group.space.crs,) if group.space else ()


def _partner(db: Transaction | None, name: str | None) -> TableRecord | None:
    if name is not None and db is None:
        raise UsageError(
            f"there is no table {names.show(name)}, nor a store", "load that table first"
        )
    return catalog.get_table(db, name) if db and name is not None else None


def _stays_in_group(
    db: Transaction, table: TableRecord, key: tuple[str, ...], request: LoadRequest
) -> bool:
    """Tell whether a table that is replaced keeps its group: it has partners, and fits them."""
    group = table.group
    # A table that has its group to itself takes the key types of its new data.
    has_company = len(catalog.group_members(db, group)) > 1
    kinds = [
        request.key_kinds.get(names.fold(name), kind)
        for name, kind in zip(key, group.key_kinds, strict=False)
    ]
    is_same = len(key) == len(group.key_kinds) and tuple(kinds) == group.key_kinds
    return has_company and is_same and request.buckets in (None, group.buckets)


def _check_fits(partner: TableRecord, key: tuple[str, ...], buckets: int | None) -> None:
    name = names.show(partner.name)
    if partner.group.everywhere:
        raise UsageError(f"{name} is everywhere, and so beside every table", "give --key instead")
    if len(key) != len(partner.key):
        raise UsageError(
            f"to go beside {name}, the key needs {counted(len(partner.key), 'column')}"
        )
    if buckets not in (None, partner.group.buckets):
        raise UsageError(
            f"{name} has {counted(partner.group.buckets, 'bucket')}, as do the tables beside it",
            "leave out --buckets",
        )


def _check_key(key: tuple[str, ...], request: LoadRequest, tables: list[str]) -> None:
    if not key:
        hint = "name the column to partition by with --key, or a table to go beside with --with"
        close = names.near_miss(request.table, tables)
        raise UsageError(
            f"the new table {names.show(request.table)} needs a key",
            f"{close} Otherwise {hint}" if close else hint,
        )
    if len({names.fold(name) for name in key} - {""}) < len(key):
        raise UsageError(f"the key {names.listing(key)} has a blank or repeated column")


def _check_name(table: object) -> None:
    if not names.is_plain(table) or len(str(table).strip()) > _LONGEST_NAME:
        raise UsageError(
            f"{names.show(table)} cannot name a table",
            f"use 1 to {_LONGEST_NAME} characters, and no control characters",
        )
