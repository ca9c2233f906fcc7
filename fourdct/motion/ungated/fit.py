"""Motion during an ungated scan, from conjugate partial-angle images (Kim 2021).

The paper registers one pair of images for each slice, and takes motion to be linear in time.
Here every pair that sees a slice is fitted at once, by Gauss-Newton, to a velocity and an
acceleration about the time at which the source passed it.
"""

from dataclasses import replace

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
from fourdct.data.image import AIR_HU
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
from fourdct.motion.ungated.partial_angles import coarser, conjugate_pairs
from fourdct.motion.ungated.settings import SlopePenaltySettings, Stage, UngatedSettings
from fourdct.progress import log, progress
from fourdct.recon.fan_beam.fbp import default_grid, parallel_views
from fourdct.recon.fan_beam.helix import Helix, classify_helix
from fourdct.recon.fan_beam.outline import cropped_to_patient

LONGEST_TURNS = 3.0
"""A slice may be in the beam for so many turns. A parabola cannot follow breathing for longer."""
SPLINE_OVERLAP = 0.15
"""Turns a Hessian that is summed under a spline into about its coefficient's diagonal entry."""


def is_ungated(scan: Scan, request: FitRequest) -> bool:
    """Whether it is a fan-beam scan that is too fast to show a breath, or is to be taken as one."""
    if not isinstance(scan, ProjectionScan) or not scan.fan_beam:
        return False
    if request.asked_method is not None or request.signal is not None:
        return request.asked_method == "conjugate"
    helix = classify_helix(scan.geometry, scan.source.name)
    return not helix.feed or turns_in_beam(helix) <= LONGEST_TURNS


def fit_ungated(scan: ProjectionScan, _: FitRequest, settings: UngatedSettings) -> Motion:
    """Fits a velocity and an acceleration field, coarse to fine."""
    name, images = scan.source.name, settings.images
    helix = classify_helix(scan.geometry, name)
    _check_scan(helix, name, images.sectors)
    pixel, step = max(images.pixel_mm, helix.pixel), max(images.slice_mm, helix.row_height)
    grid = cropped_to_patient(default_grid(helix).resized(None, (pixel, pixel, step)), scan, helix)
    fine, coarse, solid = _data_terms(scan, helix, grid, settings)
    deformation = without_motion(grid, np.zeros((0, 2)))
    for term in (fine, coarse):
        term.evaluate(deformation)
    before = fine.variance
    for stage in progress(settings.stages, "fitting"):
        term = coarse if stage.coarse else fine
        control_grid = control_grid_over(
            grid, (stage.control_mm, stage.control_mm, stage.control_z_mm)
        )
        deformation = on_control_grid(deformation, control_grid)
        for _step in range(stage.steps):
            deformation = _stepped(deformation, term, stage, settings.regulariser)
            log.debug("%g mm control grid: residual %.2f HU", stage.control_mm, term.variance**0.5)
    fine.evaluate(deformation)  # A step evaluates only the motion that it starts from.
    explained = max(1 - fine.variance / before, 0.0) if before else 0.0
    speeds = np.linalg.norm(displacement(deformation, np.eye(2)[0], grid)[:, solid], axis=0)
    log.info(
        "%s: tissue moves up to %.1f mm in a turn, which explains %.0f%% of the difference "
        "between conjugate images; residual %.1f HU",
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


def _check_scan(helix: Helix, name: str, sectors: int) -> None:
    if (turns := turns_in_beam(helix)) > LONGEST_TURNS:
        raise DataError(
            f"{name}: keeps each slice in the beam for {turns:.1f} turns, and conjugate images "
            f"can follow motion for {LONGEST_TURNS:g}"
        )
    if helix.views_per_turn < 4 * sectors or len(helix.spots[0].row_heights) < 4:
        raise DataError(f"{name}: conjugate images need {4 * sectors} views a turn, and 4 rows")


def _data_terms(
    scan: ProjectionScan, helix: Helix, grid: Grid, settings: UngatedSettings
) -> tuple[PairDataTerm, PairDataTerm, np.ndarray]:
    """The fine and the coarse data term, and which voxels of the grid are not air."""
    cutoff, data_term = min(2 * helix.pixel / grid.spacing[0], 1), settings.data_term
    views, _ = parallel_views(scan, grid, "hann", cutoff, grid.spacing[2], draft=True)
    pairs, patient = conjugate_pairs(views, grid, settings.images)
    solid = ndimage.uniform_filter(patient, 3) > data_term.air_hu - AIR_HU
    if not pairs or grid.size[2] < 3 or not solid.any():
        raise DataError(
            f"{scan.source.name}: shows no three slices of a patient twice, half a turn apart, so "
            "it shows no motion; use recon-fbp"
        )
    near = solid.any(axis=0)
    if margin := round(data_term.margin_mm / settings.images.pixel_mm):
        near = ndimage.binary_dilation(near, iterations=margin)
    coarse = PairDataTerm(*coarser(pairs, grid), near[::2, ::2], views, data_term)
    return PairDataTerm(pairs, grid, near, views, data_term), coarse, solid


def _stepped(
    deformation: Deformation, term: PairDataTerm, stage: Stage, settings: SlopePenaltySettings
) -> Deformation:
    """The deformation after one Gauss-Newton step."""
    control_grid, cells = deformation.control_grid, term.cells
    hessian, gradient = term.evaluate(deformation)
    bases = [basis(control_grid, axis, cells.centres(axis)) for axis in (2, 1, 0)]
    adjoints = [matrix.T.tocsr() for matrix in bases]
    present = deformation.fields.reshape(2, 3, -1)
    regulariser = _regulariser(control_grid, present[0], term.lags.per_z, settings)
    regulariser *= settings.weight * term.noise_variance / np.prod(term.grid.spacing)

    def regulariser_product(fields: np.ndarray) -> np.ndarray:
        by_axis = fields.reshape(2, 3, -1).swapaxes(1, 2).reshape(-1, 3)
        return (regulariser @ by_axis).reshape(2, -1, 3).swapaxes(1, 2).ravel()

    def at_control_points(values: np.ndarray) -> np.ndarray:
        return separable(adjoints, values.reshape(-1, *cells.shape)).reshape(len(values), -1)

    def product(change: np.ndarray) -> np.ndarray:
        at_cells = separable(bases, change.reshape(6, *control_grid.shape)).reshape(6, -1)
        data_product = at_control_points(np.einsum("abi,bi->ai", hessian, at_cells))
        return data_product.ravel() + regulariser_product(change)

    diagonal = SPLINE_OVERLAP * at_control_points(np.einsum("aai->ai", hessian))
    diagonal = diagonal.reshape(present.shape)
    diagonal += regulariser.diagonal().reshape(2, 1, -1)
    descent = -at_control_points(gradient).ravel() - regulariser_product(present)
    operator = LinearOperator((present.size,) * 2, product, dtype=float)
    jacobi = sparse.diags_array(1 / diagonal.ravel())
    change, _ = cg(operator, descent, rtol=stage.tolerance, maxiter=stage.iterations, M=jacobi)
    fields = deformation.fields + change.reshape(deformation.fields.shape)
    return replace(deformation, fields=fields.astype(np.float32))


def _regulariser(
    control_grid: Grid, velocity: np.ndarray, lag_per_z: float, settings: SlopePenaltySettings
) -> sparse.csr_array:
    """The matrix, by field and control point, of the penalty on both fields' slopes.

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
            # The Huber-like cost of shear, as weights that are held during this step.
            shear = ((slopes @ velocity.T) ** 2).sum(axis=1)
            weights = (1 + shear / settings.sliding_strain**2) ** -0.5
            rows = sparse.block_diag([slopes, settings.acceleration_factor**0.5 * slopes])
        else:
            weights = np.full(slopes.shape[0], settings.z_factor)
            time_steps = along(axis, np.abs(steps) * lag_per_z)
            rows = sparse.block_array(
                [[slopes, time_steps], [None, settings.z_acceleration_factor**0.5 * slopes]]
            )
        matrix += rows.T @ sparse.diags_array(np.tile(weights, 2)) @ rows
    return sparse.csr_array(matrix * np.prod(control_grid.spacing))
