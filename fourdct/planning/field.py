"""The displacement field between two states of a motion."""

import numpy as np

from fourdct.data import Field, Grid, Motion, Source
from fourdct.data.boxes import box_of, describe_box, in_box, places_of
from fourdct.data.structures import REFERENCE
from fourdct.errors import DataError, OptionError
from fourdct.memory import check_grid_fits
from fourdct.motion.inverse import Inverse, jacobian
from fourdct.motion.spline import displacement
from fourdct.motion.states import checked_breaths
from fourdct.motion.verdict import warn_of_findings
from fourdct.planning.state_names import state_named
from fourdct.progress import log
from fourdct.threads import in_threads


def displacement_field(motion: Motion, fixed: str, moving: str, grid: Grid | None = None) -> Field:
    """The vectors from each voxel of the `fixed` state to its tissue in the `moving` state.

    States are named as `mc_recon` names its volumes: "50%", "mid-position", "deepest",
    "shallowest", "t=3.2", or a registration's "reference". `grid` is that of those volumes
    unless given.
    """
    checked_breaths(motion)
    name, start, end = motion.source.name, state_named(motion, fixed), state_named(motion, moving)
    if start.name == end.name:
        raise OptionError(f"--fixed and --moving are both {start.name}; give two states")
    grid, region = grid or field_grid(motion, fixed), motion.known_box
    check_grid_fits(grid, 22, name)
    vectors = displacement(motion.deformation, start.values, grid)
    known, folded = np.zeros(grid.shape, bool), np.zeros(grid.shape, bool)
    from_reference = start.name == REFERENCE
    where = grid.within(field_grid(motion, fixed).box if from_reference else region)
    known[where] = True
    if known.any() and end.values.any():
        part, shifts = grid.part(where), vectors[:, *where]
        inverse = Inverse(motion.deformation, end.values, part.box + box_of(shifts), name)

        def invert_slice(index: int) -> None:
            here = places_of(part.part(np.s_[index : index + 1, :, :])).reshape(3, -1)
            there, lost = inverse.exactly(here + shifts[:, index].reshape(3, -1))
            shifts[:, index] = (there - here).reshape(shifts[:, index].shape)
            folded[where][index].flat = lost
            if from_reference:
                known[where][index].flat = in_box(there, region)

        in_threads(invert_slice, range(part.size[2]))
    if not known.any():
        raise DataError(f"{name}: is known at {describe_box(region)}, wholly outside {grid}")
    determinants = np.ones(grid.shape, np.float32)
    determinants[where] = jacobian(vectors[:, *where], grid.part(where))
    np.copyto(determinants, 1, where=~known)
    np.copyto(vectors, 0, where=~known)
    folded = (folded | (determinants <= 0)) & known
    source = Source(name, history=motion.source.history)
    field = Field(vectors, grid, start.name, end.name, determinants, folded, known, source)
    _announce(field, region)
    warn_of_findings(motion, {"the field": grid.box}, notes=False)
    return field


def field_grid(motion: Motion, fixed: str) -> Grid:
    return motion.reference_grid if fixed.strip() == REFERENCE else motion.image_grid


def _announce(field: Field, region: np.ndarray) -> None:
    assert field.jacobian is not None and field.folded is not None and field.known is not None
    name, grid = field.source.name, field.grid
    longest = max(np.linalg.norm(plane, axis=0).max() for plane in field.vectors.swapaxes(0, 1))
    log.info(
        "from %s to %s on %s: up to %.1f mm; the Jacobian runs from %.2f to %.2f%s",
        *(field.fixed, field.moving, grid, longest, field.jacobian.min(), field.jacobian.max()),
        "" if field.folded.any() else ", so nothing folds",
    )
    if not field.known.all():
        log.warning(
            "%s: is known only at %s; the other %.0f%% of the field is zero, or NaN in DICOM",
            *(name, describe_box(region), 100 * (1 - field.known.mean())),
        )
    if count := int(np.count_nonzero(field.folded)):
        places = grid.places(field.folded)
        inverted = int(np.count_nonzero(field.jacobian <= 0))
        causes = [f"{inverted} have a Jacobian at or below zero"] * (inverted > 0)
        causes += [f"{count - inverted} have no one place in {field.moving}"] * (count > inverted)
        log.warning(
            "%s: the field folds at %d voxels (%.3g ml) within %s: %s. Do not map dose there",
            *(name, count, count * np.prod(grid.spacing) / 1000, describe_box(box_of(places.T))),
            " and ".join(causes),
        )
