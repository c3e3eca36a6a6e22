"""What a task computes from its bucket. Each operator has its planning, task and kernel here."""
