"""The start of the fit to a sorted scan: one field, as if every breath had been alike.

Few unknowns make that fit safe where few slices show any motion. And since all the slices of a
phase then share a state, they may be blurred along z, which finds motion of several times an
object's size.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Timeline
from fourdct.motion.amplitude import body_amplitude
from fourdct.motion.slices.breath_prior import BreathPrior
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.settings import RigidSettings, SliceSettings, Stage
from fourdct.motion.slices.solver import Solver
from fourdct.motion.spline import without_motion
from fourdct.motion.stack import Stack, tissue_in
from fourdct.motion.surrogates import MAIN, reparametrised
from fourdct.progress import log
from fourdct.threads import in_threads, together

Usual = tuple[Deformation, bool]
LEVELS = 7
"""So many frames of each slab stand for an unsorted scan."""


def usual_motion(stack: Stack, settings: SliceSettings, is_wanted: bool = True) -> Usual:
    """One surrogate with a value for each frame, and its field; and whether that is rigid.

    A patient's is left rough, unless it `is_wanted`.
    """
    plan = [(_thickened(stack.near(s.pixel_mm), mm), s) for mm, s in settings.usual_stages]
    start, rigid = without_motion(plan[0][0].grid, _first_component(plan[0][0])), settings.rigid
    testing = replace(rigid, z_slope_weight=rigid.testing_z_slope_weight)
    sliding = as_rigid(replace(settings, rigid=testing))
    # The free field may slide as sharply, so that only stretching tells the two apart.
    regulariser = replace(sliding.regulariser, z_slope_weight=settings.regulariser.z_slope_weight)
    stretching = replace(sliding, regulariser=regulariser, field_weights=settings.field_weights)
    both = in_threads(partial(_fitted, start, plan[:1]), (sliding, stretching))
    (stiff, stiff_term), (free, term) = both
    log.debug(
        "sliding alone leaves %.2f times the variance at first", stiff_term.variance / term.variance
    )
    if stiff_term.variance > rigid.plain_excess * term.variance:
        is_rigid = False
        if is_wanted:
            free, term = _fitted(free, plan[1:], stretching)
    else:
        (stiff, stiff_term), (free, term) = together(
            partial(_fitted, stiff, plan[1:], sliding), partial(_fitted, free, plan[1:], stretching)
        )
        excess = stiff_term.variance / term.variance
        still, by_stiff, by_free = (_left(term, each, settings) for each in (start, stiff, free))
        is_rigid = _is_rigid(excess, still, by_stiff, by_free, rigid)
    found = stiff if is_rigid else free
    amplitude = body_amplitude(found, term.stack.grid, tissue_in(term.stack))
    sign = 1 if amplitude @ found.surrogates[:, MAIN] >= 0 else -1
    return reparametrised(found, np.zeros(1), np.full((1, 1), sign)), is_rigid


def _is_rigid(excess: float, still: float, stiff: float, free: float, rigid: RigidSettings) -> bool:
    """From the variances that no motion, sliding alone and free motion leave."""
    lost = (stiff - free) / (still - free or 1)
    log.debug("sliding alone leaves %.2f times the variance, and loses %.2f", excess, lost)
    return excess <= rigid.most_excess and stiff - free <= rigid.most_lost * (still - free)


def ranked_frames(stack: Stack, timeline: Timeline, depths: np.ndarray) -> tuple[Stack, np.ndarray]:
    """Unsorted slices, sorted by a guess at the `depths` (moment) of the breath; and (moment) each
    one's rank among those of its slab, from 0 to 1."""
    table, ranks = np.empty((len(stack.table), LEVELS), np.int64), np.empty(timeline.count)
    for low, high, first, last in timeline.slabs:
        order = np.argsort(depths[first:last], kind="stable")
        chosen = order[np.rint(np.linspace(0, len(order) - 1, LEVELS)).astype(int)]
        table[low:high] = stack.table[low:high, chosen]
        ranks[first + order] = np.linspace(0, 1, len(order))
    return Stack(
        stack.pixels[table.ravel()], stack.grid, np.arange(table.size).reshape(table.shape)
    ), ranks


def as_rigid(settings: SliceSettings) -> SliceSettings:
    """The settings for things that only slide along z."""
    rigid, across = settings.rigid, settings.rigid.in_plane_weight
    # The field is alike all along z, so deeper breaths cannot be traded for it.
    regulariser = replace(
        settings.regulariser,
        z_slope_weight=rigid.z_slope_weight,
        z_slope_by_axis=(1.0, 1.0, 1.0),
        free_strain=rigid.free_strain,
        on_surrogates=False,
    )
    return replace(
        settings,
        stages=rigid.stages,
        least_control_spacing=rigid.least_control_spacing,
        phantom=True,
        regulariser=regulariser,
        prior=replace(settings.prior, drift=rigid.drift, helical_drift=rigid.helical_drift),
        field_weights=tuple((across, across, z) for _, _, z in settings.field_weights),
        data_term=replace(settings.data_term, air_hu=rigid.air_hu),
    )


def _fitted(
    deformation: Deformation, plan: list[tuple[Stack, Stage]], settings: SliceSettings
) -> tuple[Deformation, SliceDataTerm]:
    """The usual motion, and the data term that last evaluated it."""
    for stack, stage in plan:
        timeline = Timeline.at_one_position(*stack.table.shape)
        prior = BreathPrior(timeline, stack.grid.spacing[2], None, settings.prior)
        solver = Solver(timeline, deformation, prior, settings)
        solver.run(term := SliceDataTerm(stack, timeline, stage, settings), stage)
        solver.evaluate_or_reject(term)
        deformation = solver.deformation
    return deformation, term


def _left(term: SliceDataTerm, deformation: Deformation, settings: SliceSettings) -> float:
    term.evaluate(deformation, np.ones(term.timeline.count), settings.data_term.first_huber_hu)
    return term.variance


def _thickened(stack: Stack, slice_mm: float) -> Stack:
    """The phases blurred along z, and sampled at about that distance if they are long enough."""
    grid = stack.grid
    step = max(min(round(slice_mm / grid.spacing[2]), grid.size[2] // 4), 1)
    if step == 1:
        return stack
    blurred = ndimage.gaussian_filter1d(
        stack.pixels[stack.table], 0.7 * step, axis=0, output=np.float32, mode="nearest"
    )[kept := slice(step // 2, None, step)]
    pixels = np.rint(blurred).astype(np.int16).reshape(-1, *grid.shape[1:])
    table = np.arange(len(pixels)).reshape(blurred.shape[:2])
    return Stack(pixels, grid.part((kept, slice(None), slice(None))), table)


def _first_component(stack: Stack) -> np.ndarray:
    """(phase, 1): the first principal component of the volumes, with a variance of one."""
    volumes = stack.pixels[stack.table.T].reshape(stack.table.shape[1], -1).astype(float)
    volumes -= volumes.mean(axis=0)
    return np.linalg.eigh(volumes @ volumes.T).eigenvectors[:, -1:] * np.sqrt(len(volumes))
