"""A registration's residuals as CSV."""

import numpy as np

from fourdct.data import Motion
from fourdct.io.tables.csv_output import format_csv


def residuals_csv(motion: Motion) -> str:
    """A row for each slice, by position and then in the order in which they were taken."""
    found, timeline = motion.registration, motion.timeline
    assert found is not None
    nothing = np.full(len(found.z), None)
    columns = {
        "z": found.z.round(3),
        "frame": found.moments - timeline.first_moments[timeline.position_of[found.moments]] + 1,
        "time": nothing if timeline.times is None else timeline.times[found.moments].round(3),
        "phase": nothing if timeline.phases is None else timeline.phases[found.moments],
        "over": np.where(found.in_lung, "lung", "body"),
        "before_hu": found.before.round(1),
        "after_hu": found.after.round(1),
        "failed": found.failed.astype(int),
    }
    order = np.lexsort((found.moments, found.z))
    return format_csv([*columns], zip(*(v[order].tolist() for v in columns.values()), strict=True))
