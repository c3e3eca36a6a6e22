"""Turns users' files and frames into typed Arrow tables."""
