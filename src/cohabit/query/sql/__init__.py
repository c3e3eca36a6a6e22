"""SQL over the store: what can run bucket by bucket does, and one DuckDB does the rest."""
