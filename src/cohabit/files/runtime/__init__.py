"""An open store at work: its nodes, locks, verified reads, and the tasks that run on it."""
