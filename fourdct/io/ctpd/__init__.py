"""DICOM-CT-PD: a CT scanner's projections, a view a file (Chen et al., Med Phys 42:6964, 2015).

`load` reads a folder and `export` writes one.
"""

from pathlib import Path

from fourdct.io.dicom import looks_like_dicom
from fourdct.io.dicom.listing import files_under, head_of

NAME = "DICOM-CT-PD"
RAW_DATA_CLASS = "1.2.840.10008.5.1.4.1.1.66"
# The class alone marks a file whose private tags an anonymiser has removed.
MARKS = b"\x29\x70\x10\x10", b"\x31\x70\x01\x10", RAW_DATA_CLASS.encode() + b"\x02\0"
SAMPLED_FILES = 9


def is_view(head: bytes) -> bool:
    return looks_like_dicom(head) and any(mark in head for mark in MARKS)


def holds_views(folder: Path) -> bool:
    """Whether most of a folder's DICOM files are views, to judge by a few."""
    paths = files_under(folder)
    heads = map(head_of, paths[:: len(paths) // SAMPLED_FILES + 1])
    votes = [is_view(head) for head in heads if looks_like_dicom(head)]
    return 2 * sum(votes) > len(votes)
