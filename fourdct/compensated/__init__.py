"""Images rebuilt through a motion."""
