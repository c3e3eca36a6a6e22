"""Keeps replicas whole, safe, colocated and balanced, and the catalog recoverable."""
