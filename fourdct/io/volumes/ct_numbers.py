"""From an image's values to HU, by the same rules in every format."""

import numpy as np

from fourdct.data.image import AIR_HU
from fourdct.errors import OptionError
from fourdct.io.volumes.voxels import INT16, check_finite
from fourdct.progress import log
from fourdct.scan_settings import ImageOptions

PADDING_HU = -2000
"""Scanners mark the corners outside the field of view with this or less."""
AIR_BELOW_HU = -500
STORED_UNITS = "stored values"
"""Of a CT whose offset from HU is not known. Whatever needs HU refuses it."""
STORED_AIR, STORED_TISSUE = (-200, 200), (800, 1300)
LEAST_AIR, LEAST_TISSUE = 0.02, 0.1
"""Shares of an image, without its padding."""
MOST_MATERIALS = 50
SAMPLE_VOXELS = 200_003


def sample_of(voxels: np.ndarray) -> np.ndarray:
    """Values from all over an image. They are drawn at random, as a stride could follow an edge."""
    if voxels.size <= SAMPLE_VOXELS:
        return voxels.ravel()
    return voxels.flat[np.random.default_rng(0).integers(voxels.size, size=SAMPLE_VOXELS)]


def _share(values: np.ndarray, low: float, high: float) -> float:
    return np.count_nonzero((values >= low) & (values <= high)) / max(len(values), 1)


def _unpadded(sample: np.ndarray) -> np.ndarray:
    """Padding has one value, below all others; but so has the air of a phantom without noise."""
    least = sample.min()
    rest = sample[sample > max(least, PADDING_HU)] if least < AIR_BELOW_HU else sample
    if least != AIR_HU or (_has_air_at_zero(rest) and len(np.unique(rest)) > MOST_MATERIALS):
        return rest
    return sample


def _has_air_at_zero(values: np.ndarray) -> bool:
    return (
        _share(values, -np.inf, AIR_BELOW_HU) < LEAST_AIR / 10
        and _share(values, *STORED_AIR) >= LEAST_AIR
        and _share(values, *STORED_TISSUE) >= LEAST_TISSUE
    )


def in_hu(
    voxels: np.ndarray, name: str, options: ImageOptions, own_units: str | None = None
) -> tuple[np.ndarray, str, list[str]]:
    """Adds any offset and turns padding to air, in place if it can. Also gives units and notes.

    `own_units` are those that fourdct wrote into the file, whose values then stand as they are.
    """
    offset, is_optional = options.hu_offset, "hu_offset" in options.if_needed
    if is_optional and own_units == "HU":
        offset = None
    if offset is None and (own_units or options.as_first_released):
        return voxels, own_units or "HU", []
    flag = options.flag("hu-offset", "-1024")
    if own_units not in (None, "HU", STORED_UNITS):
        raise OptionError(f"--hu-offset is for a CT, and {name} is in {own_units}")
    values = _unpadded(sample_of(voxels))
    is_stored = _has_air_at_zero(values)
    if offset is None and is_stored:
        log.warning(
            "%s: its values are not HU, as air is near 0 and tissue near 1000; give %s, or "
            "whatever makes water 0",
            *(name, flag),
        )
        return voxels, STORED_UNITS, []
    if offset and offset > 0 and is_stored:
        raise OptionError(f"--hu-offset is added, and {name} has air near 0; give {flag}")
    if offset and offset < AIR_BELOW_HU and _share(values, -1100, AIR_BELOW_HU) >= LEAST_AIR:
        if not is_optional:
            raise OptionError(f"{name} has air near -1000 HU already; leave out --hu-offset")
        offset = None
    voxels, padded = _shifted(voxels, offset or 0)
    check_finite(voxels, name)
    notes = [f"{offset:g} added to the values"] if offset else []
    return voxels, "HU", notes + ["padding turned to air"] * padded


def _shifted(voxels: np.ndarray, offset: float) -> tuple[np.ndarray, bool]:
    highest = PADDING_HU - min(offset, 0)
    padded = float(voxels.min()) <= highest
    if offset % 1 or max(float(voxels.max()) + offset, abs(offset)) > INT16.max:
        voxels = voxels.astype(np.float32, copy=False)
    for plane in voxels.reshape(-1, *voxels.shape[-2:]) if offset or padded else ():
        with np.errstate(over="ignore"):
            plane[:] = np.where(plane <= highest, AIR_HU, plane + np.float32(offset))
    return voxels, padded
