"""Warping through a motion model, its derivatives, and its inverse."""
