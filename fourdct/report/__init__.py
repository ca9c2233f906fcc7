"""A result to look at: a page, a still or a film."""
