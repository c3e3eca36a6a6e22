"""Helpers that every layer may use: names, units, Arrow types, compiled kernels."""
