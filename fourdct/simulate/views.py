"""A scan whose views are computed when they are asked for."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from fourdct.data import Geometry, ProjectionScan


def computed_scan(
    view: Callable[[int], np.ndarray],
    geometry: Geometry,
    times: np.ndarray | None,
    water: float | None,
) -> ProjectionScan:
    def views(indices: np.ndarray) -> np.ndarray:
        out = np.empty((len(indices), *geometry.size[::-1]), np.float32)
        # Threads of our own, since numba's may not be entered by several callers at once.
        with ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS) as pool:
            for n, pixels in enumerate(pool.map(view, np.arange(len(geometry))[indices].tolist())):
                out[n] = pixels
        return out

    return ProjectionScan(geometry, views, times, water=water)
