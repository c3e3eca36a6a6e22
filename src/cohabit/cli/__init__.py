"""The command line: parses arguments, calls the store, renders results."""
