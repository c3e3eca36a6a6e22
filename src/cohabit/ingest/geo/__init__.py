"""Shapes in users' files."""
