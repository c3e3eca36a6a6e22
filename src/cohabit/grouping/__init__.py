"""Locators for files that are related in several ways (Zhang et al., 2015)."""
