"""Finds the part of a local query that kernels can compute, and plans it as a pipeline."""
