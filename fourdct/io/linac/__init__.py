"""Cone-beam scans: one file a vendor's format, and what they share."""
