"""What no patient could look like or do: steps, folds, and tissue from beyond the scan."""

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Motion, Ungated
from fourdct.data.check import Finding
from fourdct.metrics.masks import SOLID_HU
from fourdct.metrics.slab_boundary import artifactness, find_artifacts, slice_correlations
from fourdct.motion.checks.held_out import HeldOut
from fourdct.motion.checks.places import peaks, slab_box
from fourdct.motion.inverse import jacobian
from fourdct.motion.spline import displacement
from fourdct.motion.states import choose_states

LEAST_AREA_RATIO = 0.8
"""Where the body's area changes more, it ends, as a phantom does."""
LEAST_STEP = 0.008
"""In slice artifactness. The top of a ball in a uniform phantom makes 0.003."""
BESIDE_DOMES = 0.4
"""So much of a step must lie elsewhere than on the diaphragm."""
MOST_STATES = 10


def steps(held: HeldOut) -> list[Finding]:
    areas, message = held.body.sum(axis=(1, 2)), "a step between two slices stays in the result"
    correlations = slice_correlations(held.middle)
    return [
        Finding.in_box("step", "review", slab_box(held.grid, z, z + 2), message)
        for z in find_artifacts(held.middle, correlations)
        if artifactness(correlations)[z] > LEAST_STEP
        and areas[z - 1 : z + 3].min() > LEAST_AREA_RATIO * areas[z - 1 : z + 3].max()
        and _beside_domes(held, z) > BESIDE_DOMES * artifactness(correlations)[z]
    ]


def _beside_domes(held: HeldOut, z: int) -> float:
    """The artifactness above a slice, but for where the diaphragm's flat top gives way to lung."""
    four = held.middle[z - 1 : z + 3]
    domes = held.body[z + 2] & (four[0] > SOLID_HU) & (four[3] < SOLID_HU)
    rest = four[:, ~ndimage.binary_dilation(ndimage.binary_opening(domes), iterations=2)]
    return float(artifactness(slice_correlations(rest[:, None]))[1]) if rest.size else 0.0


def folds(motion: Motion, grid: Grid, tissue: np.ndarray) -> list[Finding]:
    """In the states of the result."""
    if isinstance(motion.acquisition, Ungated):
        values, phases = Ungated.states_around_passing(), None
    else:
        states = choose_states(motion)
        values, phases = states.values[:: -(-len(states.values) // MOST_STATES)], states.phases
    folded = tissue & np.array(
        [jacobian(displacement(motion.deformation, state, grid), grid) <= 0 for state in values]
    )
    found, message = [], "the motion folds tissue over itself; do not map dose here"
    for where, mask in peaks(ndimage.binary_dilation(folded.any(axis=0)).astype(int), 1, 0):
        seen = (folded[:, *where] & mask).any(axis=(1, 2, 3))
        which = tuple(np.array(phases)[seen].tolist()) if phases else ()
        box = grid.part(where).box
        found.append(Finding.in_box("folding", "review", box, message, phases=which))
    return found


def beyond_reference(held: HeldOut) -> list[Finding]:
    """Where registered slices show tissue from beyond the reference, whose end is then repeated."""
    motion, grid = held.motion, held.grid
    (low, high), z = motion.reference_grid.box[2], grid.centres(2)[:, None, None]
    states = motion.deformation.surrogates[[held.amplitude.argmin(), held.amplitude.argmax()]]
    homes = np.array([z + displacement(motion.deformation, state, grid)[2] for state in states])
    message = "the slices show tissue that lies beyond the end of the reference"
    return [
        Finding.in_box("beyond the scan", "note", grid.part(where).box, message)
        for beyond in (homes.min(axis=0) < low, homes.max(axis=0) > high)
        for where in ndimage.find_objects((beyond & held.body).view(np.uint8))
    ]


def ends(held: HeldOut) -> list[Finding]:
    """Where tissue crosses either end of the scan. Nearly every scan has some."""
    grid, motion, found = held.grid, held.motion, []
    for (run,) in ndimage.find_objects(ndimage.label(held.brief)[0]):
        box = slab_box(grid, run.start, run.stop)
        message = "these slices were in the beam too briefly to be checked"
        found.append(Finding.in_box("beyond the scan", "note", box, message))
    lowest, highest = np.flatnonzero(~held.brief)[[0, -1]]
    for z, side in ((lowest, 0), (highest, 1)):
        plane = grid.part(np.s_[z : z + 1, :, :])
        shifts = [
            displacement(motion.deformation, s, plane)[2] for s in choose_states(motion).values
        ]
        travel = np.ptp(shifts, axis=0) * held.body[z]
        for where in ndimage.find_objects((travel > grid.spacing[2]).view(np.uint8)):
            box = plane.part(where).box
            box[2, 1 - side] = box[2, side] + (1 - 2 * side) * travel.max()
            message = f"tissue moves up to {travel.max():.0f} mm through the end of the scan"
            found.append(Finding.in_box("beyond the scan", "note", box, message))
    return found
