"""One file a format: the only place that knows files."""
