"""Motions that a test makes by hand, in place of a fit."""

from dataclasses import replace

import numpy as np

from fourdct import Image, Motion
from fourdct.data import Breaths, Deformation, ScanLink, Slabs, Timeline, Ungated


def made_motion(
    grid, control_grid, fields, surrogates, timeline, breath, *, kind=Slabs, deepest=None, **given
):
    """A Motion of a blank scan on `grid`, with no change of density.

    `breath` is the representative one (step, surrogate), or None if the scan shows none. Its first
    state is also the shallowest and, unless told, the deepest. Other fields of the Motion may be
    `given` by name.
    """
    surrogates, still = np.float32(surrogates), np.zeros(len(fields), np.float32)
    density = np.zeros((len(fields), control_grid.size[2]), np.float32)
    breath = None if breath is None else np.float32(breath)
    inhale = still if breath is None else breath[0]
    usual = {
        "breaths": Breaths(
            breath, still, inhale if deepest is None else np.float32(deepest), inhale
        ),
        "residuals": np.ones(len(surrogates)),
        "explained": 0.9,
        "method": "free",
        "scan": ScanLink("", held=Image(np.zeros((1, *grid.shape), np.int16), grid)),
    }
    deformation = Deformation(surrogates, np.float32(fields), density, control_grid)
    return Motion(deformation, kind(timeline), grid=grid, **usual | given)


def as_ungated(motion):
    """The two fields of `motion` become an ungated scan's velocity and acceleration."""
    return replace(
        motion,
        deformation=replace(motion.deformation, surrogates=motion.deformation.surrogates[:0]),
        acquisition=Ungated(Timeline.at_one_position(motion.grid.size[2], 0)),
        breaths=None,
        residuals=np.ones(1),
        method="conjugate",
    )
