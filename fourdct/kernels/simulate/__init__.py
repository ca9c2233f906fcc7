"""Drawing and projecting phantoms."""
