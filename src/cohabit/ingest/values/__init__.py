"""Gives text its types, from all of the data and without loss."""
