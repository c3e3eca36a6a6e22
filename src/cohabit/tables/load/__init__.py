"""Takes a user's input into a table. `pipeline` is the place to start."""
