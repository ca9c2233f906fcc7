"""Motion during a fast scan that saw each slice for a moment only (Kim et al. 2021)."""
