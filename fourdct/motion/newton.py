"""One Gauss-Newton step for the fields and the time courses together.

It takes the place of the gradient and hypergradient steps of Huang 2024, eq. 5-10.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fourdct.data import Deformation
from fourdct.kernels import normal
from fourdct.kernels.lanes import WIDTH, aligned_zeros
from fourdct.kernels.separable import along
from fourdct.motion.level import Level
from fourdct.motion.smoothness import Smoothness, by_plane
from fourdct.motion.spline import basis

F32 = np.float32
Pair = tuple[np.ndarray, np.ndarray]
"""Something for the coefficients (z, course and axis, y, x), and for the courses."""
REFERENCE_FOLLOWS = 0.9995
SPARE_CELLS = 5
"""Layers of the reference beyond either end of the scan."""


@dataclass(frozen=True, eq=False)
class CoursePrior:
    """What is known of the courses, flattened: a penalty s' matrix s - 2 target' s."""

    matrix: sparse.csr_array
    target: np.ndarray
    freedom: sparse.csr_array
    """Its columns span the changes that are allowed."""
    pins: np.ndarray
    """A change must also be orthogonal to each of its columns."""


class Misfit:
    """The misfit's Gauss-Newton model about the deformation that `level` last measured."""

    def __init__(self, level: Level, deformation: Deformation) -> None:
        self.level = level
        self.spread = [basis(deformation.knots, axis, level.centres[axis]) for axis in range(3)]
        self.gather = [matrix.T.tocsr() for matrix in self.spread]
        _, rows, strips, entries = level.sums.shape[:4]
        moments, count = deformation.courses.shape
        # Seams lie midway between two layers; the fraction makes them round one way.
        heights = level.centres[2] - level.centres[2][0] + (SPARE_CELLS + 0.2) * level.thickness
        depth = int(heights.max() / level.thickness) + SPARE_CELLS + 2
        self.cells = normal.Cells(
            level.sums[0],
            level.sums[1],
            level.entries,
            level.occupied,
            self._at_cells(by_plane(deformation.fields)),
            deformation.courses,
            heights.astype(F32),
            level.thickness,
            aligned_zeros((rows, strips, depth, 6, WIDTH)),
            aligned_zeros((rows, strips, entries, WIDTH)),
            np.zeros((rows, strips, entries, 2), np.int32),
        )
        blocks = np.zeros((rows, moments, count, count), F32)
        normal.settle(self.cells, blocks)
        self.course_blocks = blocks.sum(axis=0, dtype=float)
        self.on_cells = np.zeros_like(self.cells.fields)

    def descent(self) -> Pair:
        return self._apply(self.cells.fields, self.cells.courses, True)

    def product(self, d_fields: np.ndarray, d_courses: np.ndarray) -> Pair:
        return self._apply(self._at_cells(d_fields), d_courses.astype(F32), False)

    def firmness(self) -> np.ndarray:
        """(z, axis, y, x): how firmly the slices near each knot hold it."""
        level = self.level
        layers = [
            level.sums[0, :, :, level.entries_of(layer), :3].sum(axis=2)
            for layer in range(len(level.layers))
        ]
        return self._at_knots(
            np.array(layers).transpose(0, 3, 1, 2, 4).reshape(len(layers), 3, len(layers[0]), -1)
        )

    def _apply(self, d_cells: np.ndarray, d_courses: np.ndarray, residual: bool) -> Pair:
        on_courses = np.zeros((len(self.cells.occupied), *d_courses.shape), F32)
        normal.product(
            self.cells,
            d_cells,
            d_courses,
            residual,
            0.0 if self.level.fixed else REFERENCE_FOLLOWS,
            self.on_cells,
            on_courses,
        )
        return self._at_knots(self.on_cells), on_courses.sum(axis=0, dtype=float)

    def _at_cells(self, coefficients: np.ndarray) -> np.ndarray:
        x, y, z = self.spread
        return along(z, along(y, along(x, coefficients, 3), 2), 0)

    def _at_knots(self, values: np.ndarray) -> np.ndarray:
        x, y, z = self.gather
        return along(x, along(y, along(z, values, 0), 2), 3)


def _field_preconditioner(
    misfit: Misfit, smoothness: Smoothness
) -> Callable[[np.ndarray], np.ndarray]:
    """Diagonal, once each plane's courses are mixed so that neither term couples them."""
    nz, count, _ = smoothness.scatter.shape
    extra = smoothness.extra.T[..., None] * np.eye(count)
    scatter = smoothness.scatter[:, None] + 0.01 * np.eye(count)
    root = np.linalg.inv(np.linalg.cholesky(scatter + extra))
    spectrum, axes = np.linalg.eigh(root @ scatter @ root.swapaxes(2, 3))
    axes = (root.swapaxes(2, 3) @ axes).astype(F32)
    # The factors stand in for the overlap of neighbouring splines.
    seen = spectrum[..., None] * 0.15 * misfit.firmness().reshape(nz, 3, 1, -1)
    inverse = (1 / (seen + 0.4 * smoothness.diagonal.reshape(nz, 3, 1, -1))).astype(F32)

    def apply(residual: np.ndarray) -> np.ndarray:
        out = np.empty_like(residual)
        old, new = (v.reshape(nz, count, 3, -1).swapaxes(1, 2) for v in (residual, out))
        np.matmul(axes, (axes.swapaxes(2, 3) @ old) * inverse, out=new)
        return out

    return apply


def _course_preconditioner(
    blocks: np.ndarray, visits: list[slice], prior: CoursePrior
) -> Callable[[np.ndarray], np.ndarray]:
    """Exact for fixed fields, if the reference follows most of the mean shift of each of `visits`.

    It is projected so that the conjugate gradients keep to the prior's pins.
    """
    parts, count = [], blocks.shape[1]
    for visit in visits:
        column = blocks[visit].reshape(-1, count)
        relief = column @ np.linalg.pinv(blocks[visit].sum(axis=0), hermitian=True) @ column.T
        parts.append(-0.9 * relief)
    matrix = prior.matrix + _block_diagonal(blocks)
    if parts:
        matrix += sparse.block_diag(parts)
    solver = splu(sparse.csc_array(prior.freedom.T @ matrix @ prior.freedom))
    back = prior.freedom.T.tocsr()
    pins = back @ prior.pins
    yields = solver.solve(pins)
    held = np.linalg.pinv(pins.T @ yields, hermitian=True) @ yields.T

    def apply(residual: np.ndarray) -> np.ndarray:
        force = back @ residual.ravel()
        return (prior.freedom @ (solver.solve(force) - yields @ (held @ force))).reshape(-1, count)

    return apply


def _block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


def _conjugate_gradients(
    product: Callable[[Pair], Pair], precondition: Callable[[Pair], Pair], residual: Pair, most: int
) -> Pair:
    def dot(a: Pair, b: Pair) -> float:
        # Not BLAS: a threaded sum would make the result depend on the thread count.
        return float(np.einsum("zcyx,zcyx->z", a[0], b[0]).sum(dtype=float) + (a[1] * b[1]).sum())

    solution = np.zeros_like(residual[0]), np.zeros_like(residual[1])
    direction = precondition(residual)
    size = initial = dot(residual, direction)
    for _ in range(most):
        if not size > 1e-8 * initial:
            break
        image = product(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        for x, r, p, q in zip(solution, residual, direction, image, strict=True):
            x += size / curvature * p
            r -= size / curvature * q
        fresh = precondition(residual)
        size, old = dot(residual, fresh), size
        for z, p in zip(fresh, direction, strict=True):
            z += size / old * p
        direction = fresh
    return solution


def step(
    level: Level,
    deformation: Deformation,
    smoothness: Smoothness,
    prior: CoursePrior | None,
    damping: float,
    iterations: int,
) -> Deformation:
    """Improves the deformation that `level` last measured; with no `prior`, only its fields."""
    misfit, shape = Misfit(level, deformation), deformation.courses.shape
    (pull_fields, pull_courses), (on_fields, on_courses) = misfit.descent(), smoothness.gradient()
    residual = pull_fields - on_fields, pull_courses - on_courses
    for_fields = _field_preconditioner(misfit, smoothness)
    for_courses: Callable[[np.ndarray], np.ndarray] = np.zeros_like
    matrix = sparse.csr_array((deformation.courses.size,) * 2)
    if prior is not None:
        residual[1][:] += (prior.target - prior.matrix @ deformation.courses.ravel()).reshape(shape)
        matrix = prior.matrix + damping * _block_diagonal(misfit.course_blocks)
        blocks = misfit.course_blocks + smoothness.course_blocks()
        visits = [] if level.fixed else level.timeline.visits
        for_courses = _course_preconditioner(blocks, visits, replace(prior, matrix=matrix))

    def product(change: Pair) -> Pair:
        (a, b), (c, d) = misfit.product(*change), smoothness.product(*change)
        return np.add(a, c, out=a), b + d + (matrix @ change[1].ravel()).reshape(shape)

    d_fields, d_courses = _conjugate_gradients(
        product, lambda r: (for_fields(r[0]), for_courses(r[1])), residual, iterations
    )
    return replace(
        deformation,
        courses=(deformation.courses + d_courses).astype(F32),
        fields=deformation.fields + d_fields.swapaxes(0, 1).reshape(deformation.fields.shape),
    )
