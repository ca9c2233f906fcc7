"""Converting attenuation to the units of a result, and checking it."""

import math

import numpy as np

from fourdct.data import ProjectionScan
from fourdct.data.image import AIR_HU, USUAL_WATER
from fourdct.errors import DataError, OptionError
from fourdct.progress import log


def check_units(units: str) -> None:
    if units not in ("HU", "mu"):
        raise OptionError(f"{units!r} is not a unit; choose HU or mu")


def checked_water(water: float | None, scan: ProjectionScan) -> float:
    if water is not None and not 1e-6 <= water < math.inf:
        raise OptionError(f"water's attenuation is about {USUAL_WATER}/mm, and cannot be {water:g}")
    return water or scan.water or USUAL_WATER


def in_units(voxels: np.ndarray, units: str, water: float, name: str) -> np.ndarray:
    """Checks attenuation in 1/mm, and converts it in place."""
    if units == "HU":
        voxels *= -AIR_HU / water
        voxels += AIR_HU
    check_voxels(voxels, name)
    return voxels


def check_voxels(voxels: np.ndarray, name: str) -> None:
    low, high = voxels.min(), voxels.max()
    if not np.isfinite([low, high]).all():
        raise DataError(f"{name}: gives voxels too large to hold; are its pixels line integrals?")
    if low == high and voxels.size > 1:
        log.warning("%s: every voxel comes out as %g; its views hold no patient", name, low)
