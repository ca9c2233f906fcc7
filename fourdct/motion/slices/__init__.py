"""The main job: a motion model of a sorted 4D CT or of cine slices (Huang et al. 2024)."""
