"""Which part of the slices is registered, and where the motion is then known."""

from dataclasses import replace
from typing import cast

import numpy as np

from fourdct.data import Grid, Image, Timeline
from fourdct.data.boxes import box_of, describe_box, overlap, widened
from fourdct.errors import DataError, OptionError
from fourdct.metrics.masks import Ball, Region, mask_places

SURROUNDINGS_MM = np.array([20.0, 20.0, 25.0])
"""Round a region of the reference: where breathing may take it, and enough lung to match."""
OVERHANG_MM = 15.0
"""By which slices may lie beyond the reference, as they do after a set-up shift."""
THIN_SCAN_MM, BESIDE_MM = 40.0, 15.0
"""The motion in a thin scan is taken to hold this far beside it, so a tumour can be followed."""
LEAST_PIXELS = 8


def wanted_box(region: Region | None, reference: Image) -> np.ndarray | None:
    """(axis, 2) in the reference's mm, with its surroundings."""
    if region is None:
        return None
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
    return widened(box, SURROUNDINGS_MM)


def slices_within(
    scanned: Grid, box: np.ndarray, name: str, what: str
) -> tuple[slice, slice, slice]:
    where = scanned.within(box)
    levels, *across = (part.stop - part.start for part in where)
    if levels < 1 or min(across) < LEAST_PIXELS:
        raise DataError(
            f"{name}: its slices, at {describe_box(scanned.box)}, lie outside {what}, at "
            f"{describe_box(box)}; check that the two share their coordinates"
        )
    return where


def check_covered(scanned: Grid, covered: np.ndarray, name: str, reference: str) -> None:
    """`covered` is the reference's box in the slices' mm."""
    z, (low, high) = scanned.centres(2), covered[2]
    if len(outside := z[(z < low - OVERHANG_MM) | (z > high + OVERHANG_MM)]):
        usable = overlap(widened(covered, -SURROUNDINGS_MM), scanned.box)
        raise DataError(
            f"{name}: {len(outside)} of its slice positions, such as z = {outside[0]:g} mm, lie "
            f"outside {reference}, which covers z = {low:.0f} to {high:.0f} mm; give a longer "
            f"reference, or --roi={','.join(f'{a:.0f}:{b:.0f}' for a, b in usable)}"
        )


def known_box(registered: Grid, thickness: float) -> np.ndarray:
    box, step = registered.box, registered.spacing[2]
    beside = max(step / 2, step - thickness / 2)
    if np.ptp(box[2]) <= THIN_SCAN_MM:
        beside = max(beside, BESIDE_MM)
    box[2] = registered.centres(2)[[0, -1]] + [-beside, beside]
    return box


def timeline_of_levels(timeline: Timeline, levels: slice) -> Timeline:
    positions = timeline.positions.copy()
    positions[:, :2] = positions[:, :2].clip(levels.start, levels.stop) - levels.start
    positions = positions[positions[:, 1] > positions[:, 0]]
    moments = slice(positions[0, 2], positions[-1, 3])
    positions[:, 2:] -= moments.start
    times, phases = (None if v is None else v[moments] for v in (timeline.times, timeline.phases))
    return replace(timeline, positions=positions, times=times, phases=phases)
