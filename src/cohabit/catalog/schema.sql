-- The tables of format 1. format_2.sql adds to them.
--
-- Every table with a column `id` is journaled: its changes are copied to the nodes, and `recover`
-- rebuilds it from them. The others hold passing state, or sums that triggers keep.

CREATE TABLE settings (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, value);

CREATE TABLE nodes (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    path TEXT NOT NULL,  -- relative to the store, unless absolute
    location TEXT NOT NULL,
    speed REAL NOT NULL,
    capacity_bytes INTEGER,
    draining INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE commits (
    id INTEGER PRIMARY KEY,
    token TEXT NOT NULL,
    committed_at TEXT NOT NULL
);

-- A reader that began at commit c sees the files with added_by <= c < retired_by.
CREATE TABLE files (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    path TEXT NOT NULL,  -- below each node's directory; absolute if it was adopted
    locator TEXT,
    data_set TEXT NOT NULL,  -- what it is balanced within: its group, or '' if it was put
    bytes INTEGER NOT NULL,
    checksums BLOB NOT NULL,
    nodes TEXT NOT NULL,  -- JSON: their names, sorted
    added_by INTEGER NOT NULL,
    retired_by INTEGER,
    moved_by INTEGER  -- the last commit that changed its nodes
);
CREATE INDEX files_by_name ON files (name) WHERE retired_by IS NULL;
CREATE INDEX files_by_locator ON files (locator) WHERE retired_by IS NULL AND locator IS NOT NULL;
CREATE INDEX files_by_nodes ON files (nodes) WHERE retired_by IS NULL;
CREATE INDEX files_by_commit ON files (added_by);
CREATE INDEX adopted_files ON files (path) WHERE retired_by IS NULL AND path < '0';
CREATE INDEX retired_files ON files (retired_by) WHERE retired_by IS NOT NULL;

CREATE TABLE groups (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    partitioning TEXT NOT NULL,  -- JSON
    region TEXT  -- keeps one replica of each file
);

CREATE TABLE tables (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    folded_name TEXT NOT NULL UNIQUE,
    group_name TEXT NOT NULL REFERENCES groups (name),
    key_columns TEXT NOT NULL,  -- JSON
    time_column TEXT,
    colocate INTEGER NOT NULL,
    arrow_schema BLOB NOT NULL,  -- Arrow IPC
    extents TEXT NOT NULL,  -- JSON: the order of magnitude of integer and time columns
    batches INTEGER NOT NULL,  -- the loads that have added rows
    shape_options TEXT NOT NULL,  -- JSON: where a layer found its shapes, and later settings
    adopted_from TEXT
);

-- The files of tables. Each is one sorted run of one bucket.
CREATE TABLE runs (
    id INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE,
    table_id INTEGER NOT NULL,
    bucket INTEGER NOT NULL,
    row_count INTEGER NOT NULL,
    memory_bytes INTEGER NOT NULL,
    first_second INTEGER,  -- of the time column, since 1970, rounded down
    last_second INTEGER,
    schema_digest INTEGER NOT NULL,  -- equal for runs with the same columns and types
    position INTEGER NOT NULL,  -- orders a bucket's runs as they were loaded; merges give fractions
    is_copy INTEGER NOT NULL,  -- it has shapes that belong to other cells, and reach into this one
    bounds TEXT,  -- JSON: the box around its shapes
    to_sort_by TEXT  -- JSON: for an adopted file, which may be in any order
);
CREATE INDEX runs_by_bucket ON runs (table_id, bucket);

-- The input that each table has, so that loading it again adds nothing.
CREATE TABLE contents (
    id INTEGER PRIMARY KEY,
    table_id INTEGER NOT NULL REFERENCES tables,
    source TEXT NOT NULL,
    bytes INTEGER NOT NULL,
    digest BLOB NOT NULL,
    head_digest BLOB NOT NULL,
    packed_digest BLOB
);
CREATE INDEX contents_by_table ON contents (table_id);

-- The plans by which files were put, and those files' attributes.
CREATE TABLE plans (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    spec TEXT NOT NULL,  -- JSON: the id column and the subspaces
    arrow_schema BLOB NOT NULL
);

CREATE TABLE attributes (
    id INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE,
    plan TEXT NOT NULL,
    file_group INTEGER NOT NULL,
    cells TEXT NOT NULL  -- JSON
);
CREATE INDEX attributes_by_plan ON attributes (plan);

-- A write in progress. Its files have the token in their names, so they can be found and
-- removed if the writer dies.
CREATE TABLE intents (token TEXT PRIMARY KEY, directory TEXT NOT NULL) WITHOUT ROWID;

-- Where a write in progress will put its files, so that a concurrent one chooses the same nodes.
CREATE TABLE reservations (
    token TEXT NOT NULL REFERENCES intents ON DELETE CASCADE,
    locator TEXT,
    data_set TEXT NOT NULL,
    nodes TEXT NOT NULL,
    bytes INTEGER NOT NULL
);

-- The journal: the rows changed in this transaction, the number of the last entry (which format 2
-- moves to `lineage`), and the entries that are not on the nodes yet.
CREATE TABLE changes (owner TEXT, changed INTEGER, PRIMARY KEY (owner, changed)) WITHOUT ROWID;
CREATE TABLE journal (epoch INTEGER NOT NULL, sequence INTEGER NOT NULL);
INSERT INTO journal VALUES (1, 0);
CREATE TABLE outbox (sequence INTEGER PRIMARY KEY, entry BLOB NOT NULL);

-- Earlier releases keep here what `last_shown` in files.py keeps in a table of its own.
CREATE TABLE shown (through INTEGER NOT NULL);
INSERT INTO shown VALUES (0);

-- Sums by node, so that placing a file reads no other file's row. Those of kind 'locator' are
-- CoHadoop's locator table. Retired files count only towards the kind 'used'.
CREATE TABLE sums (
    kind TEXT,
    name TEXT,
    node TEXT,
    files INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    PRIMARY KEY (kind, name, node)
) WITHOUT ROWID;

CREATE VIEW counting (sign, locator, data_set, bytes, nodes, retired_by) AS
    SELECT NULL, NULL, NULL, NULL, NULL, NULL;

CREATE TRIGGER count_file INSTEAD OF INSERT ON counting BEGIN
    INSERT INTO sums
        SELECT kind, name, value, new.sign, new.sign * new.bytes
        FROM json_each(new.nodes), (
            SELECT 'used' AS kind, '' AS name
            UNION ALL SELECT 'data set', new.data_set WHERE new.retired_by IS NULL
            UNION ALL SELECT 'locator', new.locator WHERE new.retired_by IS NULL
        )
        WHERE name IS NOT NULL
        ON CONFLICT (kind, name, node)
        DO UPDATE SET files = files + excluded.files, bytes = bytes + excluded.bytes;
END;

CREATE TRIGGER nothing_left AFTER UPDATE ON sums WHEN new.files = 0 BEGIN
    DELETE FROM sums WHERE (kind, name, node) = (new.kind, new.name, new.node);
END;

CREATE TRIGGER file_added AFTER INSERT ON files BEGIN
    INSERT INTO counting VALUES (1, new.locator, new.data_set, new.bytes, new.nodes, new.retired_by);
END;

CREATE TRIGGER file_changed AFTER UPDATE ON files BEGIN
    INSERT INTO counting VALUES
        (-1, old.locator, old.data_set, old.bytes, old.nodes, old.retired_by),
        (1, new.locator, new.data_set, new.bytes, new.nodes, new.retired_by);
END;

CREATE TRIGGER file_deleted AFTER DELETE ON files BEGIN
    INSERT INTO counting VALUES (-1, old.locator, old.data_set, old.bytes, old.nodes, old.retired_by);
END;
