"""Rebinning and backprojection for multi-row CT scanners."""
