"""The rules of a table's files: which bucket a row is in, its order, and its column types."""
