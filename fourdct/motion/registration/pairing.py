"""Slices and a reference, checked and brought together."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fourdct.data import Image, ScanLink, SliceScan, Timeline
from fourdct.data.boxes import overlap, widened
from fourdct.data.scan import THICKEST_SLICE_MM
from fourdct.errors import DataError, OptionError
from fourdct.metrics.masks import Region
from fourdct.motion.registration import region as boxes
from fourdct.motion.registration.lungs import slice_lungs
from fourdct.motion.registration.reference import ReferenceVolume, for_searching
from fourdct.motion.registration.search import BREATH_MM, SET_UP_MM, set_up_shift
from fourdct.motion.registration.settings import RegistrationSettings
from fourdct.motion.slices.settings import SliceSettings
from fourdct.motion.slices.timeline import find_timeline
from fourdct.motion.stack import Stack, any_stack, check_ct, link_to, timeline_over
from fourdct.progress import log
from fourdct.threads import in_threads

USUAL_THICKNESS_MM = 3.0
LEAST_PLANES = 4
_WHOLE = slice(None)


@dataclass(frozen=True, eq=False)
class Pairing:
    names: tuple[str, str]
    """Of the slices and of the reference."""
    link: ScanLink
    whole_timeline: Timeline
    reference: Stack
    kept_levels: slice
    stack: Stack
    """The part of the slices that is registered. All that follows belongs to it."""
    timeline: Timeline
    hold: ReferenceVolume
    set_up: np.ndarray

    @cached_property
    def levels(self) -> np.ndarray:
        """(slice)"""
        return self._by_slice(np.arange(len(self.stack.table))[:, None])

    @cached_property
    def moments(self) -> np.ndarray:
        """(slice)"""
        low, high, first, _ = self.timeline.slabs.T
        repeats = np.arange(self.stack.table.shape[1])
        return self._by_slice(np.repeat(first, high - low)[:, None] + repeats)

    @cached_property
    def lungs(self) -> np.ndarray:
        """(slice, y, x): the labels of `slice_lungs`."""
        pixels, labels = self.stack.pixels, np.empty(self.stack.pixels.shape, np.uint8)

        def segment(index: int) -> None:
            labels[index] = slice_lungs(pixels[index], self.stack.grid)

        in_threads(segment, range(len(pixels)))
        return labels

    def _by_slice(self, values: np.ndarray) -> np.ndarray:
        table, ordered = self.stack.table, np.empty(len(self.stack.pixels), np.int64)
        ordered[table[table >= 0]] = np.broadcast_to(values, table.shape)[table >= 0]
        return ordered


def pair(
    scan: Image | SliceScan,
    reference: Image,
    region: Region | None,
    thickness: float | None,
    settings: RegistrationSettings,
) -> Pairing:
    names = name, title = scan.source.name, reference.source.name
    held, whole = _checked_reference(reference), any_stack(scan)
    check_ct(whole, name)
    thickness, wanted = _thickness(scan, thickness), boxes.wanted_box(region, reference)
    boxes.slices_within(scan.grid, reference.grid.box, name, title)
    near = widened(reference.grid.box if wanted is None else wanted, SET_UP_MM)
    near = overlap(near, widened(reference.grid.box, SET_UP_MM))
    levels = boxes.slices_within(scan.grid, near, name, f"the region of {title}")[0]
    coarse = for_searching(whole.part((levels, _WHOLE, _WHOLE)))
    both_ways = np.array([-1, 1])
    along_z = both_ways * (SET_UP_MM[2] + thickness)
    set_up = set_up_shift(coarse, ReferenceVolume.near(held, coarse.grid, thickness, along_z))
    log.info("%s: its skin and bones lie (%.0f, %.0f, %.0f) mm from the slices'", title, *set_up)

    covered = reference.grid.box - set_up[:, None]
    box = scan.grid.box if wanted is None else wanted - set_up[:, None]
    # A reference with a smaller field of view says nothing about the rest of each slice.
    narrow = np.abs(overlap(box, covered) - box) > boxes.OVERHANG_MM
    box[:2] = np.where(narrow, covered, box)[:2]
    where = boxes.slices_within(scan.grid, box, name, f"the region of {title}")
    stack = whole.part(where)
    boxes.check_covered(stack.grid, covered, name, title)
    # Few slices may have put the set-up wrong along z, so the lung is also sought without it.
    along_z = np.sort([0, set_up[2]]) + both_ways * (BREATH_MM[2] + thickness)
    hold = ReferenceVolume.near(held, stack.grid, thickness, along_z)
    timeline = _timeline(scan, whole, settings.model)
    part = boxes.timeline_of_levels(timeline, where[0])
    return Pairing(names, link_to(scan, whole), timeline, held, where[0], stack, part, hold, set_up)


def _checked_reference(reference: Image) -> Stack:
    name, grid = reference.source.name, reference.grid
    if len(reference.voxels) > 1:
        raise DataError(
            f"{name}: has {len(reference.voxels)} volumes, and a reference is one; give the "
            "breath-hold scan, or one phase"
        )
    if grid.size[2] < LEAST_PLANES or min(grid.size[:2]) < boxes.LEAST_PIXELS:
        raise DataError(f"{name}: {grid} are too few for a reference; give a whole volume")
    held = any_stack(reference)
    check_ct(held, name)
    from_middle = np.argsort(np.abs(np.arange(grid.size[2]) - grid.size[2] / 2))
    if not any(slice_lungs(held.pixels[z], grid).any() for z in from_middle):
        raise DataError(
            f"{name}: has no lung in it, and the registration starts from the lung's vessels"
        )
    return held


def _thickness(scan: Image | SliceScan, given: float | None) -> float:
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
        *(scan.source.name, step, USUAL_THICKNESS_MM),
    )
    return USUAL_THICKNESS_MM


def _timeline(scan: Image | SliceScan, whole: Stack, model: SliceSettings) -> Timeline:
    """As `find_timeline`, which needs a scan of some length that shows motion by itself."""
    levels, repeats = whole.table.shape
    one_position = timeline_over(np.array([0]), whole)
    if repeats == 1:
        stamps = scan.times if isinstance(scan, SliceScan) else None
        return replace(one_position, times=np.zeros(1) if stamps is None else stamps[:1])
    labelled = isinstance(scan, Image) and scan.phases is not None
    timeline = find_timeline(scan, whole.near(model.survey_pixel_mm), model.slabs)
    thin = levels == 1 or np.ptp(scan.grid.box[2]) <= boxes.THIN_SCAN_MM
    if thin and timeline.helical and not (labelled and levels > 1):
        first = slice(repeats)
        times, phases = (None if v is None else v[first] for v in (timeline.times, timeline.phases))
        timeline = replace(one_position, times=times, phases=phases)
    if len(timeline.positions) == 1 and not labelled:
        # Frames of one position need not be the phases of one breath.
        timeline = replace(timeline, phases=None)
    return timeline
