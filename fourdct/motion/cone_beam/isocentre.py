"""Where a cone-beam scan's isocentre lies in a planning CT."""

import numpy as np
from scipy import fft

from fourdct.data import Image, ProjectionScan, SliceScan
from fourdct.data.grid import Triple
from fourdct.data.image import AIR_HU
from fourdct.errors import DataError
from fourdct.motion.cone_beam.settings import ConeBeamSettings, IsocentreSettings
from fourdct.motion.stack import any_stack
from fourdct.progress import log
from fourdct.recon.cone_beam.field_of_view import default_grid, spans_in_view, within
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.projectors import whole_scan
from fourdct.resampling import resample


def find_isocentre(
    views: FilteredViews,
    scan: ProjectionScan,
    planning_ct: Image | SliceScan,
    remedy: str,
    settings: IsocentreSettings = ConeBeamSettings.prior_image.isocentre,
) -> Triple:
    """Finds the shift at which the two images correlate best, each blurred by its own breathing.

    `remedy` ends the message, if they do not match.
    """
    name, stack = scan.source.name, any_stack(planning_ct)
    voxel = (settings.voxel_mm,) * 3
    grid = default_grid(scan.geometry, views.orbit).resized(spacing=voxel)
    spans = spans_in_view(scan.geometry, views.orbit, grid)
    today = whole_scan(views, grid, spans, "finding the isocentre") / views.water
    mean = np.array(
        [stack.frames_at(z).mean(axis=0, dtype=np.float32) for z in range(len(stack.table))]
    )
    planned = resample(Image(mean[None], planning_ct.grid), planning_ct.grid.resized(spacing=voxel))
    fixed, moved = (v.clip(0, settings.densest) for v in (1 - planned.voxels[0] / AIR_HU, today))
    shift, match = _best_shift(fixed, moved, within(spans, grid), settings.least_overlap)
    if match < settings.least_correlation:
        raise DataError(
            f"{name}: does not look like the anatomy in {planning_ct.source.name} at any shift "
            f"(they correlate at {match:.2f}); check the patient and the axes, or {remedy}"
        )
    x, y, z = (planned.grid.origin + shift[::-1] * voxel - grid.origin).tolist()
    log.info(
        "%s: its isocentre lies at (%.1f, %.1f, %.1f) mm in %s, where the two correlate at %.2f",
        *(name, x, y, z, planning_ct.source.name, match),
    )
    return x, y, z


def _best_shift(
    fixed: np.ndarray, moved: np.ndarray, mask: np.ndarray, least_overlap: float
) -> tuple[np.ndarray, float]:
    """Finds where the first voxel of `moved` lies in `fixed`, and their correlation within `mask`.

    It is the masked correlation of Padfield, IEEE Trans Image Process 21:2706 (2012).
    """
    shape = [
        fft.next_fast_len(a + b, real=True) for a, b in zip(fixed.shape, moved.shape, strict=True)
    ]
    fixed, moved = ((v - v.mean()).astype(np.float32) for v in (fixed, moved))
    one, a, aa = (fft.rfftn(fixed**power, shape) for power in range(3))
    within, b, bb = (fft.rfftn(mask * moved**power, shape).conj() for power in range(3))

    def sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return fft.irfftn(first * second, shape)

    count, sum_a, sum_b = sums(one, within).clip(1), sums(a, within), sums(one, b)
    variances = (sums(aa, within) - sum_a**2 / count).clip(0) * (sums(one, bb) - sum_b**2 / count)
    # The floor keeps air against air from counting.
    match = (sums(a, b) - sum_a * sum_b / count) / np.sqrt(variances.clip((1e-3 * count) ** 2))
    allowed = np.where(count >= least_overlap * count.max(), match, -1)
    peak = np.array(np.unravel_index(allowed.argmax(), shape))
    below, above = (match[tuple(((peak + s * np.eye(3, dtype=int)) % shape).T)] for s in (-1, 1))
    curvature = np.minimum(below + above - 2 * allowed.max(), -1e-9)
    whole = np.where(peak < fixed.shape, peak, peak - shape)
    return whole + np.clip((below - above) / (2 * curvature), -0.5, 0.5), float(allowed.max())
