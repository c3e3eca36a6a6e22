"""Turns the notes that queries have left into commands that would change the layout."""
