"""How the lungs breathe: ventilation maps, the tidal volume and the diaphragm's amplitude."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Image, Motion
from fourdct.data.image import AIR_HU
from fourdct.errors import DataError, OptionError
from fourdct.metrics.masks import SOLID_HU, body_mask, lung_mask, spread_evenly
from fourdct.motion.state_maps import from_reference, to_reference
from fourdct.motion.states import State, StateSpace
from fourdct.planning.field import each_field, field_grid, field_states, map_of
from fourdct.planning.warp import pull
from fourdct.progress import log

METHODS = ("jacobian", "density")
SMOOTHING_MM = 6.0
"""The Gaussian over which densities are averaged. A voxel's own changes far less than its noise."""
MOST_DISAGREEMENT = 0.15
COARSE_MM, DIAPHRAGM_PLACES = 2.0, 300
WIDEST_END = 0.1
"""Of their largest section. Lungs that are wider in the first or last slice go on beyond it."""


def whole_lungs(volume: np.ndarray, grid: Grid) -> np.ndarray:
    """`lung_mask` out to the pleura and into the recesses, which are much of what changes."""
    core = lung_mask(volume, grid)
    pockets = ndimage.label(body_mask(volume) & (volume <= SOLID_HU))[0]
    touched = np.zeros(pockets.max() + 1, bool)
    touched[pockets[core]], touched[0] = True, False
    return touched[pockets] | core


def ventilation_map(
    motion: Motion,
    fixed: str,
    moving: str,
    method: str,
    reconstruct: Callable[[str, Grid], Image],
    grid: Grid | None = None,
) -> Image:
    """Each voxel's gain of volume over its own volume, in the lungs of the `fixed` state.

    It is the Jacobian less 1, or the ratio of the densities less 1; see Ding et al., Med Phys
    39:5084 (2012). `reconstruct` gives the volumes of a list of states.
    """
    if method not in METHODS:
        raise OptionError(f"there is no ventilation by {method!r}; choose {' or '.join(METHODS)}")
    start, ends = field_states(motion, fixed, moving)
    grid, name = grid or field_grid(motion, start.name), motion.source.name
    names = list(dict.fromkeys(state.name for state in (start, *ends)))
    volumes = dict(zip(names, reconstruct(",".join(names), grid).voxels, strict=True))
    before, voxel_ml = volumes[start.name], np.prod(grid.spacing) / 1000
    if not (lungs := whole_lungs(before, grid)).any():
        raise DataError(f"{name}: its images show no lungs within a chest wall")
    maps = np.zeros((len(ends), *grid.shape), np.float32)
    for out, end, field in zip(maps, ends, each_field(motion, start, ends, grid), strict=True):
        after, ratio = volumes[end.name], field.jacobian
        swollen = whole_lungs(after, grid)
        if method == "density":
            pull(after, grid, field, moved := np.empty(grid.shape, np.float32))
            ratio = _density_ratio(before, moved, lungs, swollen.sum() / lungs.sum(), grid)
        out[lungs] = np.asarray(ratio)[lungs] - 1
        mapped, seen = out.sum(dtype=float) * voxel_ml, (swollen.sum() - lungs.sum()) * voxel_ml
        agrees = (
            abs(mapped - seen) <= MOST_DISAGREEMENT * abs(seen) + 0.005 * lungs.sum() * voxel_ml
        )
        (log.info if agrees else log.warning)(
            "from %s to %s: the map sums to %.0f ml, and the lungs in the images change by %.0f ml",
            *(start.name, end.name, mapped, seen),
        )
    if not _is_whole(lungs):
        log.warning("%s: the lungs go on beyond its images, so the map has only part of them", name)
    return map_of(motion, maps, grid, start, ends, "ml/ml")


def _density_ratio(
    before: np.ndarray, after: np.ndarray, lungs: np.ndarray, swelling: float, grid: Grid
) -> np.ndarray:
    """Of the same tissue. The pleura is left out, where a small miss would read solid for lung.

    Blood flows in on inhaling, and would hide that much air. So the second densities are scaled to
    give the lungs the same mass: their mean density times their volume, which grew by `swelling`.
    """
    widths = SMOOTHING_MM / np.array(grid.spacing[::-1])
    both = lungs & (before <= SOLID_HU) & (after <= SOLID_HU)
    # The faint rim still counts where there is nothing else, as in a recess.
    weights = np.where(ndimage.binary_erosion(both), np.float32(1), np.float32(0.01) * both)
    first, second = (
        ndimage.gaussian_filter(weights * (volume - np.float32(AIR_HU)).clip(1), widths) + 1e-6
        for volume in (before, after)
    )
    return first / second * float(swelling * second.sum(dtype=float) / first.sum(dtype=float))


def _is_whole(lungs: np.ndarray) -> bool:
    areas = lungs.sum(axis=(1, 2))
    return bool(areas[[0, -1]].max() <= WIDEST_END * areas.max())


def breath_figures(motion: Motion, image: Image) -> dict[str, Any]:
    """The tidal volume and the diaphragm's amplitude, from `mc_recon`'s phases. None is unknown."""
    figures: dict[str, Any] = dict.fromkeys(("tidal_volume_ml", "whole_lungs", "diaphragm_mm"))
    if not image.phases or len(image.phases) < 2:
        return figures
    steps = np.rint(COARSE_MM / np.array(image.grid.spacing[1::-1])).clip(1).astype(int)
    coarse = np.s_[:, :: steps[0], :: steps[1]]
    grid, volumes = image.grid.part(coarse), image.voxels[:, *coarse]
    lungs = [whole_lungs(volume, grid) for volume in volumes]
    sizes = np.sum(lungs, axis=(1, 2, 3)) * np.prod(grid.spacing) / 1000
    if not sizes.all():
        return figures
    figures["tidal_volume_ml"] = round(float(np.ptp(sizes)))
    figures["whole_lungs"] = _is_whole(lungs[sizes.argmax()])
    exhale, space = int(sizes.argmin()), StateSpace.of(motion)
    if len(places := _diaphragm(lungs[exhale], grid)):
        home = to_reference(motion, State("", space.at_phase(image.phases[exhale])), places)
        heights = [from_reference(motion, state, home)[0][:, 2] for state in space.choose().each()]
        figures["diaphragm_mm"] = round(float(np.median(np.ptp(heights, axis=0))), 1)
    return figures


def _diaphragm(lungs: np.ndarray, grid: Grid) -> np.ndarray:
    """(place, xyz) on the lungs' lower surface. Its upper parts lie on the heart and the hila."""
    lowest, z = lungs.argmax(axis=0), np.flatnonzero(lungs.any(axis=(1, 2)))
    rows, columns = np.nonzero((lowest > 0) & (lowest < (z[0] + z[-1]) / 2))
    if len(rows) < lungs.any(axis=0).sum() / 4:
        return np.empty((0, 3))
    indices = np.column_stack([columns, rows, lowest[rows, columns]])
    return (grid.origin + indices * grid.spacing)[spread_evenly(len(rows), DIAPHRAGM_PLACES)]
