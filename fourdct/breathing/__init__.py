"""Breathing signals: their cycles, their alignment with a scan, and those that views show."""
