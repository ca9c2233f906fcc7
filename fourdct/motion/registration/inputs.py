"""A registration's slices and reference: checked, cropped, and roughly aligned."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fourdct.data import Grid, Image, ScanLink, SliceScan, Timeline
from fourdct.data.boxes import overlap, widened
from fourdct.data.scan import THICKEST_SLICE_MM
from fourdct.errors import DataError, OptionError
from fourdct.metrics.masks import Region
from fourdct.motion.registration.lungs import slice_lungs
from fourdct.motion.registration.reference import LEAST_PLANES, ReferenceVolume
from fourdct.motion.registration.region import (
    LEAST_PIXELS,
    check_covered,
    cropped_timeline,
    slices_within,
    wanted_box,
)
from fourdct.motion.registration.search import set_up_shift
from fourdct.motion.registration.settings import LungSettings, RegistrationSettings
from fourdct.motion.slices.timeline import find_timeline
from fourdct.motion.stack import Stack, any_stack, check_ct, link_to
from fourdct.progress import log
from fourdct.threads import together

_WHOLE = slice(None)


@dataclass(frozen=True, eq=False)
class Inputs:
    names: tuple[str, str]
    """Of the slices and of the reference, for messages."""
    scan_link: ScanLink
    reference_link: ScanLink
    whole_timeline: Timeline
    whole_reference: Stack
    grid: Grid
    """The scan's, cropped along z only."""
    stack: Stack
    """The part of the slices that is registered. All that follows belongs to it."""
    timeline: Timeline
    reference: ReferenceVolume
    set_up: np.ndarray
    """(xyz): the shift in mm from the slices' skin and bones to the reference's."""

    @cached_property
    def z_indices(self) -> np.ndarray:
        """(slice): its slice index along z."""
        return self._by_slice(np.arange(len(self.stack.table))[:, None])

    @cached_property
    def moments(self) -> np.ndarray:
        """(slice): the moment at which it was taken."""
        firsts = np.repeat(self.timeline.first_moments, np.diff(self.timeline.slice_ranges).ravel())
        return self._by_slice(firsts[:, None] + np.arange(self.stack.table.shape[1]))

    def _by_slice(self, values: np.ndarray) -> np.ndarray:
        """Puts `values` (z, frame) in the order of the stack's pixels."""
        table, ordered = self.stack.table, np.empty(len(self.stack.pixels), np.int64)
        ordered[table[table >= 0]] = np.broadcast_to(values, table.shape)[table >= 0]
        return ordered


def prepare_inputs(
    scan: Image | SliceScan,
    reference: Image,
    region: Region | None,
    thickness: float | None,
    settings: RegistrationSettings,
) -> Inputs:
    """Checks the two scans, finds their set-up shift, and crops each to what the other shows."""
    names, search, of_region = (
        (scan.source.name, reference.source.name),
        settings.search,
        region is not None,
    )
    volume, whole = _checked_reference(reference, settings.lungs), any_stack(scan)
    check_ct(whole, names[0])
    thickness = _thickness(scan, thickness, settings.region.usual_thickness_mm)
    wanted = (
        reference.grid.box if region is None else wanted_box(region, reference, settings.region)
    )
    slices_within(scan.grid, reference.grid.box, names, of_region=False)

    reach, both_ways = np.array(search.set_up_mm), np.array([-1, 1])
    near = overlap(widened(wanted, reach), widened(reference.grid.box, reach))
    z_indices = slices_within(scan.grid, near, names, of_region)[0]
    coarse = whole.near(search.pixel_mm).part((z_indices, _WHOLE, _WHOLE))
    z_shifts = both_ways * (reach[2] + thickness)
    searched = ReferenceVolume.near(volume, coarse.grid, thickness, search.margin_mm, z_shifts)
    set_up, scan_link, reference_link = together(
        lambda: set_up_shift(coarse, searched, search),
        lambda: link_to(scan, whole),
        lambda: link_to(reference, volume),
    )
    log.info("%s: its skin and bones lie (%.0f, %.0f, %.0f) mm from the slices'", names[1], *set_up)

    covered = reference.grid.box - set_up[:, None]
    box = wanted - set_up[:, None] if of_region else scan.grid.box
    # A reference with a smaller field of view says nothing about the rest of each slice.
    narrow = np.abs(overlap(box, covered) - box) > settings.region.overhang_mm
    box[:2] = np.where(narrow, covered, box)[:2]
    where = slices_within(scan.grid, box, names, of_region)
    stack = whole.part(where)
    check_covered(stack.grid, covered, names, settings.region)
    # Few slices may have put the set-up wrong along z, so the lung is also sought without it.
    z_shifts = np.sort([0, set_up[2]]) + both_ways * (search.breath_mm[2] + thickness)
    survey = whole.near(settings.model.survey_pixel_mm)
    timeline = find_timeline(scan, survey, settings.model.slabs, settings.region.series_mm)
    return Inputs(
        names,
        scan_link,
        reference_link,
        timeline,
        volume,
        scan.grid.part((where[0], _WHOLE, _WHOLE)),
        stack,
        cropped_timeline(timeline, where[0]),
        ReferenceVolume.near(volume, stack.grid, thickness, search.margin_mm, z_shifts),
        set_up,
    )


def _checked_reference(reference: Image, settings: LungSettings) -> Stack:
    name, grid = reference.source.name, reference.grid
    if len(reference.voxels) > 1:
        raise DataError(
            f"{name}: has {len(reference.voxels)} volumes, and a reference is one; give the "
            "breath-hold scan, or one phase"
        )
    if grid.size[2] < LEAST_PLANES or min(grid.size[:2]) < LEAST_PIXELS:
        raise DataError(f"{name}: {grid} are too few for a reference; give a whole volume")
    volume = any_stack(reference)
    check_ct(volume, name)
    from_middle = np.argsort(np.abs(np.arange(grid.size[2]) - grid.size[2] / 2))
    if not any(slice_lungs(volume.pixels[z], grid, settings).any() for z in from_middle):
        raise DataError(
            f"{name}: has no lung in it, and the registration starts from the lung's vessels"
        )
    return volume


def _thickness(scan: Image | SliceScan, given: float | None, usual: float) -> float:
    """The slices' thickness: as given, else as their tags say, else their spacing if small."""
    if given is not None:
        if not 0 < given <= 4 * THICKEST_SLICE_MM:
            raise OptionError(
                f"--thickness must be above 0 and at most {4 * THICKEST_SLICE_MM:g} mm"
            )
        return given
    stated, step = scan.thickness, scan.grid.spacing[2]
    if stated and 0 < stated <= 4 * THICKEST_SLICE_MM:
        return stated
    if step <= THICKEST_SLICE_MM:
        return step
    log.warning(
        "%s: does not say how thick its slices are, %g mm apart; %g mm is "
        "assumed, or give --thickness",
        *(scan.source.name, step, usual),
    )
    return usual
