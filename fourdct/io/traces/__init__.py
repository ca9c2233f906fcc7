"""Breathing traces, as each device stores them."""
