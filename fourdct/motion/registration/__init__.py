"""Slices registered to a reference volume (Xu et al. 2006)."""
