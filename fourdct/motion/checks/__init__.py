"""Checks of a motion against its own scan. docs/check.md gives the methods."""
