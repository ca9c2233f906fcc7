"""How fast a surrogate changes."""

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from fourdct.data import Timeline

LONGEST_STEP = 2.5
"""In usual steps between frames. A longer pause starts another run of frames."""


def rate_matrix(timeline: Timeline) -> sparse.csr_array:
    """(moment, moment): a surrogate's slope within each couch position, in no particular unit."""
    blocks = []
    for visit in timeline.moments_by_position:
        count = visit.stop - visit.start
        if timeline.phases is not None:
            phases, eye = timeline.phases[visit], np.eye(count)
            spans = (np.roll(phases, -1) - np.roll(phases, 1)) % 100
            blocks.append(
                (np.roll(eye, 1, 1) - np.roll(eye, -1, 1)) / np.maximum(spans, 1)[:, None]
            )
        elif timeline.times is not None and (np.diff(timeline.times[visit]) > 0).all():
            blocks += [_spline_slopes(run) for run in runs(timeline.times[visit])]
        else:
            blocks.append(_spline_slopes(np.arange(count)))
    return sparse.csr_array(sparse.block_diag(blocks))


def runs(times: np.ndarray) -> list[np.ndarray]:
    """Rising times, split at the pauses."""
    steps = np.diff(times)
    return (
        np.split(times, 1 + np.flatnonzero(steps > LONGEST_STEP * np.median(steps)))
        if len(steps)
        else [times]
    )


def _spline_slopes(times: np.ndarray) -> sparse.csr_array:
    if len(times) < 2:
        return sparse.csr_array((1, 1))
    slopes = CubicSpline(times, np.eye(len(times)), bc_type="natural")(times, 1)
    return sparse.csr_array(np.where(np.abs(slopes) > 1e-5 * np.abs(slopes).max(), slopes, 0))
