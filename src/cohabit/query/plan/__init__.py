"""The plan that every query becomes: its steps, and the exchanges that they need."""
