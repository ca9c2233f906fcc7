"""Motion from scans."""
