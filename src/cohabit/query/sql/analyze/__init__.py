"""Binds a query, and proves which parts of it stay within buckets."""
