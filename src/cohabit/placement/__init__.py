"""Which nodes hold a file. Pure functions: no I/O, and randomness only from a given generator."""
