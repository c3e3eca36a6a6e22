"""The equijoin of two tables, as a merge of their sorted runs."""
