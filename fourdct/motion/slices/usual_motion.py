"""The start of the fit to a sorted scan: one field, as if every breath had been alike.

Few unknowns make that fit safe where few slices show any motion. And since all the slices of a
phase then share a state, they may be blurred along z, which finds motion of several times an
object's size.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from fourdct.data import Deformation, Timeline
from fourdct.motion.amplitude import body_amplitude
from fourdct.motion.slices.breath_prior import BreathPrior
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.settings import SliceSettings
from fourdct.motion.slices.solver import Solver
from fourdct.motion.spline import without_motion
from fourdct.motion.stack import Stack, tissue_in
from fourdct.motion.surrogates import MAIN, reparametrised


def usual_motion(
    stack: Stack, phases: np.ndarray, settings: SliceSettings
) -> tuple[Deformation, bool]:
    """One surrogate with a value for each phase, and its field; and whether that is rigid."""
    rigid = settings.rigid
    sliding = _sliding(settings, rigid.testing_z_slope_weight)
    stiff, left_by_stiff = _fitted(stack, phases, sliding)
    # The free field may slide as sharply, so that only stretching tells the two apart.
    regulariser = replace(sliding.regulariser, z_slope_weight=settings.regulariser.z_slope_weight)
    stretching = replace(sliding, regulariser=regulariser, field_weights=settings.field_weights)
    free, left = _fitted(stack, phases, stretching)
    is_rigid = left_by_stiff <= rigid.most_excess * left
    return stiff if is_rigid else free, is_rigid


def as_rigid(settings: SliceSettings) -> SliceSettings:
    """The settings for the rest of the fit, if the usual motion is rigid."""
    stages = tuple(replace(stage, discount=settings.rigid.discount) for stage in settings.stages)
    return replace(_sliding(settings, settings.rigid.z_slope_weight), stages=stages)


def _sliding(settings: SliceSettings, z_slope_weight: float) -> SliceSettings:
    rigid, across = settings.rigid, settings.rigid.in_plane_weight
    return replace(
        settings,
        regulariser=replace(
            settings.regulariser, z_slope_weight=z_slope_weight, free_strain=rigid.free_strain
        ),
        field_weights=tuple((across, across, z) for _, _, z in settings.field_weights),
        data_term=replace(settings.data_term, air_hu=rigid.air_hu),
    )


def _fitted(stack: Stack, phases: np.ndarray, settings: SliceSettings) -> tuple[Deformation, float]:
    """The usual motion, whose surrogate rises on inhaling; and the variance that it leaves."""
    deformation = None
    for slice_mm, stage in settings.usual_stages:
        coarse = _thickened(stack.near(stage.pixel_mm), slice_mm)
        timeline = replace(Timeline.at_one_position(len(coarse.table), len(phases)), phases=phases)
        deformation = deformation or without_motion(coarse.grid, _first_component(coarse))
        prior = BreathPrior(timeline, coarse.grid.spacing[2], None, settings.prior)
        solver = Solver(timeline, deformation, prior, settings)
        solver.run(term := SliceDataTerm(coarse, timeline, stage, settings, fine=False), stage)
        solver.evaluate_or_reject(term)
        deformation = solver.deformation
    assert deformation is not None
    amplitude = body_amplitude(deformation, coarse.grid, tissue_in(coarse))
    sign = 1 if amplitude @ deformation.surrogates[:, MAIN] >= 0 else -1
    return reparametrised(deformation, np.zeros(1), np.full((1, 1), sign)), term.variance


def _thickened(stack: Stack, slice_mm: float) -> Stack:
    """The phases blurred along z, and sampled at about that distance if they are long enough."""
    grid = stack.grid
    step = max(min(round(slice_mm / grid.spacing[2]), grid.size[2] // 4), 1)
    if step == 1:
        return replace(stack, weights=None)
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
