"""Gives a nodule a motion of its own, where it does not move with the lung around it.

A tumour that is tethered, or that lags, is too small to sway smooth fields. So the places in the
lung that fit worst are each registered alone, as a rigid body that the same surrogates drive. Where
that explains the slices much better, the fields are bent to carry it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse

from fourdct.data import Deformation, Grid, Timeline
from fourdct.data.boxes import places_of
from fourdct.kernels.motion.warp import AIR
from fourdct.motion.slices.data_term import SliceDataTerm
from fourdct.motion.slices.reference import rebuild_reference, slice_residuals, slices_of
from fourdct.motion.slices.settings import NoduleSettings, SliceSettings
from fourdct.motion.slices.spans import spans_near
from fourdct.motion.spline import displacement_at, taps, without_motion
from fourdct.motion.stack import LUNG_HU, TISSUE_HU, Stack
from fourdct.motion.warp import Reference
from fourdct.progress import log
from fourdct.smoothing import box_mean

_NO_HUBER_HU = 1e4
_SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
"""Where a cell's `hessian` has each entry of its matrix."""


@dataclass(frozen=True, eq=False)
class Nodule:
    centre: np.ndarray
    """(xyz) in the reference."""
    shifts: np.ndarray
    """(surrogate, axis): its displacement for a unit of each surrogate."""


def following_nodules(
    stack: Stack,
    timeline: Timeline,
    deformation: Deformation,
    settings: SliceSettings,
    reference: Reference | None = None,
) -> Deformation:
    """`reference` is the fit's last, which spares making one."""
    stack = stack.near(settings.nodules.stage.pixel_mm)
    for place in _worst_places(stack, timeline, deformation, settings, reference):
        if nodule := _registered(stack, timeline, deformation, place, settings):
            log.info("something at (%.0f, %.0f, %.0f) mm moves on its own", *nodule.centre)
            deformation = _carrying(deformation, nodule, settings.nodules)
    return deformation


def _worst_places(
    stack: Stack,
    timeline: Timeline,
    deformation: Deformation,
    settings: SliceSettings,
    reference: Reference | None,
) -> np.ndarray:
    """(place, xyz): where, amid lung, the slices most often hold tissue that the model lacks."""
    grid, own = stack.grid, settings.nodules
    radius = own.radius_mm / np.array(grid.spacing[::-1])
    widths = 2 * np.rint(1.5 * radius).astype(int) + 1
    rows = [np.unique(row[row >= 0]) for row in stack.table]
    means = np.array([stack.pixels[row].mean(axis=0, dtype=np.float32) for row in rows])
    amid_lung = box_mean((means < TISSUE_HU) & (means > LUNG_HU - 50), widths) > own.least_lung
    spans = np.tile(spans_near(amid_lung.max(axis=0), widths[2]), (len(rows), 1, 1))
    if reference is None or reference.grid.spacing[0] > grid.spacing[0]:
        slices = slices_of(stack, timeline, deformation.surrogates, np.ones(timeline.count), spans)
        reference = rebuild_reference(
            slices, grid, timeline, deformation, settings.reference, False
        )
    left = slice_residuals(stack, timeline, deformation, reference, spans)
    excess = np.array([np.square(left[row].clip(0), dtype=np.float32).mean(axis=0) for row in rows])
    excess = ndimage.gaussian_filter(excess, radius / 2, truncate=2)
    peaks = (excess == ndimage.maximum_filter(excess, widths)) & (excess > own.least_hu**2)
    found = np.argwhere(peaks & amid_lung)
    worst = found[np.argsort(-excess[tuple(found.T)], kind="stable")[: own.most_places]]
    return grid.origin + worst[:, ::-1] * np.array(grid.spacing)


def _registered(
    stack: Stack,
    timeline: Timeline,
    deformation: Deformation,
    place: np.ndarray,
    settings: SliceSettings,
) -> Nodule | None:
    """The rigid motion of a tube along z about a place; None unless it beats the lung's."""
    own, surrogates = settings.nodules, deformation.surrogates
    _, y, x = stack.grid.within(place[:, None] + 3 * own.radius_mm * np.array([-1, 1]))
    stack = stack.part((slice(None), y, x))
    spans = _tube(stack.grid, place, own)
    term = SliceDataTerm(stack, timeline, own.stage, settings, spans=spans)
    still = without_motion(stack.grid, surrogates)

    def variance(shifts: np.ndarray) -> float:
        fields = still.fields + shifts[..., None, None, None].astype(np.float32)
        term.evaluate(replace(still, fields=fields), np.ones(timeline.count), _NO_HUBER_HU)
        return term.variance

    def fitted(start: np.ndarray) -> np.ndarray:
        shifts = start
        for _ in range(own.stage.steps):
            variance(shifts)
            matrix, descent = _normal_equations(term, surrogates)
            ridge = own.ridge * matrix.diagonal().max() + 1e-9
            descent += ridge * (start - shifts).ravel()
            change = np.linalg.solve(matrix + ridge * np.eye(len(matrix)), descent)
            shifts = shifts + change.reshape(shifts.shape)
        return shifts

    points = deformation.control_grid
    lung = np.vstack([displacement_at(field, points, place[None]) for field in deformation.fields])
    if (before := variance(lung)) < own.least_gain_hu**2:
        return None
    shifts = min(fitted(lung), fitted(0 * lung), key=variance)
    after, apart = variance(shifts), np.square(surrogates @ (shifts - lung)).sum(axis=1).mean()
    if (
        after > min(own.most_left * before, before - own.least_gain_hu**2)
        or apart < own.least_mm**2
    ):
        return None
    return Nodule(_centre_near(place, term.reference, own), shifts)


def _centre_near(place: np.ndarray, reference: Reference, settings: NoduleSettings) -> np.ndarray:
    """That of the solid tissue about a place, by mean shift."""
    places = places_of(reference.grid).reshape(3, -1).T
    solid = (reference.values.ravel() - AIR - TISSUE_HU).clip(0) + 1e-9
    for _ in range(5):
        distances = np.linalg.norm(places - place, axis=1)
        near = distances <= max(1.25 * settings.radius_mm, distances.min())
        place = np.average(places[near], axis=0, weights=solid[near])
    return place


def _tube(grid: Grid, place: np.ndarray, settings: NoduleSettings) -> np.ndarray:
    """(z, y, 2): the range of each row that lies within a nodule's reach."""
    x, y, z = (grid.centres(axis) - place[axis] for axis in range(3))
    inside = np.hypot(x, y[:, None]) <= settings.radius_mm
    spans = inside.argmax(axis=1)[:, None] + inside.sum(axis=1)[:, None] * np.arange(2)
    return spans * (np.abs(z) <= settings.reach_mm)[:, None, None]


def _normal_equations(term: SliceDataTerm, surrogates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a uniform shift for each surrogate and axis."""
    hessians = term.sums.hessian.sum(axis=(0, 1, 4), dtype=float)[:, _SYMMETRIC]
    descents = term.sums.descent.sum(axis=(0, 1, 4), dtype=float)
    states, counted = surrogates[term.moment_of], term.layer_of < term.slab_layers
    # The reference takes up what all the frames share.
    shared = np.average(states, 0, np.einsum("eaa->e", hessians) * counted + 1e-9)
    states = (states - shared) * counted[:, None]
    matrix = np.einsum("ek,el,eab->kalb", states, states, hessians)
    return matrix.reshape(3 * states.shape[1], -1), (states.T @ descents).ravel()


def _carrying(deformation: Deformation, nodule: Nodule, settings: NoduleSettings) -> Deformation:
    """The least change of the fields that gives them the nodule's values, wherever it goes."""
    points, states = deformation.control_grid, deformation.surrogates
    path = nodule.centre - np.quantile(states @ nodule.shifts, [0.05, 0.5, 0.95], axis=0)
    around = settings.radius_mm / 2 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    places = (path[:, None] + around).reshape(-1, 3)
    (ix, wx), (iy, wy), (iz, wz) = (taps(points, axis, places[:, axis]) for axis in range(3))
    cube = np.indices((4, 4, 4)).reshape(3, 1, -1)
    columns = np.ravel_multi_index(tuple(np.array([iz, iy, ix])[..., None] + cube), points.shape)
    weights = np.einsum("pz,py,px->pzyx", wz, wy, wx).ravel()
    rows = np.repeat(np.arange(len(places)), cube.shape[2])
    design = sparse.csr_array(
        (weights, (rows, columns.ravel())), (len(places), np.prod(points.shape))
    )
    fields = deformation.fields.reshape(nodule.shifts.size, -1).T
    gram = (design @ design.T).toarray()
    gram += settings.slack * np.trace(gram) * np.eye(len(gram))
    fields = fields + design.T @ np.linalg.solve(gram, nodule.shifts.ravel() - design @ fields)
    return replace(
        deformation, fields=fields.T.reshape(deformation.fields.shape).astype(np.float32)
    )
