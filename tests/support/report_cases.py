"""A small asymmetric patient and its motion, with answers in closed form."""

import numpy as np
from motions import made_motion
from scipy import ndimage

from fourdct import Grid, Image, Signal
from fourdct.data import ScanLink, Source, Timeline
from fourdct.motion.spline import control_grid_over

GRID = Grid((80, 40, 30), (2, 3, 4), (-70, -40, -90))
"""160 x 120 x 120 mm, all of it shown."""
PHASES = (0.0, 50.0)
BALL, RADIUS, PEAK_TO_PEAK = np.array([50.0, -10.0, -14.0]), 12, 24
"""At the patient's left, front and top. It is lowest at phase 0."""
SOFT_HU, BALL_HU = -300, 500
ARTIFACT_PHASE, ARTIFACT_Z = 1, -72
PERIOD_S, TIMES = 4.0, 3 + 0.5 * np.arange(24)


def ball_at(phase):
    return BALL - [0, 0, PEAK_TO_PEAK / 2 * np.cos(np.pi * phase / 50)]


def patient(grid=GRID, phases=PHASES, artifact=False, name="after"):
    z, y, x = np.meshgrid(*map(grid.centres, (2, 1, 0)), indexing="ij")
    voxels = np.full((len(phases), *grid.shape), SOFT_HU, np.int16)
    voxels[:, :, :3], voxels[..., :2] = -1000, -1000
    for volume, phase in zip(voxels, phases, strict=True):
        volume[np.linalg.norm(np.stack([x, y, z], -1) - ball_at(phase), axis=-1) < RADIUS] = BALL_HU
    if artifact:
        voxels[ARTIFACT_PHASE][(z < ARTIFACT_Z) & (x < 0)] = -1000
    return Image(voxels, grid, tuple(phases), source=Source(name, history=(f"made {name}",)))


def amplitude_at(times):
    return np.cos(2 * np.pi * times / PERIOD_S)


def trace(delay=0.0, **fields):
    times = np.arange(0, 23, 0.05)
    return Signal(times + delay, amplitude_at(times), **fields)


def motion(scan=None):
    """Two slabs, the lower of which has one bad frame; everything moves along z alone."""
    control_grid = control_grid_over(GRID, (60, 60, 60))
    fields = np.zeros((1, 3, *control_grid.shape), np.float32)
    fields[0, 2] = PEAK_TO_PEAK / 2
    breath = amplitude_at(PERIOD_S * np.arange(100) / 100)[:, None]
    residuals = np.repeat([10.0, 14.0], 12)
    residuals[5] = 77
    timeline = Timeline(np.array([[0, 10, 0, 12], [10, 30, 12, 24]]), TIMES)
    given = {"residuals": residuals, "scan": scan or ScanLink("", held=patient())}
    surrogates = amplitude_at(TIMES)[:, None]
    return made_motion(GRID, control_grid, fields, surrogates, timeline, breath, **given)


def grey(hu, level=-225, width=1550):
    return np.clip(255 * ((hu - level) / width + 0.5), 0, 255)


def blobs(mask):
    """(rows, columns) slices of each large patch of a picture, from left to right."""
    found = ndimage.find_objects(ndimage.label(ndimage.binary_opening(mask, np.ones((7, 7))))[0])
    return sorted(found, key=lambda box: box[1].start)
