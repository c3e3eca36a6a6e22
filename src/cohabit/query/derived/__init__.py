"""Tables that remember the query that made them, and are refreshed from what has changed."""
