"""Slices that a folder holds twice, as when a study was exported twice."""

from dataclasses import fields
from operator import attrgetter

import numpy as np

from fourdct.io.dicom.listing import copies_note, same_file
from fourdct.io.dicom.pixels import read_pixels
from fourdct.io.dicom.slices import Slice, grouped
from fourdct.io.volumes.orientation import Orientation

_tags = attrgetter(*(each.name for each in fields(Slice) if each.name not in ("path", "storage")))


def without_copies(slices: list[Slice]) -> tuple[list[Slice], list[str]]:
    """Drops each file that repeats another's UIDs, tags and pixels, in whichever encoding."""
    if len({(one.uid, one.frame) for one in slices}) == len(slices):
        return slices, []
    files = grouped(slices, lambda one: one.path).values()
    copies: set[Slice] = set()
    alike = grouped(files, lambda frames: tuple(map(_tags, frames))).values()
    # The original is the one that lies least deep.
    for original, *others in (sorted(each, key=lambda f: len(f[0].path.parts)) for each in alike):
        copies.update(one for other in others if _same_pixels(original, other) for one in other)
    notes = copies_note(len({one.path for one in copies}))
    return [one for one in slices if one not in copies], notes


def _same_pixels(a: list[Slice], b: list[Slice]) -> bool:
    if same_file(a[0].path, b[0].path):
        return True
    return np.array_equal(read_pixels(a, Orientation()), read_pixels(b, Orientation()))
