"""Slices registered to a reference volume (Xu et al., Acad Radiol 13:1072, 2006)."""
