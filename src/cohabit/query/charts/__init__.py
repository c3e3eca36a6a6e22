"""Draws the results of funnels, retention and paths, for a terminal, a notebook or a page."""
