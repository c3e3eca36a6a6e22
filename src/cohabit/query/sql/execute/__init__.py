"""Runs a planned query's fragments in tasks, and the rest on the coordinator."""
