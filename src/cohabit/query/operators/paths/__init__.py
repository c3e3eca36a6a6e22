"""Paths: the sequences of values that sessions go through most often."""
