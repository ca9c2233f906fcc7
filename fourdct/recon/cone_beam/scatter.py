"""Estimates a cone beam's scatter and beam hardening, from the shading that they leave.

A few kernels' amplitudes and one hardening term are fitted, so that a coarse FDK image has uniform
fat, soft tissue and air, or else matches a planning CT. The image is linearised in each, as in the
empirical cupping correction of Kachelriess et al., Med Phys 33:1269 (2006). Those few numbers are
all that is taken from a planning CT, so none of its anatomy can enter an image.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from fourdct.data import Image, ProjectionScan
from fourdct.data.correction import (
    BEHIND_PATIENT,
    DEEPEST,
    LEAST_PRIMARY,
    Correction,
    Corrector,
    ScatterKernel,
    block_means,
)
from fourdct.data.image import USUAL_WATER
from fourdct.progress import log
from fourdct.recon.cone_beam.field_of_view import default_grid, spans_in_view, within
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.opposed import as_checked, check_signs
from fourdct.recon.cone_beam.orbit import classify_orbit
from fourdct.recon.cone_beam.panel import pixel_at_axis
from fourdct.recon.cone_beam.projectors import whole_scan
from fourdct.recon.cone_beam.shading import FAT, SOFT_TISSUE, ScatterSettings, UniformVoxels, placed
from fourdct.recon.ramp import Filter

LEAST_SHARE = 0.05
"""Of all tissue. With less of either class, the object is a phantom."""
MOST_MISPLACED = 0.3


def with_scatter_removed(scan: ProjectionScan, reference: Image | None = None) -> ProjectionScan:
    """Estimates and applies a correction, if the scan's settings ask for one and it has none."""
    if scan.settings.scatter != "auto" or scan.correction is not None:
        return scan
    check_signs(scan)  # A wrong sign would pass for shading.
    return as_checked(scan.with_correction(estimate_correction(scan, reference)))


class _CoarseScan:
    """Some of a scan's views on large pixels, and their FDK image under any correction."""

    def __init__(self, scan: ProjectionScan, settings: ScatterSettings) -> None:
        full, name = scan.geometry, scan.source.name
        field = default_grid(full, orbit := classify_orbit(full, name))
        width = 2 * orbit.radius / settings.voxels_across
        height = max(field.size[2] * field.spacing[2] / settings.slices, pixel_at_axis(full)[1])
        self.grid = field.resized(spacing=(width, width, height))
        picks = np.linspace(0, len(full) - 1, min(settings.views, len(full))).round().astype(int)
        scan = scan.only(picks := orbit.positions.argsort()[picks])
        self.side_mm = float(np.multiply(full.size, full.pitch).max())
        wanted = np.multiply(full.size, pixel_at_axis(full)) / (0.7 * min(width, height))
        columns, rows = np.minimum(np.maximum(np.ceil(wanted), 8), full.size).astype(int).tolist()
        across, down = block_means(full.size[0], columns), block_means(full.size[1], rows)
        self.views = np.concatenate([down @ batch @ across.T for batch in scan.batches()])
        self._beam = None if scan.open_beam is None else down @ scan.open_beam @ across.T
        u, v = (np.multiply(full.pitch, full.size) / (columns, rows)).tolist()
        corners = scan.geometry.corners + np.subtract((u, v), full.pitch) / 2
        self._panel = replace(scan.geometry, corners=corners, size=(columns, rows), pitch=(u, v))
        self._orbit = replace(orbit, positions=orbit.positions[picks])
        # The rim suffers from truncation, and the ends from the cone.
        self._spans = spans_in_view(self._panel, orbit, self.grid, (-0.05 * orbit.radius, -height))
        self.seen = within(self._spans, self.grid)

    def corrector(self, correction: Correction) -> Corrector:
        return Corrector(correction, self._panel.size, self._panel.pitch, self._beam)

    def image(self, views: np.ndarray) -> np.ndarray:
        scan = ProjectionScan(self._panel, views.__getitem__)
        filtered = FilteredViews(scan, self._orbit, Filter("hann", 1.0, 0.0), USUAL_WATER, True)
        return whole_scan(filtered, self.grid, self._spans, "estimating scatter")


def estimate_correction(
    scan: ProjectionScan, reference: Image | None = None, settings: ScatterSettings | None = None
) -> Correction:
    """Gives no correction at all, if none makes the image clearly more uniform."""
    settings, name = settings or ScatterSettings(), scan.source.name
    coarse = _CoarseScan(scan, settings)
    model = _Model(coarse, settings)
    values = np.zeros(len(model.units))
    image = plain = model.image(values)
    planned = (
        None if reference is None else placed(reference, image, coarse.seen, coarse.grid, name)
    )
    usual = settings.usual_hardening / model.units[-1]
    for spread in settings.spreads:
        voxels = UniformVoxels(image, coarse.seen, coarse.grid, planned, settings, name)
        probes = values + settings.probe * np.eye(len(values))
        slopes = np.array([model.image(probe) - image for probe in probes]) / settings.probe
        values = model.stepped(values, voxels.fit(image, spread, slopes, values, usual).step)
        image = model.image(values)
    voxels = UniformVoxels(image, coarse.seen, coarse.grid, planned, settings, name)
    before, after = (voxels.fit(each, settings.spreads[-1]) for each in (plain, image))
    log.debug("%s: shading of %.3f, and %.3f once corrected", name, before.residual, after.residual)
    if after.residual > (1 - settings.least_gain) * before.residual:
        log.info("%s: shows no shading from scatter or beam hardening, and is left as it is", name)
        return Correction()
    if reference is not None:
        water, anchor = after.level, reference.source.name
    elif LEAST_SHARE < after.fat_share < 1 - LEAST_SHARE:
        water, anchor = after.level / SOFT_TISSUE, "its fat and soft tissue"
        if after.misplaced > MOST_MISPLACED:
            log.warning(
                "%s: its fat and soft tissue are hard to tell apart, so HU may be off by 100 or "
                "more; give --reference, or check them and give --water",
                name,
            )
    else:
        main = FAT / SOFT_TISSUE if after.fat_share > 0.5 else 1
        water, anchor = main * after.level, "taking its main material for water"
    log.info(
        "%s: scatter is about %.0f%% of the signal behind the patient, and water %.4f/mm, by %s",
        *(name, 100 * model.usual_share(values), water, anchor),
    )
    return replace(model.correction(values), water=water)


class _Model:
    """The coarse image as a function of the parameters: the kernels' amplitudes, then hardening."""

    def __init__(self, coarse: _CoarseScan, settings: ScatterSettings) -> None:
        self._coarse, views = coarse, coarse.views[::4].clip(0, DEEPEST)
        self._kernels = [
            ScatterKernel(1.0, alpha, 1.0, max(width * coarse.side_mm, 1), mirrored=mirrored)
            for alpha, (width, mirrored) in product(settings.alphas, settings.widths)
        ]
        each = (coarse.corrector(Correction(kernels=(k,))).scatter(views) for k in self._kernels)
        shares = np.array([(scatter * np.exp(views)).ravel() for scatter in each])
        self.units = 1 / np.quantile([*shares, views.ravel() ** 2], 0.99, axis=1).clip(1e-3)
        """So much of a parameter changes the most affected line integrals by about 1."""
        self._shares = shares * self.units[:-1, None]
        self._behind = views.ravel() >= min(BEHIND_PATIENT, np.quantile(views, 0.9))

    def correction(self, values: np.ndarray) -> Correction:
        *amplitudes, hardening = (values * self.units).tolist()
        pairs = zip(self._kernels, amplitudes, strict=True)
        kernels = tuple(replace(kernel, amplitude=each) for kernel, each in pairs if each)
        return Correction(kernels=kernels, hardening=hardening)

    def image(self, values: np.ndarray) -> np.ndarray:
        coarse = self._coarse
        return coarse.image(coarse.corrector(self.correction(values))(coarse.views))

    def stepped(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Shortens a step that was linear in the logarithm, which steepens as the primary falls."""
        primary = (1 - values[:-1] @ self._shares).clip(LEAST_PRIMARY)
        loss = max(float(np.quantile(step[:-1] @ self._shares / primary, 0.99)), 1e-3)
        return (values - step * np.expm1(-loss) / loss).clip(0)

    def usual_share(self, values: np.ndarray) -> float:
        return float(np.median(values[:-1] @ self._shares[:, self._behind]))
