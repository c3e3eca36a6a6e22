CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;

CREATE TABLE nodes (
    name TEXT PRIMARY KEY,
    path TEXT NOT NULL,  -- relative to the store, unless absolute
    location TEXT NOT NULL,
    speed REAL NOT NULL,
    capacity_bytes INTEGER,
    used_bytes INTEGER NOT NULL DEFAULT 0
);

-- A write in progress. Its files have the token in their names, so they can be found and
-- removed if the writer dies.
CREATE TABLE intents (token TEXT PRIMARY KEY, directory TEXT NOT NULL) WITHOUT ROWID;

-- Where a write in progress will put its files, so that a concurrent one chooses the same nodes.
CREATE TABLE reservations (
    token TEXT NOT NULL REFERENCES intents ON DELETE CASCADE,
    locator TEXT,
    node TEXT NOT NULL REFERENCES nodes,
    bytes INTEGER NOT NULL
);

CREATE TABLE commits (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    token TEXT NOT NULL UNIQUE,
    committed_at TEXT NOT NULL
);

CREATE TABLE files (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,  -- the path below each node's directory
    locator TEXT,
    bytes INTEGER NOT NULL,
    checksums BLOB NOT NULL,
    added_by INTEGER NOT NULL REFERENCES commits,
    retired_by INTEGER REFERENCES commits
);
CREATE INDEX retired_files ON files (retired_by) WHERE retired_by IS NOT NULL;

CREATE TABLE replicas (
    file INTEGER NOT NULL REFERENCES files,
    node TEXT NOT NULL REFERENCES nodes,
    PRIMARY KEY (file, node)
) WITHOUT ROWID;

-- CoHadoop's locator table, kept as sums so that placing a file does not read its siblings.
CREATE TABLE holdings (
    locator TEXT NOT NULL,
    node TEXT NOT NULL REFERENCES nodes,
    bytes INTEGER NOT NULL,
    PRIMARY KEY (locator, node)
) WITHOUT ROWID;

CREATE TRIGGER replica_added AFTER INSERT ON replicas BEGIN
    UPDATE nodes SET used_bytes = used_bytes + (SELECT bytes FROM files WHERE id = new.file)
        WHERE name = new.node;
    INSERT INTO holdings
        SELECT locator, new.node, bytes FROM files WHERE id = new.file AND locator IS NOT NULL
        ON CONFLICT (locator, node) DO UPDATE SET bytes = bytes + excluded.bytes;
END;

CREATE TABLE groups (
    name TEXT PRIMARY KEY,
    partitioning TEXT NOT NULL  -- JSON
) WITHOUT ROWID;

CREATE TABLE tables (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    folded_name TEXT NOT NULL UNIQUE,
    group_name TEXT NOT NULL REFERENCES groups,
    key_columns TEXT NOT NULL,  -- JSON
    time_column TEXT,
    colocate INTEGER NOT NULL,
    arrow_schema BLOB NOT NULL,  -- Arrow IPC
    extents TEXT NOT NULL  -- JSON: the least and greatest value of integer and time columns
);

-- The live files of tables. Each is one sorted run of one bucket.
CREATE TABLE runs (
    table_id INTEGER NOT NULL REFERENCES tables,
    bucket INTEGER NOT NULL,
    file INTEGER NOT NULL REFERENCES files,
    row_count INTEGER NOT NULL,
    memory_bytes INTEGER NOT NULL,
    first_second INTEGER,  -- of the time column, since 1970, rounded down
    last_second INTEGER,
    PRIMARY KEY (table_id, bucket, file)
) WITHOUT ROWID;

-- The input that each table has, so that loading it again adds nothing.
CREATE TABLE contents (
    table_id INTEGER NOT NULL REFERENCES tables,
    source TEXT NOT NULL,
    bytes INTEGER NOT NULL,
    digest BLOB NOT NULL,
    head_digest BLOB NOT NULL,
    packed_digest BLOB
);
CREATE INDEX contents_by_table ON contents (table_id);
