"""What a planning system needs from a motion: summary images, targets and displacement fields."""
