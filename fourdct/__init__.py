"""Artifact-free 4D CT. For research; not a medical device."""

__version__ = "0.1.0"
