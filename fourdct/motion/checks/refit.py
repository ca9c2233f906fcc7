"""The error of predicting slices that had no part in the fields either."""

from dataclasses import replace

import numpy as np

from fourdct.data import Motion
from fourdct.motion.checks.held_out import HeldOut
from fourdct.motion.slices.settings import SliceSettings, is_phantom
from fourdct.motion.slices.solver import Solver, solve
from fourdct.motion.spline import without_motion
from fourdct.motion.stack import Stack, timeline_over
from fourdct.threads import in_threads

FEWEST_FRAMES = 8
SETTINGS = SliceSettings(
    tuple(
        replace(stage, steps=stage.steps // 2 + 1, iterations=10) for stage in SliceSettings.stages
    )
)
"""With the surrogates known, the fields need few steps."""


def refitted_error(motion: Motion, stack: Stack) -> float | None:
    """In HU, when the fields are fitted from nothing to each half of the frames. A left-out frame
    keeps only its surrogates, which say what is to be predicted. None if halves would not do."""
    timeline, deformation = motion.timeline, motion.deformation
    few = stack.frame_counts.min() < FEWEST_FRAMES or timeline.seen is not None
    if few or motion.field_per_phase or is_phantom(motion) or not deformation.fields.any():
        return None

    def without(half: int) -> Motion:
        table = stack.table[:, 1 - half :: 2]
        used = table >= 0
        renumbered = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
        rest = Stack(stack.pixels[table[used]], stack.grid, renumbered)
        start = without_motion(stack.grid, deformation.surrogates[timeline.frame_of % 2 != half])
        moments = timeline_over(timeline.slice_ranges[:, 0], rest)
        fit = solve(rest, Solver(moments, start, None, SETTINGS), SETTINGS)
        found = fit.deformation if fit.explained else start
        return replace(motion, deformation=replace(found, surrogates=deformation.surrogates))

    accuracy = HeldOut.of(motion, stack, in_threads(without, (0, 1))).accuracy
    return accuracy.model_hu if accuracy else None
