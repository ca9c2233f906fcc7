"""The grid that slices lie on, and what is missing from it or doubled."""

from collections import Counter
from itertools import pairwise
from statistics import median_low

import numpy as np

from fourdct.data import Grid
from fourdct.errors import DataError
from fourdct.io.dicom.slices import Slice
from fourdct.io.dicom.tilt import Tilt
from fourdct.io.volumes.orientation import STRAIGHT_COSINE, Orientation, degrees_off_axis

ROUNDING_MM = 0.06
"""Positions are often stored to 0.1 mm."""
LISTED_POSITIONS = 6
MOST_PLACES_A_SLICE = 100
"""A grid with more z positions than this, for each that has a slice, comes from stray files."""


def same_plane(a: Slice, b: Slice) -> bool:
    """Whether two slices have their pixels at the same x and y."""
    if (a.size, a.spacing, a.position[:2], a.cosines) == (
        (b.size, b.spacing, b.position[:2], b.cosines)
    ):
        return True
    return (
        a.size == b.size
        and np.allclose(a.position[:2], b.position[:2], 0, 2 * ROUNDING_MM)
        and np.allclose(a.spacing, b.spacing, 0, ROUNDING_MM / max(a.size))
        and np.allclose(a.cosines, b.cosines, 0, 2 * STRAIGHT_COSINE)
    )


def _plane(one: Slice) -> str:
    (columns, rows), (dx, dy), (x, y, _) = one.size, one.spacing, one.position
    axes = " ".join(f"{cosine:.3g}" for cosine in one.cosines)
    return f"{columns} x {rows} pixels of {dx:g} x {dy:g} mm from ({x:g}, {y:g}) along ({axes})"


def common_plane(slices: list[Slice], resamples: bool = False) -> tuple[Slice, Orientation]:
    """A slice that stands for all, and its axes with z upward.

    `resamples` says whether --resample would help with a tilt.
    """
    keys = [(one.size, one.spacing, one.position[:2], one.cosines) for one in slices]
    usual = slices[keys.index(Counter(keys).most_common(1)[0][0])]
    tilt = Tilt.of(slices)
    directions = tilt.directions if tilt else np.reshape([*usual.cosines, 0, 0, 1], (3, 3))
    orientation = Orientation.nearest(directions)
    if orientation is None:
        advice = "export straight axial slices" + ", or give --resample" * resamples
        raise DataError(
            f"{usual.path}: the slices are tilted or oblique, by "
            f"{degrees_off_axis(directions):.2g} degrees; {advice}"
        )
    for one in slices:
        if not same_plane(one, usual):
            raise DataError(
                f"{one.path}: this slice of {one.description!r} is on another grid: {_plane(one)}, "
                f"where most have {_plane(usual)}; export all phases alike"
            )
    return usual, orientation


def positions(z: np.ndarray) -> str:
    listed = ", ".join(f"{round(value, 2) + 0:g}" for value in z[:LISTED_POSITIONS])
    more = f" and {len(z) - LISTED_POSITIONS} more" if len(z) > LISTED_POSITIONS else ""
    return f"z = {listed} mm{more}"


def distinct_z(slices: list[Slice]) -> np.ndarray:
    z = np.sort([one.z for one in slices])
    return z[np.diff(z, prepend=-np.inf) > ROUNDING_MM]


def even_grid(usual: Slice, orientation: Orientation, z: np.ndarray) -> Grid:
    """The grid with the usual step of `z`, from its first to its last."""
    count, step = 1, abs(usual.thickness or 1)
    if len(z) > 1:
        gaps = np.diff(z)
        count = 1 + round((z[-1] - z[0]) / gaps[gaps < 1.3 * median_low(gaps)].mean())
        step = round((z[-1] - z[0]) / (count - 1), 9)
    if count > MOST_PLACES_A_SLICE * len(z):
        raise DataError(f"{usual.path}: its series has stray slices, from {positions(z[[0, -1]])}")
    first = (*usual.position[:2], z[0])
    return orientation.grid((*usual.size, count), (*usual.spacing, step), first)


def slice_indices(grid: Grid, z: np.ndarray) -> np.ndarray:
    """Each position's index along the grid's z; -1 if it is between slices or beyond them."""
    exact = (z - grid.origin[2]) / grid.spacing[2]
    indices = np.rint(exact).astype(np.int64)
    near = abs(exact - indices) <= max(0.02, min(0.2, 2 * ROUNDING_MM / grid.spacing[2]))
    return np.where(near & (indices >= 0) & (indices < grid.size[2]), indices, -1)


def doubled(a: Slice, b: Slice, owner: str) -> DataError:
    return DataError(
        f"{b.path}: a doubled slice: {owner} already has {a.path} at z = {a.z:g} mm; remove one"
    )


def uneven(z: np.ndarray, owner: str, advice: str) -> DataError:
    gaps = np.diff(z)
    odd = abs(gaps - median_low(gaps)).argmax()
    return DataError(
        f"{owner} has unevenly spaced slices: {gaps[odd]:.4g} mm between "
        f"{positions(z[odd : odd + 2])}, and usually {median_low(gaps):.4g} mm; {advice}"
    )


def stack_grid(
    volumes: list[list[Slice]], names: list[str], name: str, fill_gaps: bool
) -> tuple[Grid, Orientation, list[str]]:
    """The one grid of `volumes`, each sorted by z; with `fill_gaps`, also what they lack."""
    usual, orientation = common_plane([one for volume in volumes for one in volume], True)
    for volume, title in zip(volumes, names, strict=True):
        for a, b in pairwise(volume):
            if b.z - a.z <= ROUNDING_MM:
                raise doubled(a, b, title)
    extents = [(volume[0].z_key, volume[-1].z_key, len(volume)) for volume in volumes]
    votes = Counter(extents)
    model = volumes[extents.index(max(votes, key=lambda extent: (votes[extent], extent[2])))]
    grid = even_grid(usual, orientation, distinct_z(model))
    advice = "export it again, or interpolate with --resample, or with convert --fill-gaps"
    gaps = []
    for volume, title in sorted(zip(volumes, names, strict=True), key=lambda v: v[0] is not model):
        z = distinct_z(volume)
        indices = slice_indices(grid, z)
        owner = f"{name}: {title}"
        if (indices < 0).any() and np.array_equal(z, distinct_z(model)):
            problem = uneven(z, owner, advice)
        elif (indices < 0).any() or (len(z) > 2 and np.diff(indices).min() > 1):
            raise DataError(
                f"{owner} is on another grid: {len(z)} slices from z = {z[0]:g} to {z[-1]:g} mm "
                f"(such as {volume[0].path}), where most have {len(model)} from {model[0].z:g} "
                f"to {model[-1].z:g} mm; export all phases alike"
            )
        elif len(z) < grid.size[2]:
            missing = np.delete(grid.centres(2), indices)
            beside = volume[abs(z - missing[0]).argmin()].path
            problem = DataError(
                f"{owner} is missing the slice{'s' * (len(missing) > 1)} at {positions(missing)}, "
                f"next to {beside}; {advice}"
            )
        else:
            continue
        if not fill_gaps:
            raise problem
        gaps.append(str(problem).removesuffix(advice) + "filled by interpolation")
    return grid, orientation, gaps
