"""Which of a scan's views count for which breathing state."""
