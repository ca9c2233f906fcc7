"""A scan whose views are computed when they are asked for."""

from collections.abc import Callable

import numpy as np

from fourdct.data import Geometry, ProjectionScan, Source
from fourdct.threads import in_threads

SIMULATED = Source(position="HFS")


def computed_scan(
    view: Callable[[int], np.ndarray],
    geometry: Geometry,
    times: np.ndarray | None,
    water: float | None,
) -> ProjectionScan:
    def views(indices: np.ndarray) -> np.ndarray:
        out = np.empty((len(indices), *geometry.size[::-1]), np.float32)
        chosen = np.arange(len(geometry))[indices].tolist()
        in_threads(lambda n: np.copyto(out[n], view(chosen[n])), range(len(chosen)))
        return out

    return ProjectionScan(geometry, views, times, water=water, source=SIMULATED)
