"""Text and its tables: how they are parsed and written, and a file for each thing listed."""
