"""Atomic writes, and the journal that makes them outlive the catalog."""
