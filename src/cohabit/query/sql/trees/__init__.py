"""Reads and rewrites syntax trees by themselves, with no knowledge of a store's tables."""
