"""From voxels and moments to the place and the time of a finding."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Timeline

Where = tuple[slice, slice, slice]
MOST_OF_A_KIND = 12


def peaks(strength: np.ndarray, least: float, edge: float) -> Iterator[tuple[Where, np.ndarray]]:
    """The patches above `edge` that reach `least`, strongest first: each one's box and its mask.

    The last takes in all that remain, so that none goes unreported.
    """
    labels, _ = ndimage.label(strength > edge, np.ones((3, 3, 3)))
    strong = strength >= least
    order = list(dict.fromkeys(labels[strong][np.argsort(-strength[strong])].tolist()))
    groups = [[label] for label in order[: MOST_OF_A_KIND - 1]] + [order[MOST_OF_A_KIND - 1 :]]
    for group in filter(None, groups):
        mask = np.isin(labels, group)
        where = ndimage.find_objects(mask.view(np.uint8))[0]
        yield where, mask[where]


def slab_box(grid: Grid, low: int, high: int) -> np.ndarray:
    return grid.part(np.s_[low:high, :, :]).box


def when(timeline: Timeline, moments: np.ndarray) -> dict[str, tuple[float, ...]]:
    """A finding's phases, or else its times."""
    if timeline.phases is not None:
        return {"phases": tuple(np.unique(timeline.phases[moments]).tolist())}
    if timeline.times is not None:
        return {"times": tuple(np.unique(timeline.times[moments].round(2)).tolist())}
    return {}
