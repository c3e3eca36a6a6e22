"""The Ray engine: one worker process on each labelled node, for as long as its driver lives."""
