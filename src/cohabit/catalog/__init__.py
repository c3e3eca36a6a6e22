"""The SQLite database that says what a store holds."""
