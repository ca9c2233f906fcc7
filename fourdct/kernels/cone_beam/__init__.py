"""Projection and backprojection on a flat panel."""
