"""The commands. Each parses its options, calls one `Store` method, and prints the result."""
