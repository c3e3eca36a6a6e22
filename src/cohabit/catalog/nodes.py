"""The store's settings and nodes, in the catalog."""

from dataclasses import asdict, fields

from cohabit.catalog import changes, formats
from cohabit.catalog.connections import remembered
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import StoreConfig
from cohabit.placement.rules import Rules
from cohabit.placement.topology import Node


@remembered
def read_config(db: Transaction) -> StoreConfig:
    # A store may remember a million objects, which sort between these two names.
    query = "SELECT name, value FROM settings WHERE name"
    settings = dict(db.execute(f"{query} < 'object ' UNION ALL {query} > 'object!'"))
    rows = db.execute(
        "SELECT path, draining, name, location, speed, capacity_bytes FROM nodes ORDER BY id"
    ).fetchall()
    return StoreConfig(
        store_id=settings["store_id"],
        rules=Rules(*(settings[each.name] for each in fields(Rules))),
        engine=settings["engine"],
        nodes=tuple(Node(*row[2:]) for row in rows),
        paths={name: path for path, _, name, *_ in rows},
        draining=frozenset(name for _, draining, name, *_ in rows if draining),
        ray_address=settings.get("ray_address"),
        regions=dict(db.execute("SELECT name, region FROM groups WHERE region IS NOT NULL")),
        storage=settings.get("storage"),
        discovers_nodes=bool(settings.get("discovers_nodes")),
    )


def save_config(db: Transaction, config: StoreConfig) -> None:
    settings = {
        "store_id": config.store_id,
        "engine": config.engine,
        "ray_address": config.ray_address,
        "storage": config.storage,
        "discovers_nodes": config.discovers_nodes,
        **asdict(config.rules),
    }
    for name, value in settings.items():
        set_setting(db, name, value)
    for node in config.nodes:
        save_node(db, node, config.paths[node.name])


def setting(db: Transaction, name: str) -> int | str | None:
    row = db.execute("SELECT value FROM settings WHERE name = ?", [name]).fetchone()
    return row[0] if row else None


def unproven(db: Transaction) -> str | None:
    """Return why the catalog may lack changes that the journal does not show, or None."""
    is_old = changes.format_of(db) < formats.FORMAT_VERSION
    reason = formats.FORMAT_1 if is_old else setting(db, formats.UNPROVEN)
    return None if reason is None else str(reason)


def set_setting(db: Transaction, name: str, value: object) -> None:
    db.execute(
        "INSERT INTO settings VALUES (NULL, ?1, ?2) ON CONFLICT (name) DO UPDATE SET value = ?2",
        [name, value],
    )


def save_node(db: Transaction, node: Node, path: str) -> None:
    db.execute(
        "INSERT INTO nodes VALUES (NULL, ?1, ?2, ?3, ?4, ?5, 0) ON CONFLICT (name)"
        " DO UPDATE SET path = ?2, location = ?3, speed = ?4, capacity_bytes = ?5",
        [node.name, path, node.location, node.speed, node.capacity_bytes],
    )


def set_draining(db: Transaction, node: str, draining: bool) -> None:
    db.execute("UPDATE nodes SET draining = ? WHERE name = ?", [draining, node])


def removed_paths(db: Transaction) -> list[str]:
    return [
        path for (path,) in db.execute("SELECT value FROM settings WHERE name GLOB 'removed *'")
    ]


def remove_node(db: Transaction, node: str) -> None:
    """Delete a node, but remember its path so that a DataNode is not discovered again."""
    (path,) = db.execute("SELECT path FROM nodes WHERE name = ?", [node]).fetchone()
    set_setting(db, f"removed {node}", path)
    db.execute("DELETE FROM nodes WHERE name = ?", [node])
    db.execute("DELETE FROM heads WHERE node = ?", [node])
