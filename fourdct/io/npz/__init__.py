"""fourdct's own format, in which every kind of thing can cross a pipe."""
