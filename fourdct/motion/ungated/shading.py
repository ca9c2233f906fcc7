"""The shading that motion-compensated FBP adds by itself, predicted and removed.

The ramp filter spreads each edge sideways, and those tails cancel only if every view of them is
moved alike. Where a lung slides past still ribs, they are not. One residual iteration mends that.

It needs no projector. By the Fourier slice theorem, the views of a few directions give a slice's
spectrum in a wedge. So with a wedge filter W, and the warp T from a view's moment, the method
makes T W g of the patient g at that moment, where W T g is wanted.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from fourdct.data import Grid, Motion
from fourdct.kernels.fan_beam.passing import warp_slab
from fourdct.kernels.separable import separable
from fourdct.motion.spline import basis
from fourdct.motion.ungated.in_voxels import fields_in_voxels, linear_terms, whole_vectors
from fourdct.motion.ungated.settings import ReconstructionSettings
from fourdct.progress import quietly
from fourdct.recon.fan_beam.fbp import parallel_views
from fourdct.recon.fan_beam.parallel import ParallelViews
from fourdct.recon.fan_beam.planes import reconstruct_planes
from fourdct.threads import in_threads

_MARGIN_MM = 8.0
"""Along z, for tissue that moves into the slices."""
_PADDING = 1.4
"""Of a slice, so that the wedges' tails do not wrap round."""


def remove_shading(
    voxels: np.ndarray,
    grid: Grid,
    motion: Motion,
    views: ParallelViews,
    settings: ReconstructionSettings,
) -> None:
    """Corrects `voxels` (z, y, x) in 1/mm, from a draft of the whole patient in those slices."""
    helix, zs = views.helix, grid.centres(2)
    pixel = max(settings.shading_pixel_mm, helix.pixel)
    step = max(settings.shading_slice_mm, helix.row_height)
    coarse = whole_vectors(motion.grid.resized(spacing=(pixel, pixel, step)))
    first, end = np.searchsorted(coarse.centres(2), zs[[0, -1]] + (-_MARGIN_MM, _MARGIN_MM))
    if end - first < 4:
        return
    origin = (*coarse.origin[:2], coarse.centres(2)[first])
    coarse = replace(coarse, size=(*coarse.size[:2], end - first), origin=origin)
    with quietly():
        drafts, _ = parallel_views(
            views.scan, coarse, "hann", helix.pixel / pixel, step, water=views.water, draft=True
        )
        draft = reconstruct_planes(drafts, coarse, coarse.centres(2))
    shading = predicted_shading(draft, coarse, motion, drafts, settings.shading_wedges)
    inside = np.hypot(grid.centres(0), grid.centres(1)[:, None]) <= helix.radius
    bases = [basis(coarse, axis, grid.centres(axis)) for axis in (2, 1, 0)]
    shading = separable(bases, ndimage.spline_filter(shading, output=np.float32, mode="nearest"))
    voxels -= shading * inside * helix.covers(zs)[:, None, None]


def predicted_shading(
    draft: np.ndarray, grid: Grid, motion: Motion, views: ParallelViews, wedges: int
) -> np.ndarray:
    """The sum, over the wedges, of the weighted mean of T W g - W T g in their views."""
    fields, zs = fields_in_voxels(motion.deformation, grid), grid.centres(2)
    table = views.by_direction(views.seeing(zs[0], zs[-1]))
    padded = [fft.next_fast_len(int(_PADDING * count), True) for count in grid.shape[1:]]
    angles = np.arctan2(fft.fftfreq(padded[0])[:, None], fft.rfftfreq(padded[1]))
    reach = views.helix.reach * (1 + views.radius / views.helix.distance / 2) + _MARGIN_MM / 2
    found = {}

    def add_wedge(index: int) -> None:
        apart = (angles / np.pi * wedges - index + wedges / 2) % wedges - wedges / 2
        gains = np.maximum(1 - np.abs(apart), 0).astype(np.float32)
        gains[0, 0] = 1 / wedges

        def filtered(slab: np.ndarray) -> np.ndarray:
            whole = fft.irfft2(fft.rfft2(slab, padded) * gains, padded)
            return np.ascontiguousarray(whole[:, : grid.size[1], : grid.size[0]])

        sums, weights = np.zeros((2, *grid.shape), np.float32)
        chosen = table[index * len(table) // wedges]
        chosen = chosen[chosen >= 0]
        for view, terms in zip(chosen, linear_terms(views, chosen, grid), strict=True):
            middle = views.heights[view] + views.helix.middle
            low, end = np.searchsorted(zs, (middle - reach, middle + reach))
            if end - low < 2:
                continue
            then, made, wanted, weight = np.empty((4, *draft[low:end].shape), np.float32)
            warp_slab(draft[low:end], low, terms[None], fields, -1, then, weight)
            warp_slab(filtered(then), low, terms[None], fields, 1, made, weight)
            warp_slab(then, low, terms[None], fields, 1, wanted, weight)
            sums[low:end] += weight * (made - filtered(wanted))
            weights[low:end] += weight
        found[index] = sums / np.maximum(weights, np.float32(1e-30))

    in_threads(add_wedge, range(wedges))
    return np.sum([found[index] for index in range(wedges)], axis=0)
