"""Queries, each written as one task a bucket."""
