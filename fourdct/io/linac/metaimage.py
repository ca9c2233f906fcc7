"""A stack of views in a MetaImage file, which stay there until they are needed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fourdct.errors import DataError
from fourdct.io.linac.stored import StoredViews, check_size, check_view_count
from fourdct.io.npz.stored_values import Fields
from fourdct.io.volumes.metaimage import MetaImageHeader
from fourdct.io.volumes.stored_voxels import StoredVoxels


@dataclass(frozen=True)
class ViewStack:
    views: StoredViews
    corner: np.ndarray
    """(u, v) of the first pixel."""
    steps: np.ndarray
    """(u, v) from one column, and one row, to the next; negative if the file runs backwards."""
    annotation: Fields
    stored: StoredVoxels
    """A surplus is for the caller to check, who may know how many views there should be."""
    notes: list[str]


def read_view_stack(path: Path, name: str) -> ViewStack:
    header = MetaImageHeader(path, name)
    axes = len(header.sizes)
    if axes not in (2, 3) or header.channels != 1:
        raise DataError(f"{name}: is not a stack of views with one value a pixel")
    columns, rows, count = (*header.sizes, 1)[:3]
    check_size(columns, rows, name)
    if count < 1:
        raise DataError(f"{name}: holds no views")
    check_view_count(count, name)
    turn, spacing = header.directions, header.spacing
    if not np.allclose(np.abs(turn), np.eye(axes), atol=1e-6) or not spacing[:2].all():
        raise DataError(
            f"{name}: its rows and columns must lie along the detector's axes, with a pitch; "
            "state a turned detector by InPlaneAngle in the geometry"
        )
    if header.rescale != (1, 0):
        raise DataError(f"{name}: has an ElementToIntensityFunction; save the pixels rescaled")
    stored, shape = header.stored("pixels"), (count, rows, columns)
    if stored.encoding == "raw" and len(stored.paths) == 1:
        file, start = stored.paths[0].open("rb", buffering=0), stored.first_byte(stored.paths[0])
        views = StoredViews(file, start, shape, stored.dtype, name)
    else:
        views = StoredViews.spooled(stored.chunks(), shape, stored.dtype, name)
    steps = (spacing * np.sign(turn.diagonal()))[:2]
    notes = [note for note in header.notes if "orientation" not in note]
    return ViewStack(views, header.origin[:2], steps, header.annotation, stored, notes)
