"""Funnels: how far each key gets through some steps, within a time."""
