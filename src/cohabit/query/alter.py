"""Alters a table's columns, with regard to the views and tables that are made from it."""

from functools import partial

from cohabit.catalog.records import TableRecord
from cohabit.common import names
from cohabit.common.feedback import Progress, notice, without_notices
from cohabit.errors import CohabitError
from cohabit.files.runtime.cluster import StoreState, open_cluster
from cohabit.query.derived.followers import all_copies, name_derived_tables, refresh_copies
from cohabit.query.derived.refresh import Replan
from cohabit.query.duck.databases import quoted
from cohabit.query.recipe import Recipe
from cohabit.tables.maintain.alter import alter as alter_table
from cohabit.tables.maintain.column_changes import AlterRequest
from cohabit.tables.read.snapshot import StoreSnapshot
from cohabit.tables.rewrite import RewriteReport


def alter(
    store: StoreState,
    table: str,
    request: AlterRequest,
    is_dry_run: bool,
    plan: Replan,
    progress: Progress,
) -> RewriteReport:
    """Alter a table, and then refresh its copies, so that they lose a dropped column too."""
    broken: list[str] = []
    announce = partial(_name_broken, store, plan, broken)
    report = alter_table(
        store, table, request, is_dry_run=is_dry_run, announce=announce, progress=progress
    )
    if not is_dry_run and report.replaced_files:
        copies = all_copies(store, table, without=broken)
        refresh_copies(store, copies, plan, progress, "the table is altered")
        if request.drop:
            name_derived_tables(store, table, [*copies, *broken], "the dropped columns")
    return report


def _name_broken(store: StoreState, plan: Replan, broken: list[str], altered: TableRecord) -> None:
    """Name the views and derived tables whose queries run now, and will not afterwards."""
    tables = StoreSnapshot(open_cluster(store))
    for view in tables.views:
        recipe = Recipe("sql", {"*": [f"FROM {quoted(view)}"]})
        if reason := _new_fault(plan, recipe, [], altered):
            notice(f"this breaks the view {names.show(view)}: {reason}")
    for record in (tables.get(name).record for name in tables.names):
        made = record.derivation
        if made is None or not names.find(altered.name, made.inputs):
            continue
        needed = [*(made.key or ()), *filter(None, [made.time])]
        if reason := _new_fault(plan, Recipe.of(made), needed, altered):
            broken.append(record.name)
            notice(
                f"this breaks the query of table {names.show(record.name)}, which keeps its rows"
                f" and columns, and cannot be refreshed: {reason}"
            )


def _new_fault(plan: Replan, recipe: Recipe, needed: list[str], altered: TableRecord) -> str | None:
    after = _fault(plan, recipe._replace(arguments={**recipe.arguments, "as_of": altered}), needed)
    return after if after and not _fault(plan, recipe, needed) else None


def _fault(plan: Replan, recipe: Recipe, needed: list[str]) -> str | None:
    """Plan a query, and return why it fails, or lacks one of the `needed` columns."""
    try:
        with without_notices():
            schema = plan(recipe).layout.schema
        if schema is not None:
            names.resolve_columns(needed, schema.names, "its result")
    except CohabitError as error:
        return error.message.partition("\n")[0]
    return None
