-- What format 2 adds to schema.sql. It only adds tables, so a catalog of format 1 is read through
-- temporary ones, and a journal of format 1 is replayed as it is. No comment may hold a semicolon.

-- Every journal position that this catalog has passed through. The last is where it stands.
-- Positions of format 1 have no digest, and the last of them stands for all before it.
CREATE TABLE lineage (sequence INTEGER PRIMARY KEY, epoch INTEGER NOT NULL, digest TEXT NOT NULL);
INSERT INTO lineage SELECT sequence, epoch, '' FROM journal;

-- The last position that each node's head was given. A node with an earlier one is an old copy,
-- and stays marked until a repair.
CREATE TABLE heads (
    node TEXT PRIMARY KEY,
    sequence INTEGER NOT NULL,
    is_outdated INTEGER NOT NULL
) WITHOUT ROWID;

-- Positions and commits of other branches that have been brought back or given up.
CREATE TABLE settled (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);

-- Each change to a table's rows or buckets. A merge of runs is none.
CREATE TABLE versions (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    folded_name TEXT NOT NULL,
    table_id INTEGER NOT NULL,  -- the same for all tables that ever had this name
    number INTEGER NOT NULL,  -- the commit
    action TEXT NOT NULL,
    group_name TEXT,  -- NULL if the table is gone
    row_count INTEGER NOT NULL,
    added_rows INTEGER NOT NULL,
    removed_rows INTEGER NOT NULL,
    base INTEGER,  -- the number of the version whose loaded input this one has too
    contents TEXT NOT NULL,  -- JSON: the input that it loaded
    read_options TEXT,  -- JSON: how that was read
    holes TEXT NOT NULL,  -- JSON: the lost runs that were given up
    retypes INTEGER NOT NULL,  -- earlier input would now be read as other values
    UNIQUE (folded_name, number)
);

-- The row of `tables` and of `groups` that a version had, for as long as it can be restored.
CREATE TABLE definitions (
    id INTEGER PRIMARY KEY REFERENCES versions,
    name TEXT NOT NULL,
    group_name TEXT NOT NULL,
    key_columns TEXT NOT NULL,
    time_column TEXT,
    colocate INTEGER NOT NULL,
    arrow_schema BLOB NOT NULL,
    extents TEXT NOT NULL,
    batches INTEGER NOT NULL,
    shape_options TEXT NOT NULL,
    adopted_from TEXT,
    table_id INTEGER NOT NULL,
    partitioning TEXT NOT NULL,
    region TEXT
);

-- An undo makes a retired file live again. These are the commits between which it was live before.
CREATE TABLE earlier_lives (
    id INTEGER PRIMARY KEY,
    file_id INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    added_by INTEGER NOT NULL,
    retired_by INTEGER NOT NULL
);
CREATE INDEX earlier_lives_by_file ON earlier_lives (file_id);

-- The first and last load that a run has rows of. With no row here, both are its `added_by`.
CREATE TABLE origins (
    id INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE,
    first_load INTEGER NOT NULL,
    last_load INTEGER NOT NULL
);
