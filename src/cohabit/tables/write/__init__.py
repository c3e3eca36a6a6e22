"""Decides what a write is for, and turns staged rows into sorted runs."""
