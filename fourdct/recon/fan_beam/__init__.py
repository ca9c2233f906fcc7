"""Weighted FBP for axial and helical scans."""
