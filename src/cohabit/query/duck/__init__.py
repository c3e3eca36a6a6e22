"""DuckDB as a parser, a binder and a task's engine."""
