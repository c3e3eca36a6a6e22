"""Runs a plan: cuts it into stages at its exchanges, and runs each stage as tasks."""
