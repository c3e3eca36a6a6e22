"""Copies of a whole store in a directory or an object store, and the ways back from them."""
