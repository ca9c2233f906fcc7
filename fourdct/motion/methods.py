"""The one table from a kind of scan to its fit and its reconstruction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fourdct.breathing.align import check_offset
from fourdct.data import (
    Acquisition,
    Check,
    ConeBeamViews,
    Grid,
    Image,
    Moments,
    Motion,
    ProjectionScan,
    Registered,
    Scan,
    Signal,
    Slabs,
    SortedHelical,
    Source,
    SpiralFrames,
    Ungated,
)
from fourdct.data.grid import Triple
from fourdct.data.structures import SCANNED
from fourdct.errors import DataError, OptionError
from fourdct.motion.breath import phases_apart
from fourdct.motion.checks.run import run_checks
from fourdct.motion.checks.target import with_target
from fourdct.motion.cone_beam.fit import fit_cone_beam, is_cone_beam
from fourdct.motion.cone_beam.reconstruct import reconstruct_cone_beam
from fourdct.motion.cone_beam.settings import ConeBeamSettings
from fourdct.motion.phase_sorting import as_phases
from fourdct.motion.registration.reconstruct import reconstruct_registered
from fourdct.motion.registration.settings import RegistrationSettings
from fourdct.motion.requests import FitRequest, ReconRequest
from fourdct.motion.settings import as_recorded, checked_settings
from fourdct.motion.slices.fit import fit_slices, has_slices
from fourdct.motion.slices.reconstruct import reconstruct_slices
from fourdct.motion.slices.settings import SliceSettings
from fourdct.motion.spiral.fit import fit_spiral, is_fan_beam
from fourdct.motion.spiral.reconstruct import reconstruct_spiral
from fourdct.motion.spiral.settings import SpiralSettings
from fourdct.motion.stack import is_linked
from fourdct.motion.state_names import phase_named, with_bins
from fourdct.motion.states import state_named
from fourdct.motion.ungated.fit import fit_ungated, is_ungated
from fourdct.motion.ungated.reconstruct import reconstruct_ungated, whole_field
from fourdct.motion.ungated.settings import UngatedSettings
from fourdct.motion.verdict import announce_check, history_of, warn_if_failed
from fourdct.progress import log
from fourdct.resampling import resample

METHOD_NAMES = ("driven", "free", "optimised", "groupwise", "conjugate")


@dataclass(frozen=True)
class Estimator:
    """One row of the table. Each `Any` is that kind's own type of scan, or its settings."""

    settings: type
    suits: Callable[[Scan, FitRequest], bool]
    """Whether `fit_motion_model` should choose it. The first row that suits is taken."""
    fit: Callable[[Any, FitRequest, Any], Motion] | None
    reconstruct: Callable[[Motion, Any, ReconRequest], Image]
    takes_views: bool = True
    takes_prior_image: bool = False
    default_grid: Callable[[Motion, Any], Grid] = lambda motion, _: motion.image_grid


ESTIMATORS: dict[type[Acquisition], Estimator] = {
    Slabs: Estimator(SliceSettings, has_slices, fit_slices, reconstruct_slices, takes_views=False),
    # `fit_slices` gives this kind instead, if it finds the seams.
    SortedHelical: Estimator(
        SliceSettings, lambda *_: False, None, reconstruct_slices, takes_views=False
    ),
    ConeBeamViews: Estimator(
        ConeBeamSettings, is_cone_beam, fit_cone_beam, reconstruct_cone_beam, takes_prior_image=True
    ),
    Ungated: Estimator(
        UngatedSettings, is_ungated, fit_ungated, reconstruct_ungated, default_grid=whole_field
    ),
    SpiralFrames: Estimator(SpiralSettings, is_fan_beam, fit_spiral, reconstruct_spiral),
    # Its fit is `register_2d3d`, a command of its own, since it takes two scans.
    Registered: Estimator(
        RegistrationSettings, lambda *_: False, None, reconstruct_registered, takes_views=False
    ),
}


def check_method(method: str | None, has_signal: bool) -> None:
    if method is not None and method not in METHOD_NAMES:
        raise OptionError(f"there is no method {method!r}; choose from {', '.join(METHOD_NAMES)}")
    if method in ("driven", "optimised") and not has_signal:
        raise OptionError(f"--method {method} needs --signal")
    if method == "conjugate" and has_signal:
        raise OptionError(f"--method {method} would ignore --signal; leave it out")
    if method == "free" and has_signal:
        raise OptionError("--method free would ignore --signal; use optimised, or leave it out")


def fit_motion_model(
    scan: Scan,
    signal: Signal | None = None,
    *,
    method: str | None = None,
    signal_offset: float | None = None,
    reference: Image | None = None,
    settings: object = None,
) -> Motion:
    """Fits B-spline fields, a surrogate for each, and a motion-free reference together.

    `method` is "driven" (the surrogates are the signal and its rate), "free" (they come from the
    slices), "optimised" (from both) or "groupwise" (one field for each phase).

    A fan-beam scan of low pitch is fitted likewise, from the slices of each half turn. For a
    faster one the method is "conjugate", which finds how each slice moved while it was seen.

    A cone-beam scan is fitted to its views, with a state for each. Its patient's planning CT may
    be given as `reference`.

    `settings` replaces the tuned values of the estimator that suits the scan. Their classes are
    for experiments, and may change between releases.
    """
    check_method(method, signal is not None)
    check_offset(signal, signal_offset)
    name, request = scan.source.name, FitRequest(signal, signal_offset, method, reference)
    estimator = next(row for row in ESTIMATORS.values() if row.suits(scan, request))
    if reference is not None and not estimator.takes_prior_image:
        raise OptionError(
            f"--reference is for a cone-beam scan, which {name} is not; see register-2d3d"
        )
    assert estimator.fit is not None
    motion = estimator.fit(scan, request, checked_settings(settings, estimator.settings, name))
    announce_check(check := motion.check or run_checks(motion, scan), name)
    return replace(motion, check=check)


def check_motion(
    motion: Motion,
    scan: Scan,
    target: Triple | Image | None = None,
    *,
    reference: Image | None = None,
) -> Check:
    """Checks a motion afresh against the scan that it was fitted to.

    `target` is a point in mm near a tumour or a phantom's ball, or a mask of it in any phase.
    `reference` is as for `mc_recon`.
    """
    _check_linked(motion, scan, reference)
    check = run_checks(motion, scan, reference, refit=True)
    if target is not None:
        result_on = partial(mc_recon, replace(motion, check=check), scan, reference=reference)
        check = with_target(check, motion, scan, result_on, target)
    announce_check(check, motion.source.name)
    return check


def _check_linked(motion: Motion, scan: Scan, reference: Image | None) -> None:
    takes_views = ESTIMATORS[type(motion.acquisition)].takes_views
    if isinstance(scan, ProjectionScan):
        same = takes_views and motion.scan.matches(scan)
    else:
        same = not takes_views and is_linked(motion.scan, scan, motion.grid)
    if not same:
        raise DataError(
            f"{scan.source.name}: is not the scan that {motion.source.name} was fitted to, or has "
            "changed since; point --scan at that scan, or fit again"
        )
    if reference is not None and motion.registration is None:
        raise OptionError(f"{motion.source.name} is not a registration, so it has no reference")


def mc_recon(
    motion: Motion,
    scan: Scan,
    *,
    reference: Image | None = None,
    at: Moments | None = None,
    state: str | None = None,
    bins: int | None = None,
    grid: Grid | None = None,
    settings: object = None,
    **filtering: Any,
) -> Image:
    """Ten phases of a representative breath, from the scan that `motion` was fitted to.

    `bins` gives another number of phases, and `at` one volume for each of its moments. `state`
    names one volume, or several with commas: "35%", "t=3.2", "mid-position", "deepest" or
    "shallowest". "scan:50%" is the scanner's own image. `grid` is the scan's unless given.

    For a motion from `register_2d3d`, the volumes are its `reference`, moved, and by default on
    that image's voxels.

    An ungated scan gives one volume, with each slice as it was when the source passed it. For
    raw data, `filtering` may hold the `filter`, `cutoff`, `thickness`, `truncation_correction`
    and `water` of `recon_fbp` or `recon_fdk`. A cone-beam scan's image is iterated, unless one of
    the first three is given.

    `settings` replaces those that the motion was fitted with.
    """
    name, estimator = scan.source.name, ESTIMATORS[type(motion.acquisition)]
    if filtering and not isinstance(scan, ProjectionScan):
        raise OptionError(f"{', '.join(filtering)} can only apply to views; {name} has slices")
    if at is not None and bins is not None:
        raise OptionError("give --at or --bins, not both")
    state = with_bins(state, bins)
    _check_linked(motion, scan, reference)
    if at is None and state and state.startswith(SCANNED):
        return _as_scanned(motion, scan, state, grid or motion.image_grid)
    if settings is not None:
        record = as_recorded(checked_settings(settings, estimator.settings, name))
        motion = replace(motion, settings=record)
    if motion.check is None and motion.settings:
        # It was changed after its fit. One of release 0.1.0, without settings, stays as it was.
        announce_check(check := run_checks(motion, scan, reference), motion.source.name)
        motion = replace(motion, check=check)
    else:
        warn_if_failed(motion)
    source = Source(name, history=history_of(motion), dicom=scan.source.dicom)
    grid = grid or estimator.default_grid(motion, scan)
    request = ReconRequest(at, state, grid, reference, filtering, source)
    return estimator.reconstruct(motion, scan, request)


def _as_scanned(motion: Motion, scan: Scan, name: str, grid: Grid) -> Image:
    state = state_named(motion, name)
    assert not isinstance(scan, ProjectionScan)
    phases = as_phases(motion, scan, grid)[0]
    apart = phases_apart(phases.phases or (), phase_named(state.name.removeprefix(SCANNED)) or 0)
    volume = phases.volume(int(apart.argmin()))
    log.warning("%s: %s is the scanner's own image, with its artifacts", scan.source.name, name)
    return resample(replace(volume, phases=None, labels=(state.name,)), grid)


def default_grid(motion: Motion, scan: Scan) -> Grid:
    """The grid that `mc_recon` uses unless it is given one."""
    estimator = ESTIMATORS[type(motion.acquisition)]
    if estimator.takes_views != isinstance(scan, ProjectionScan):
        return motion.image_grid  # `mc_recon` will refuse the scan.
    return estimator.default_grid(motion, scan)
