"""The splines and warps, against SciPy, SimpleITK, adjoints and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage, sparse

from fourdct.data import Deformation, Grid
from fourdct.kernels.motion import warp
from fourdct.kernels.motion.columns import smoothed_step
from fourdct.kernels.separable import separable
from fourdct.motion.optimise.regulariser import Regulariser, by_plane
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.linearisation import SliceLinearisation
from fourdct.motion.slices.reference import rebuild_reference, slices_of
from fourdct.motion.slices.settings import SliceSettings, Stage
from fourdct.motion.slices.spans import spans_near
from fourdct.motion.spline import control_grid_over, displacement, on_control_grid
from fourdct.motion.stack import Stack, timeline_over
from fourdct.motion.warp import Reference, render, sampling_grid

GRID = Grid((37, 22, 12), (2, 2.5, 3), (-30, 11, 70))
FRAMES, SETTINGS = 5, SliceSettings()
seeds = pytest.mark.parametrize("seed", range(3))


def random_deformation(rng, moments=FRAMES, size=2.0, grid=GRID):
    control_grid = control_grid_over(grid, (17, 14, 15))
    surrogates, fields = (
        rng.normal(size=(moments, 2)),
        rng.normal(0, size, (2, 3, *control_grid.shape)),
    )
    density = np.zeros((2, control_grid.size[2]))
    return Deformation(*(v.astype(np.float32) for v in (surrogates, fields, density)), control_grid)


def with_cells(mm):
    return Stage(2, mm, 17, 15, surrogates=2, steps=1, iterations=1)


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def texture(rng):
    values = ndimage.gaussian_filter(rng.normal(size=GRID.shape), 2)
    return (1000 + 250 * values / values.std()).astype(np.float32)


def scan_of(volumes, starts=(0,)):
    """The volumes as the repeats of a scan."""
    table = np.arange(volumes[..., 0, 0].size).reshape(len(volumes), -1).T.copy()
    stack = Stack(volumes.reshape(-1, *GRID.shape[1:]), GRID, table)
    return stack, timeline_over(np.array(starts), stack)


@seeds
def test_separable_matrices_act_like_dense_ones(seed):
    rng = np.random.default_rng(seed)
    array = rng.normal(size=(2, *rng.integers(1, 9, 3)))
    dense = [rng.normal(size=(rng.integers(1, 12), n)).clip(0) for n in array.shape[1:]]
    got = separable([sparse.csr_array(matrix) for matrix in dense], array)
    assert got == pytest.approx(np.einsum("az,by,cx,nzyx->nabc", *dense, array), abs=1e-4)


@seeds
def test_splines_and_warps_match_simpleitk(seed):
    rng = np.random.default_rng(seed)
    deformation, values = random_deformation(rng), texture(rng)

    def itk(array, grid):
        image = sitk.GetImageFromArray(array.astype(float))
        image.SetSpacing(grid.spacing)
        image.SetOrigin(grid.origin)
        return image

    state = deformation.surrogates[0]
    coefficients = np.tensordot(state, deformation.fields, 1)
    transform = sitk.BSplineTransform([itk(c, deformation.control_grid) for c in coefficients], 3)
    inner = GRID.resized((19, 7, 5), (2.3, 3.1, 2.2))
    like = itk(np.zeros(inner.shape), inner)
    field = sitk.TransformToDisplacementField(
        transform, sitk.sitkVectorFloat64, inner.size, inner.origin, inner.spacing
    )
    ours = np.moveaxis(displacement(deformation, state, inner), 0, -1)
    assert ours == pytest.approx(sitk.GetArrayFromImage(field), abs=1e-4)
    expected = sitk.GetArrayFromImage(sitk.Resample(itk(values, GRID), like, transform))
    got = render(Reference(values, GRID), deformation, state[None], inner)[0]
    assert got + 1000 == pytest.approx(expected, abs=0.51)


def test_finer_control_points_hold_the_same_spline():
    deformation = random_deformation(np.random.default_rng(0))
    finer = on_control_grid(deformation, control_grid_over(GRID, (4, 4, 4)))
    old, new = (displacement(d, d.surrogates[0], GRID) for d in (deformation, finer))
    assert new == pytest.approx(old, abs=0.01)


def test_density_changes_lung_but_not_air_or_tissue():
    deformation = random_deformation(np.random.default_rng(0), size=0)
    deformation.density[0] = 0.1
    values = np.zeros(GRID.shape, np.float32)
    values[..., 1], values[..., 2] = 150, 1040
    got = render(Reference(values, GRID), deformation, np.array([[1, 0]]), GRID)
    assert got[0, 5, 5, :3].tolist() == [-1000, -835, 40]


@seeds
def test_backprojection_is_the_adjoint_of_rendering(seed):
    rng = np.random.default_rng(seed)
    deformation, values = random_deformation(rng, size=8), 8 * texture(rng)
    measured = rng.integers(-1000, 1000, (FRAMES, *GRID.shape), np.int16)
    stack, timeline = scan_of(measured)
    slices = slices_of(stack, timeline, deformation.surrogates, np.ones(FRAMES))
    weights, back = np.zeros((2, *GRID.shape), np.float32)
    whole, sampling = (0, GRID.size[2], 0, GRID.size[1]), sampling_grid(deformation, GRID, GRID)
    nothing, room = np.zeros((0, 0, 0), np.float32), warp.RowRoom.of(sampling, slices)
    warp.backproject(nothing, sampling, slices, whole, room, back, weights, slices.weights)
    forward = render(Reference(values, GRID), deformation, deformation.surrogates, GRID) + 1000.0
    assert (back * values.astype(float)).sum() == pytest.approx(
        (forward * (measured + 1000.0)).sum(), rel=1e-5
    )
    assert weights.sum() == pytest.approx(measured.size, rel=1e-5)


def test_columns_are_solved_exactly():
    rng = np.random.default_rng(0)
    weights, forces, old = rng.uniform(0, 2, (3, 9, 2, 5)).astype(np.float32)
    bends = np.diff(np.eye(9), 2, axis=0)
    penalty = bends.T @ bends
    bands = np.array([np.pad(row, 2)[z : z + 5] for z, row in enumerate(penalty)])
    new = old.copy()
    smoothed_step(weights, forces.copy(), bands, 0.5, new)
    w, f, x = (v[:, 1, 3] for v in (weights, forces, old))
    expected = x + 0.5 * np.linalg.solve(np.diag(w) + penalty, f - penalty @ x)
    assert new[:, 1, 3] == pytest.approx(expected, abs=1e-5)


def test_the_reference_of_warped_slices_is_what_was_warped():
    rng = np.random.default_rng(0)
    deformation, values = random_deformation(rng), texture(rng)
    measured = render(Reference(values, GRID), deformation, deformation.surrogates, GRID)
    stack, timeline = scan_of(measured)
    slices = slices_of(stack, timeline, deformation.surrogates, np.ones(FRAMES))
    reference = rebuild_reference(slices, GRID, timeline, deformation, SETTINGS.reference)
    found = render(reference, deformation, np.zeros((1, 2)), GRID)[0] + 1000
    inner = np.s_[2:-2, 2:-2, 2:-2]
    assert rms((found - values)[inner]) < 0.1 * rms(measured + 1000 - values)


def test_a_reference_that_starts_from_the_last_gets_nearer_with_each_step():
    rng = np.random.default_rng(0)
    deformation, values = random_deformation(rng), texture(rng)
    measured = render(Reference(values, GRID), deformation, deformation.surrogates, GRID)
    stack, timeline = scan_of(measured)
    term, errors = SliceDataTerm(stack, timeline, with_cells(4), SETTINGS), []
    term.evaluate(replace(deformation, fields=deformation.fields / 2), np.ones(FRAMES), 1e6)
    for warm in (True, True, True, False):
        term.evaluate(deformation, np.ones(FRAMES), 1e6, warm)
        errors.append(term.variance**0.5)
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1.2 * errors[3]


@seeds
def test_spans_hold_all_that_is_near_a_mask_and_end_there(seed):
    mask = np.random.default_rng(seed).random((3, 30, 20)) < 0.005
    near = ndimage.maximum_filter(mask, (1, 5, 5)).reshape(-1, 20)
    ends = [[own[0], own[-1] + 1] if len(own) else [0, 0] for own in map(np.flatnonzero, near)]
    assert spans_near(mask, 2).reshape(-1, 2).tolist() == ends


def test_a_change_that_no_motion_makes_is_kept_and_noise_is_not():
    rng = np.random.default_rng(0)
    deformation, recess = random_deformation(rng, size=0), np.s_[:, 8:14, 10:20]
    deformation.surrogates[:, 0] = np.linspace(-1.4, 1.4, FRAMES)
    truth = np.zeros((FRAMES, *GRID.shape))
    truth[:, *recess] = -200 * deformation.surrogates[:, 0, None, None, None]
    stack, timeline = scan_of(rng.normal(truth, 20).astype(np.int16))
    slices = slices_of(stack, timeline, deformation.surrogates, np.ones(FRAMES))
    reference = rebuild_reference(
        slices, GRID, timeline, deformation, SETTINGS.reference, with_trend=True
    )
    low, high = render(reference, deformation, deformation.surrogates[[0, -1]], GRID)
    assert (high - low)[recess].mean() == pytest.approx(-560, rel=0.05)
    assert rms((high - low)[..., 24:]) < 0.5 * 20 * np.sqrt(2)


@pytest.mark.parametrize("cell", [2, 4, 8])
def test_cell_sums_are_the_gradient_of_the_data_term(cell):
    rng = np.random.default_rng(cell)
    deformation, values = random_deformation(rng, size=1), 8 * texture(rng)
    reference, moved = (
        Reference(values, GRID),
        replace(deformation, surrogates=deformation.surrogates / 2),
    )
    measured = render(reference, deformation, moved.surrogates, GRID)
    stack, timeline = scan_of(measured)
    term = SliceDataTerm(stack, timeline, with_cells(cell * GRID.spacing[0]), SETTINGS, reference)
    term.evaluate(deformation, np.ones(FRAMES), 1e6)
    inner = np.s_[:, 2:-2]  # Slopes are not derivatives where samples fall off the volume.

    def cost(dz):
        shifted = replace(GRID, origin=np.add(GRID.origin, (0, 0, -dz)))
        model = render(Reference(values, shifted), deformation, deformation.surrogates, GRID)
        return ((measured - model.astype(float))[inner] ** 2).sum() / 2

    kept = (term.layer_of > 0) & (term.layer_of < len(term.layers) - 1)
    assert term.sums.total(term.sums.squares)[kept].sum() / 2 == pytest.approx(cost(0), rel=1e-3)
    along_z = term.sums.total(term.sums.descent[..., 2, :])
    assert along_z[kept].sum() == pytest.approx((cost(-0.02) - cost(0.02)) / 0.04, rel=0.03)


@pytest.fixture
def linearised():
    rng = np.random.default_rng(0)
    deformation = random_deformation(rng, 2 * FRAMES)
    measured = render(
        Reference(texture(rng), GRID), deformation, deformation.surrogates[:FRAMES], GRID
    )
    stack, timeline = scan_of(measured, (0, 6))
    term = SliceDataTerm(stack, timeline, with_cells(4), SETTINGS)
    term.evaluate(deformation, np.ones(timeline.count), 50.0)
    return term, deformation, rng


def inner_product(a, b):
    return sum(float((x.astype(float) * y).sum()) for x, y in zip(a, b, strict=True))


def test_gauss_newton_matrices_are_symmetric_and_positive(linearised):
    term, deformation, rng = linearised
    regulariser = Regulariser(
        deformation, term.timeline, GRID, 1.0, rng.uniform(size=(2, 3)), SETTINGS.regulariser
    )
    changes = (random_deformation(rng, 2 * FRAMES) for _ in range(2))
    u, v = ((by_plane(change.fields), change.surrogates.astype(float)) for change in changes)
    for part in (SliceLinearisation(term, deformation), regulariser):
        size = inner_product(u, part.product(*u))
        assert size > 0
        assert inner_product(u, part.product(*v)) == pytest.approx(
            inner_product(v, part.product(*u)), abs=1e-4 * size
        )


def test_trading_fields_for_surrogates_costs_nothing(linearised):
    term, deformation, rng = linearised
    regulariser = Regulariser(
        deformation, term.timeline, GRID, 1.0, np.zeros((2, 3)), SETTINGS.regulariser
    )
    trade = rng.normal(size=(2, 2)).astype(np.float32)
    fields = by_plane(-np.tensordot(trade, deformation.fields, 1))
    surrogates = deformation.surrogates @ trade
    for part in (SliceLinearisation(term, deformation), regulariser):
        one_side = inner_product((fields, 0 * surrogates), part.product(fields, 0 * surrogates))
        assert (
            abs(inner_product((fields, surrogates), part.product(fields, surrogates)))
            < 1e-4 * one_side
        )
    on_fields, on_surrogates = regulariser.gradient()
    assert (on_fields * fields).sum() == pytest.approx(
        -(on_surrogates * surrogates).sum(), rel=1e-3
    )
