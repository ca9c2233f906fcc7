"""A motion model from the views of one cone-beam scan."""
