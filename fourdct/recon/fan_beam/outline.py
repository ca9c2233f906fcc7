"""The part of a fan-beam scan's field of view that the patient and the couch take up."""

import numpy as np

from fourdct.data import Grid, ProjectionScan
from fourdct.errors import DataError
from fourdct.recon.attenuation import checked_water
from fourdct.recon.fan_beam.helix import Helix

_LEAST_WATER_MM = 3.0
_MARGIN_MM = 6.0
_STEP_DEGREES = 4.0
_BATCH = 32


def cropped_to_patient(grid: Grid, scan: ProjectionScan, helix: Helix) -> Grid:
    """Crops the grid in x and y to where the views show more than air."""
    spot, (x, y, _) = helix.spots[0], scan.geometry.normals.T
    stride = max(int(np.radians(_STEP_DEGREES) / abs(helix.step)), 1)
    sampled, least = np.arange(0, len(x), stride), _LEAST_WATER_MM * checked_water(None, scan)
    batches = np.array_split(sampled, -(-len(sampled) // _BATCH))
    shaded = np.concatenate([scan.views(batch).mean(axis=1) > least for batch in batches])
    directions = np.arctan2(x, -y)[sampled, None] + spot.fans
    size, origin = list(grid.size), list(grid.origin)
    for axis, across in enumerate((np.cos(directions), np.sin(directions))):
        places = (across * spot.offsets)[shaded & (abs(across) >= np.cos(stride * helix.step))]
        if not len(places):
            raise DataError(f"{scan.source.name}: its views hold no patient, only air")
        ends = places.min() - _MARGIN_MM, places.max() + _MARGIN_MM
        first, end = np.searchsorted(grid.centres(axis), ends)
        size[axis], origin[axis] = end - first, grid.centres(axis)[first]
    return Grid((size[0], size[1], size[2]), grid.spacing, (origin[0], origin[1], origin[2]))
