"""Motion during an ungated scan, from conjugate partial-angle images (Kim 2021).

The paper registers one pair of images for each slice, and takes motion to be linear in time.
Here every pair that sees a slice is fitted at once, by Gauss-Newton, to a velocity and an
acceleration about the time at which the source passed it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg

from fourdct.data import (
    Deformation,
    Grid,
    Motion,
    ProjectionScan,
    Scan,
    ScanLink,
    Timeline,
    Ungated,
)
from fourdct.errors import DataError
from fourdct.kernels.separable import separable
from fourdct.motion.requests import FitRequest
from fourdct.motion.result import source_of
from fourdct.motion.settings import as_recorded
from fourdct.motion.spline import (
    basis,
    control_grid_over,
    displacement,
    on_control_grid,
    without_motion,
)
from fourdct.motion.ungated.data_term import PairDataTerm
from fourdct.motion.ungated.partial_angles import SECTORS, coarser, conjugate_pairs
from fourdct.motion.ungated.settings import UngatedSettings
from fourdct.progress import log, progress
from fourdct.recon.fan_beam.fbp import default_grid, parallel_views
from fourdct.recon.fan_beam.helix import Helix, classify_helix
from fourdct.recon.fan_beam.lags import lags_of
from fourdct.recon.fan_beam.outline import cropped_to_shadow

F32 = np.float32


class Stage(NamedTuple):
    coarse: bool
    control_mm: float
    control_z_mm: float
    steps: int


STAGES = Stage(True, 32, 24, 4), Stage(True, 16, 18, 2), Stage(False, 12, 18, 3)
PIXEL_MM, SLICE_MM = 2.0, 1.5
STIFFNESS = 30.0
"""Of the velocity, in mm a turn, against the residual in units of its noise."""
ACCELERATION_SHARE = 0.6
Z_SHARE, Z_ACCELERATION_SHARE = 4.0, 0.03
"""Motion at one moment changes little along z, but the acceleration changes with time."""
SLIDING = 0.05
"""Shear in a turn beyond this costs only linearly."""
NOT_AIR, MARGIN_MM = 300, 10.0
LONGEST_TURNS = 3.0
"""For which a slice may be in the beam: a parabola cannot follow breathing for longer."""


def is_ungated(scan: Scan, request: FitRequest) -> bool:
    """Whether it is a fan-beam scan that is too fast to show a breath, or is to be taken as one."""
    if not isinstance(scan, ProjectionScan) or not scan.fan_beam:
        return False
    if request.asked_method is not None or request.signal is not None:
        return request.asked_method == "conjugate"
    helix = classify_helix(scan.geometry, scan.source.name)
    return not helix.feed or turns_in_beam(helix) <= LONGEST_TURNS


def fit_ungated(scan: ProjectionScan, _: FitRequest, settings: UngatedSettings) -> Motion:
    name = scan.source.name
    helix = classify_helix(scan.geometry, name)
    _check_scan(helix, name)
    pixel, step = max(PIXEL_MM, helix.pixel), max(SLICE_MM, helix.row_height)
    grid = cropped_to_shadow(default_grid(helix).resized(None, (pixel, pixel, step)), scan, helix)
    fine, coarse, solid = _levels(scan, helix, grid)
    deformation = without_motion(grid, np.zeros((0, 2)))
    for level in (fine, coarse):
        level.measure(deformation)
    before = fine.variance
    for stage in progress(STAGES, "fitting"):
        level = coarse if stage.coarse else fine
        control_grid = control_grid_over(
            grid, (stage.control_mm, stage.control_mm, stage.control_z_mm)
        )
        deformation = on_control_grid(deformation, control_grid)
        for _step in range(stage.steps):
            deformation = _improved(deformation, level)
            log.debug("%g mm knots: misfit %.2f HU", stage.control_mm, level.variance**0.5)
    explained = max(1 - fine.variance / before, 0.0) if before else 0.0
    speeds = np.linalg.norm(displacement(deformation, np.eye(2)[0], grid)[:, solid], axis=0)
    log.info(
        "%s: tissue moves up to %.1f mm in a turn, which explains %.0f%% of the difference "
        "between conjugate images; misfit %.1f HU",
        *(name, np.quantile(speeds, 0.99), 100 * explained, fine.variance**0.5),
    )
    return Motion(
        deformation,
        Ungated(Timeline.at_one_position(grid.size[2], 0)),
        breaths=None,
        residuals=np.array([fine.variance**0.5]),
        explained=explained,
        method="conjugate",
        grid=grid,
        scan=ScanLink.to(scan),
        source=source_of(scan),
        settings=as_recorded(settings),
    )


def turns_in_beam(helix: Helix) -> float:
    longest = max(run.length for run in helix.runs) / helix.views_per_turn
    return min(1 / helix.pitch, longest) if helix.feed else longest


def _check_scan(helix: Helix, name: str) -> None:
    if (turns := turns_in_beam(helix)) > LONGEST_TURNS:
        raise DataError(
            f"{name}: keeps each slice in the beam for {turns:.1f} turns, and conjugate images "
            f"can follow motion for {LONGEST_TURNS:g}"
        )
    if helix.views_per_turn < 4 * SECTORS or len(helix.spots[0].levels) < 4:
        raise DataError(f"{name}: conjugate images need {4 * SECTORS} views a turn, and 4 rows")


def _levels(
    scan: ProjectionScan, helix: Helix, grid: Grid
) -> tuple[PairDataTerm, PairDataTerm, np.ndarray]:
    """The fine and the coarse one, and which voxels of the grid are not air."""
    cutoff = min(2 * helix.pixel / grid.spacing[0], 1)
    views, _ = parallel_views(scan, grid, "hann", cutoff, grid.spacing[2])
    (pairs, patient), lags = conjugate_pairs(views, grid), lags_of(views)
    solid = ndimage.uniform_filter(patient, 3) > NOT_AIR
    if not pairs or grid.size[2] < 3 or not solid.any():
        raise DataError(
            f"{scan.source.name}: shows no three slices of a patient twice, half a turn apart, so "
            "it shows no motion; use recon-fbp"
        )
    near = ndimage.binary_dilation(solid.any(axis=0), iterations=round(MARGIN_MM / PIXEL_MM))
    coarse = PairDataTerm(*coarser(pairs, grid), near[::2, ::2], helix, lags)
    return PairDataTerm(pairs, grid, near, helix, lags), coarse, solid


def _improved(deformation: Deformation, level: PairDataTerm) -> Deformation:
    control_grid, cells = deformation.control_grid, level.cells
    curvature, slope = level.measure(deformation)
    spread = [basis(control_grid, axis, cells.centres(axis)) for axis in (2, 1, 0)]
    gather = [matrix.T.tocsr() for matrix in spread]
    present = deformation.fields.reshape(2, 3, -1)
    penalty = _penalty(control_grid, present[0], level.lags.per_z)
    penalty *= STIFFNESS * level.noise / np.prod(level.grid.spacing)

    def resistance(fields: np.ndarray) -> np.ndarray:
        by_axis = fields.reshape(2, 3, -1).swapaxes(1, 2).reshape(-1, 3)
        return (penalty @ by_axis).reshape(2, -1, 3).swapaxes(1, 2).ravel()

    def at_knots(values: np.ndarray) -> np.ndarray:
        return separable(gather, values.reshape(-1, *cells.shape)).reshape(len(values), -1)

    def product(change: np.ndarray) -> np.ndarray:
        moved = separable(spread, change.reshape(6, *control_grid.shape)).reshape(6, -1)
        forces = at_knots(np.einsum("abi,bi->ai", curvature, moved))
        return forces.ravel() + resistance(change)

    # The factor stands in for the overlap of neighbouring splines.
    diagonal = 0.15 * at_knots(np.einsum("aai->ai", curvature)).reshape(present.shape)
    diagonal += penalty.diagonal().reshape(2, 1, -1)
    pull = -at_knots(slope).ravel() - resistance(present)
    operator = LinearOperator((present.size,) * 2, product, dtype=float)
    scaling = sparse.diags_array(1 / diagonal.ravel())
    change, _ = cg(operator, pull, rtol=1e-2, maxiter=40, M=scaling)
    fields = deformation.fields + change.reshape(deformation.fields.shape)
    return replace(deformation, fields=fields.astype(F32))


def _penalty(control_grid: Grid, velocity: np.ndarray, lag_per_z: float) -> sparse.csr_array:
    """(power and control point) squared: the slopes of both fields, steep ones only linearly.

    Neighbouring slices were passed at different times, so their velocities differ by the
    acceleration even in a rigid body. Allowing for that is also what pins the acceleration down.
    """

    def along(axis: int, matrix: np.ndarray) -> sparse.csr_array:
        factors = [sparse.eye_array(count) for count in control_grid.shape]
        factors[axis] = sparse.csr_array(matrix)
        return sparse.kron(sparse.kron(*factors[:2]), factors[2], "csr")

    matrix = 1e-5 * sparse.eye_array(2 * velocity.shape[1])
    for axis in range(3):
        steps = np.diff(np.eye(control_grid.shape[axis]), axis=0)
        slopes = along(axis, steps / control_grid.spacing[2 - axis])
        if axis:
            firmness = (1 + ((slopes @ velocity.T) ** 2).sum(axis=1) / SLIDING**2) ** -0.5
            rows = sparse.block_diag([slopes, ACCELERATION_SHARE**0.5 * slopes])
        else:
            firmness = np.full(slopes.shape[0], Z_SHARE)
            catching_up = along(axis, np.abs(steps) * lag_per_z)
            rows = sparse.block_array(
                [[slopes, catching_up], [None, Z_ACCELERATION_SHARE**0.5 * slopes]]
            )
        matrix += rows.T @ sparse.diags_array(np.tile(firmness, 2)) @ rows
    return sparse.csr_array(matrix * np.prod(control_grid.spacing))
