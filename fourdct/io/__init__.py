"""Reading and writing, with a folder for each family of formats. Nothing else knows files."""

from fourdct.io.atomic import write_text
from fourdct.io.reading import read, read_as, read_grid
from fourdct.io.writing import check_target, write

__all__ = ["check_target", "read", "read_as", "read_grid", "write", "write_text"]
