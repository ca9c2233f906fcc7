"""Which part of the slices is registered, and where the motion is then known."""

from dataclasses import replace
from typing import cast

import numpy as np

from fourdct.data import Grid, Image, Timeline
from fourdct.data.boxes import box_of, describe_box, overlap, widened
from fourdct.errors import DataError, OptionError
from fourdct.metrics.masks import Ball, Region, mask_places
from fourdct.motion.registration.settings import RegionSettings

LEAST_PIXELS = 8


def wanted_box(region: Region, reference: Image, settings: RegionSettings) -> np.ndarray:
    """(axis, 2): the box round a region and its surroundings, in the reference's mm."""
    if isinstance(region, Image):
        box, what = box_of(mask_places(region).T), f"the mask {region.source.name}"
    elif len(region) == 4:
        *centre, radius = cast(Ball, region)
        if not radius > 0:
            raise OptionError("the radius of --roi must be above zero")
        box, what = np.add.outer(centre, [-radius, radius]), "--roi"
    else:
        box, what = np.sort(np.array(region, float), axis=1), "--roi"
    if (np.diff(overlap(box, reference.grid.box)) < 0).any():
        raise DataError(f"{reference.source.name}: {what} lies outside its {reference.grid}")
    return widened(box, np.array(settings.surroundings_mm))


def slices_within(
    scanned: Grid, box: np.ndarray, names: tuple[str, str], of_region: bool
) -> tuple[slice, slice, slice]:
    """The slices, rows and columns in `box`, which is the reference's or that of a region of it."""
    where, (name, reference) = scanned.within(box), names
    nz, ny, nx = (part.stop - part.start for part in where)
    what = f"{'the region of ' if of_region else ''}{reference}, at {describe_box(box)}"
    remedy = "check that the two share their coordinates"
    if min(nx, ny, nz) < 1:
        raise DataError(
            f"{name}: its slices, at {describe_box(scanned.box)}, lie outside {what}; {remedy}"
        )
    least = f"a registration needs {LEAST_PIXELS} x {LEAST_PIXELS}"
    if min(scanned.size[:2]) < LEAST_PIXELS:
        raise DataError(f"{name}: has {scanned.size[0]} x {scanned.size[1]} pixels, and {least}")
    if min(nx, ny) < LEAST_PIXELS:
        raise DataError(
            f"{name}: only {nx} x {ny} pixels of each slice lie in {what}, and {least}; "
            f"{'give a wider --roi or --mask' if of_region else remedy}"
        )
    return where


def check_covered(
    scanned: Grid, covered: np.ndarray, names: tuple[str, str], settings: RegionSettings
) -> None:
    """Refuses slices far beyond the ends of `covered`, the reference's box in the slices' mm."""
    z, (low, high) = scanned.centres(2), covered[2]
    if len(outside := z[(z < low - settings.overhang_mm) | (z > high + settings.overhang_mm)]):
        usable = overlap(widened(covered, np.negative(settings.surroundings_mm)), scanned.box)
        raise DataError(
            f"{names[0]}: {len(outside)} of its slice positions, such as z = {outside[0]:g} mm, "
            f"lie outside {names[1]}, which covers z = {low:.0f} to {high:.0f} mm; give a longer "
            f"reference, or --roi={','.join(f'{a:.0f}:{b:.0f}' for a, b in usable)}"
        )


def known_box(registered: Grid, thickness: float, settings: RegionSettings) -> np.ndarray:
    """(axis, 2): the registered slices' box, widened along z to where their motion still holds."""
    box, step = registered.box, registered.spacing[2]
    beside = max(step / 2, step - thickness / 2)
    if np.ptp(box[2]) <= settings.series_mm:
        beside = max(beside, settings.beside_mm)
    box[2] = registered.centres(2)[[0, -1]] + [-beside, beside]
    return box


def cropped_timeline(timeline: Timeline, z_indices: slice) -> Timeline:
    """The timeline of these slices alone, with slices and moments counted from their first."""
    slices = timeline.slice_ranges.clip(z_indices.start, z_indices.stop) - z_indices.start
    kept = np.diff(slices).ravel() > 0
    moments = timeline.moment_ranges[kept]
    span = slice(moments.min(), moments.max())
    times, phases = (None if v is None else v[span] for v in (timeline.times, timeline.phases))
    positions = np.hstack([slices[kept], moments - span.start])
    return replace(timeline, positions=positions, times=times, phases=phases)
