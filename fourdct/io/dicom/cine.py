"""Cine frames, put in order and checked."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fourdct.data import Grid
from fourdct.errors import DataError
from fourdct.io.dicom import geometry, timing
from fourdct.io.dicom.slices import Slice
from fourdct.io.volumes.orientation import Orientation

ADVICE = "export the cine series again"


@dataclass(frozen=True)
class Cine:
    slices: list[Slice]
    """By slice index, and then in the order in which they were taken."""
    grid: Grid
    orientation: Orientation
    indices: np.ndarray
    times: np.ndarray | None
    note: str


def _one_slab(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two neighbouring z positions, by their frames' stamps, were imaged together."""
    shared, joint = min(a[-1], b[-1]) - max(a[0], b[0]), max(a[-1], b[-1]) - min(a[0], b[0])
    return bool(shared > joint / 2)


def _stamps(cine: Cine) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each slice's time, or else its rank; and the slices at each z."""
    stamps = cine.times
    if stamps is None:
        # A series a couch position may start its instance numbers again.
        ranked = sorted(cine.slices, key=lambda one: (one.series, one.order))
        rank = {one: index for index, one in enumerate(ranked)}
        stamps = np.array([rank[one] for one in cine.slices])
    return stamps, np.split(np.arange(len(stamps)), np.flatnonzero(np.diff(cine.indices)) + 1)


def numbered_slabs(cine: Cine) -> np.ndarray | None:
    """Where slabs begin, if there are no times and the files are numbered a slab at a time."""
    if cine.times is not None:
        return None
    stamps, by_index = _stamps(cine)
    apart = [not _one_slab(stamps[a], stamps[b]) for a, b in pairwise(by_index)]
    return np.flatnonzero([True, *apart]) if 0 < sum(apart) <= len(apart) / 2 else None


def _check_slabs(cine: Cine, name: str) -> None:
    """Couch positions may differ in their number of frames; the slices of one may not."""
    stamps, by_index = _stamps(cine)
    for pair in pairwise(by_index):
        few, many = sorted(pair, key=len)
        among = 2 * len(few) > len(many) and np.isin(stamps[few], stamps[many]).all()
        if len(few) < len(many) and (among or _one_slab(stamps[few], stamps[many])):
            lone = many[abs(stamps[many, None] - stamps[few]).min(axis=1).argmax()]
            raise DataError(
                f"{name}: a cine frame is missing the slice at z = {cine.slices[few[0]].z:g} mm, "
                f"next to {cine.slices[lone].path}: that position has {len(few)} frames and the "
                f"next has {len(many)}; {ADVICE}"
            )


def arrange(slices: list[Slice], name: str) -> Cine:
    usual, orientation = geometry.common_plane(slices)
    z = geometry.distinct_z(slices)
    grid = geometry.even_grid(usual, orientation, z)
    indices = geometry.slice_indices(grid, np.array([one.z for one in slices]))
    if (indices < 0).any():
        raise geometry.uneven(z, f"{name}: the cine scan", ADVICE)
    if len(missing := np.delete(grid.centres(2), indices)):
        raise DataError(
            f"{name}: is missing every slice at {geometry.positions(missing)}; {ADVICE}"
        )
    times, origin = timing.frame_times(slices) or (None, "")
    keys = [
        (z_index, (one.series_number, one.order) if times is None else times[n])
        for n, (z_index, one) in enumerate(zip(indices.tolist(), slices, strict=True))
    ]
    if times is None and len(set(keys)) == len(z) < len(keys):
        raise DataError(
            f"{name}: positions repeat, but no phase label, time or instance number tells the "
            "repeats apart; export it again with those tags kept"
        )
    order = sorted(range(len(slices)), key=keys.__getitem__)
    for a, b in pairwise(order):
        if keys[a] == keys[b]:
            raise geometry.doubled(slices[a], slices[b], "this cine frame")
    cine = Cine(
        [slices[index] for index in order],
        grid,
        orientation,
        indices[order],
        None if times is None else times[order],
        f"times from {origin}" if origin else "no usable times: frames in instance number order",
    )
    _check_slabs(cine, name)
    return cine
