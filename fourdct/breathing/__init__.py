"""Breathing traces: their cycles, and their place on a scan's clock."""
