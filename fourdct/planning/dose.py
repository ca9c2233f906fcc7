"""The dose that breathing tissue gathers, shown on one state; and what a structure gets of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from fourdct.data import Field, Grid, Image, Motion, Structure
from fourdct.data.boxes import describe_box, in_box, indices_in, places_of
from fourdct.data.image import AIR_HU
from fourdct.data.structures import DOSE_UNITS, REFERENCE
from fourdct.errors import DataError, OptionError
from fourdct.kernels.separable import separable
from fourdct.memory import check_grid_fits
from fourdct.metrics.masks import spread_evenly
from fourdct.motion.state_names import Window
from fourdct.motion.states import State, States
from fourdct.planning.dose_shares import WEIGHTS, Share, breath_shares, scan_shares
from fourdct.planning.field import field_between
from fourdct.planning.propagator import Propagator
from fourdct.planning.signed_distance import drawn_box
from fourdct.planning.warp import Doubts, pull
from fourdct.progress import log, progress
from fourdct.resampling import axis_weights, resample
from fourdct.threads import in_threads

METHODS = ("interpolate", "energy")
PARTS = 2
"""For energy transfer, a voxel is so many masses along each axis."""
NOTABLE = 0.1
"""Of the greatest dose. Doubts about lower doses are not raised."""
COMPARED_PLACES, MOST_SAMPLES = 100, 2_000_000


def summed_dose(
    motion: Motion,
    doses: Sequence[Image],
    phases: list[State],
    end: State,
    *,
    weights: str = "breath",
    window: Window | None = None,
    ct: Image | None = None,
    grid: Grid | None = None,
) -> Image:
    """The time-weighted mean of a dose for each of the `phases`, or of one static dose.

    Each is a whole treatment's dose in that phase. They are interpolated, unless there is a `ct` of
    the state `end`, by whose masses their energy is then transferred.
    """
    name = doses[0].source.name
    grid = grid or dose_grid(motion, doses[0], end)
    if weights not in WEIGHTS:
        raise OptionError(f"there are no weights {weights!r}; choose from {', '.join(WEIGHTS)}")
    if len(doses) not in (1, len(phases)):
        raise DataError(f"{name}: there are {len(doses)} doses for {len(phases)} phases")
    check_grid_fits(grid, 60 if ct is None else 60 + 40 * PARTS**3, name)
    shares = breath_shares(phases, window, name)
    if weights == "scan":
        first = doses[0]
        places = first.grid.places(first.voxels[0] >= NOTABLE * first.voxels.max())
        places = places[spread_evenly(len(places), COMPARED_PLACES)].T
        used = [share.dose for share in shares] if len(doses) > 1 else [0]
        found = scan_shares(motion, [phases[n] for n in used], window, places)
        shares = [share._replace(dose=used[share.dose]) for share in found]
    _announce(shares, phases if len(doses) > 1 or weights == "breath" else None)
    masses = None if ct is None else _masses(ct, grid)
    total, moved = np.zeros(grid.shape, np.float32), np.empty(grid.shape, np.float32)
    doubts, left = Doubts(motion, name), np.zeros(grid.shape, bool)
    for share in progress(shares, "summing"):
        dose, field = doses[share.dose % len(doses)], field_between(motion, end, share.state, grid)
        outside = pull(dose.voxels[0], dose.grid, field, moved)
        if outside.all():
            raise DataError(f"{dose.source.name}: its {dose.grid} lie wholly outside {grid}")
        matters = moved > NOTABLE * dose.voxels.max()
        doubts.add(field, matters)
        left |= outside & matters
        moved[outside] = 0
        if masses is not None:
            _transfer(dose, field, masses, moved)
        total += share.weight * moved
    doubts.announce("do not move")
    if left.any():
        log.warning(
            "%s: tissue at %d voxels breathes out of its grid where the dose is not low, and gets "
            "none there; compute the dose on a larger grid",
            *(name, left.sum()),
        )
    state, history = States.of([end]), (*doses[0].source.history, *motion.source.history)
    source = replace(doses[0].source, history=history)
    return Image(total[None], grid, state.phases, state.labels, DOSE_UNITS, source=source)


def dose_grid(motion: Motion, dose: Image, end: State) -> Grid:
    """The dose's own, unless a registration's set-up shift lies between."""
    return (
        motion.reference_grid.resized(spacing=dose.grid.spacing)
        if end.name == REFERENCE
        else dose.grid
    )


def _announce(shares: list[Share], phases: list[State] | None) -> None:
    if phases is None:
        return log.info("the dose is summed over %d states of the scan", len(shares))
    times = np.bincount([share.dose for share in shares], [share.weight for share in shares])
    said = (f"{phase.name} {time:.3f}" for phase, time in zip(phases, times, strict=False) if time)
    return log.info("weights: %s", ", ".join(said))


def _masses(ct: Image, grid: Grid) -> Image:
    """Each part of each voxel, relative to water. Air has a little, so every dose is defined."""
    fine = grid.resized(tuple(np.multiply(grid.size, PARTS)))
    return Image((1 - resample(ct, fine).voxels / np.float32(AIR_HU)).clip(1e-3), fine)


def _transfer(dose: Image, field: Field, masses: Image, out: np.ndarray) -> None:
    """Energy and mass transfer (Siebers and Zhong, Med Phys 35:4096, 2008).

    Each mass takes the dose of the voxels that it overlaps in the dose's own state, and a voxel's
    dose is the energy of its masses over their sum. As tissue keeps its mass, energy is kept too.
    """
    fine = masses.grid
    vectors = separable([axis_weights(field.grid, fine, axis) for axis in (2, 1, 0)], field.vectors)
    widths = np.divide(fine.spacing, dose.grid.spacing)[::-1].clip(0, 1).reshape(3, 1, 1, 1)
    rows, columns = out.shape[1:]

    def transfer_slice(z: int) -> None:
        own = slice(PARTS * z, PARTS * (z + 1))
        places = places_of(fine.part(np.s_[own, :, :])) + vectors[:, own]
        low, part = np.divmod(indices_in(dose.grid, places), 1)
        at = low + ((part - 0.5) / widths + 0.5).clip(0, 1)
        got = ndimage.map_coordinates(dose.voxels[0], at, np.float32, order=1, mode="nearest")
        mass = masses.voxels[0, own]
        energy, weight = (
            each.reshape(PARTS, rows, PARTS, columns, PARTS).sum(axis=(0, 2, 4))
            for each in (mass * got * in_box(places, dose.grid.box), mass)
        )
        out[z] = energy / weight

    in_threads(transfer_slice, range(len(out)))


def structure_doses(
    motion: Motion, dose: Image, end: State, drawn: Structure | Image, drawn_on: str
) -> dict[str, Any]:
    """The volume of a structure in the state `end`, and its D95, mean and greatest dose there."""
    sides = np.ptp(drawn_box(drawn), axis=1) + max(motion.grid.spacing)
    step = max(min(*dose.grid.spacing, 3) / 3, float(np.prod(sides) / MOST_SAMPLES) ** (1 / 3))
    # Off the dose's own planes, on which the ends of a structure often lie.
    origin = tuple(np.add(dose.grid.origin, step / 4))
    propagator = Propagator(motion, drawn, drawn_on, Grid((1, 1, 1), (step,) * 3, origin))
    moved = propagator.to_state(propagator.state if end.name == drawn_on else end)
    places, title = moved.grid.places(moved.distance > 0).T, propagator.title
    if not (covered := in_box(places, dose.grid.box)).any():
        raise DataError(
            f"{drawn.source.name}: {title!r} lies outside the dose, which covers "
            f"{describe_box(dose.grid.box)}"
        )
    if end.name != REFERENCE and not in_box(places, motion.known_box).all():
        log.warning("%s: %r leaves the region where the motion is known", propagator.name, title)
    if not covered.all():
        log.warning(
            "%s: %.1f%% of %r lies outside the dose's grid, and counts as having none",
            *(propagator.name, 100 - 100 * covered.mean(), title),
        )
    at = indices_in(dose.grid, places)
    values = covered * ndimage.map_coordinates(dose.voxels[0], at, float, order=1, mode="nearest")
    figures = len(values) * step**3 / 1000, np.percentile(values, 5), values.mean(), values.max()
    log.info("%r: %.2f ml; D95 %.2f Gy, mean %.2f Gy, maximum %.2f Gy", title, *figures)
    names = "volume_ml", "d95_gy", "mean_gy", "max_gy"
    rounded = {name: round(float(value), 3) for name, value in zip(names, figures, strict=True)}
    return {"structure": title, "state": end.name} | rounded
