"""Tables that Spark reads from us, and those that we read from it."""
