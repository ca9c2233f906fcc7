"""When a ray was taken, in turns since the source passed a slice (Kim 2021: its target time)."""

from typing import NamedTuple

import numpy as np

from fourdct.recon.fan_beam.parallel import ParallelViews


class Lags(NamedTuple):
    """The lag is starts[view] + per_z * z + per_fan * side * asin(p / distance).

    In an axial scan, the source passes all the slices midway through their couch position.
    """

    starts: np.ndarray
    per_z: float
    per_fan: float
    wraps: np.ndarray
    """(view): 1 over the lag beyond which rays come from a turn earlier or later; or 0."""
    broken: np.ndarray
    """(view): whether some of its rays do."""


def lags_of(views: ParallelViews) -> Lags:
    helix = views.helix
    turn, per_fan = helix.views_per_turn, np.sign(helix.step) / (2 * np.pi)
    if helix.feed:
        per_z = -1 / (helix.feed * turn)
        starts = -per_z * (views.heights + helix.middle)
        return Lags(starts, per_z, per_fan, np.zeros(len(starts)), np.zeros(len(starts), bool))
    firsts, lengths, _ = np.array(helix.runs)[views.run_of].T
    closes = np.array([helix.closes(run) for run in helix.runs])[views.run_of]
    starts = (views.places - firsts - (lengths - 1) / 2) / turn
    wraps = closes * 2 * turn / lengths
    return Lags(starts, 0.0, per_fan, wraps, (np.abs(starts) + helix.margin / turn) * wraps > 1)
