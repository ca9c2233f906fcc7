"""A breathing phantom and the scanners that image it."""
