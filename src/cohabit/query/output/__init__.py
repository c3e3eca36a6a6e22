"""Writes results as Parquet, CSV and JSON Lines."""
