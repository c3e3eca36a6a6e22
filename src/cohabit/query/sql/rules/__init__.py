"""Splits a query between the tasks and the coordinator. `planner` gives the rules' order."""
