"""The algorithms that divide files into groups and pack those into locators."""
