"""Retention: the keys of each cohort that come back in each later period."""
