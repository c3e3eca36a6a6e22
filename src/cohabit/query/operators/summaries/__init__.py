"""Aggregates a table in kernels, so that DuckDB gets far fewer rows of it."""
