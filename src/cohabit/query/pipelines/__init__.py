"""Computes the pipeline of a fragment: filters, joins, groups and windows, in kernels."""
