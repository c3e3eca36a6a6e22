"""The logs that servers write, a module for each format."""
