"""Images from scans."""
