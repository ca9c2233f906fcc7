"""Text tables: how they are parsed and written, and a file for each thing that they list."""
