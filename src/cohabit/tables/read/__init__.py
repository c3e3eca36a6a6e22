"""Finds a table's runs as of a commit, and reads them in bounded memory."""
