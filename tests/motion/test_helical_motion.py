"""Motion from helical raw data, on solids that move in ways that the models do not assume."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import quick
from cone_beam import BODY, WATER, rms, scan_of
from helical import TURN_S, helical_scan, helix_of
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fourdct import (
    DataError,
    Grid,
    Moments,
    OptionError,
    Signal,
    bin_reference,
    fit_motion_model,
    mc_fdk,
    mc_recon,
    read,
    recon_fbp,
    sort_projections,
    write,
)
from fourdct.motion.requests import ReconRequest
from fourdct.motion.settings import as_recorded
from fourdct.motion.spline import displacement
from fourdct.motion.ungated.fit import fit_ungated
from fourdct.motion.ungated.reconstruct import reconstruct_ungated
from fourdct.motion.ungated.settings import ReconstructionSettings, Stage, UngatedSettings
from fourdct.recon.fan_beam.helix import classify_helix
from fourdct.simulate.solids import Solid, draw_solids

FIXTURES = Path(__file__).parents[1] / "fixtures"
GRID = Grid((96, 80, 12), (2, 2, 2), (-90, -84, -11))
LUNG = Solid((6, -4, 0), (76, 58, 400), -0.8 * WATER, cylinder=True)
_PLACES = np.random.default_rng(0).uniform((-42, -38, -32), (54, 30, 32), (36, 3))
NODULES = [Solid(tuple(place), (5, 4, 5), 0.8 * WATER) for place in _PLACES]
VELOCITY = np.array([6.0, -4.0, 8.0])
"""In mm a second."""


def chest(shifts):
    """One shift for all the nodules, or one for each."""
    return [BODY, LUNG, *(Solid(place, (5, 4, 5), 0.8 * WATER) for place in _PLACES + shifts)]


def traced(scan):
    views = scan.views(np.arange(len(scan.geometry)))
    return replace(scan, views=lambda at: views[at])


def swaying(time):
    return VELOCITY * np.sin(1.5 * time) / 1.5


def as_passed(nodule, table_speed, middle_z):
    """Each slice of it at the time when the source passed that slice, which shears it."""
    time = 0.0
    for _ in range(10):
        time = (nodule.centre[2] + swaying(time)[2] - middle_z) / table_speed
    shear = np.eye(3) - np.outer(VELOCITY * np.cos(1.5 * time), [0, 0, 1 / table_speed])
    _, sizes, axes = np.linalg.svd(nodule.frame @ shear)
    turns = Rotation.from_matrix(axes.T * np.linalg.det(axes)).as_euler("xyz", degrees=True)
    return replace(nodule, centre=nodule.centre + swaying(time), radii=1 / sizes, turns=turns)


def twins(geometry):
    """A moving scan, and one of the patient held as the source passed."""
    helix = classify_helix(geometry, "")
    middle = TURN_S * (len(geometry) - 1) / helix.views_per_turn / 2
    speed = helix.feed * helix.views_per_turn / TURN_S
    held = [as_passed(n, speed, helix.heights.mean()) for n in NODULES] if speed else NODULES
    moving = helical_scan(geometry, lambda time: chest(swaying(time - middle)))
    return traced(moving), traced(helical_scan(geometry, [BODY, LUNG, *held]))


@pytest.fixture(scope="module")
def ungated():
    moving, still = twins(helix_of(z_range=(-32, 32), views_a_turn=180))
    return moving, still, fit_motion_model(moving)


@cache
def plain(scan):
    return recon_fbp(scan, grid=GRID).voxels


def improvement(moving, still, motion):
    """In and about the nodules. Between them are only the streaks of so coarse a scanner."""
    wanted = plain(still)[0]
    near = draw_solids([replace(n, radii=(7, 7, 7)) for n in NODULES], GRID) > 0
    before = rms((plain(moving)[0] - wanted)[near])
    return rms((mc_recon(motion, moving, grid=GRID).voxels[0] - wanted)[near]) / before


def in_the_middle(motion, field):
    middle = Grid((5, 5, 1), (10, 10, 1), (-14, -24, 0))
    return displacement(motion.deformation, np.array(field), middle).mean(axis=(1, 2, 3))


def test_correction_halves_the_error(ungated):
    assert improvement(*ungated) < 0.5
    assert ungated[2].check.verdict == "pass"


@pytest.mark.parametrize(
    "scanner",
    [{"z_range": (32, -32), "backwards": True, "flat": True}, {"pitch": 0, "z_range": (0, 1)}],
    ids=["backwards and flat", "axial"],
)
def test_other_scanners(scanner):
    moving, still = twins(helix_of(views_a_turn=180, **scanner))
    motion = fit_motion_model(moving)
    assert improvement(moving, still, motion) < 0.5
    # The sway is at its fastest, and must not be taken for an acceleration.
    assert np.abs(in_the_middle(motion, [0, 1])).max() < 0.6


def test_the_velocity_is_found(ungated):
    assert in_the_middle(ungated[2], [1, 0]) == pytest.approx(VELOCITY * TURN_S, abs=0.6)


def test_the_same_image_whatever_the_threads(ungated, on_all_threads):
    moving, _, motion = ungated
    image = on_all_threads(lambda: mc_recon(fit_motion_model(moving), moving, grid=GRID))
    assert np.array_equal(image.voxels, mc_recon(motion, moving, grid=GRID).voxels)


def test_sliding_past_ribs_leaves_little_shading(ungated):
    """The core is alike all along z, so it may slide without changing the scan."""
    ribs = [Solid((x, y, 0), (14, 14, 12), WATER) for x, y in ((58, -4), (-46, -4), (6, 48))]
    scan, motion = traced(helical_scan(ungated[0].geometry, [BODY, *ribs])), ungated[2]
    points, fields = motion.deformation.control_grid, 0 * motion.deformation.fields
    fields[0, 2] = 6 * (np.hypot(points.centres(0) - 6, points.centres(1)[:, None] + 4) < 32)
    motion = replace(motion, deformation=replace(motion.deformation, fields=fields))
    core = np.hypot(GRID.centres(0) - 6, GRID.centres(1)[:, None] + 4) < 30

    def shading(**settings):
        record = as_recorded(UngatedSettings(reconstruction=ReconstructionSettings(**settings)))
        request = ReconRequest(None, None, GRID, None, {}, scan.source)
        image = reconstruct_ungated(replace(motion, settings=record), scan, request)
        return rms(ndimage.gaussian_filter((image.voxels - plain(scan))[0], (0, 2, 2))[:, core])

    assert shading() < 0.7 * shading(shading_wedges=0)


def test_a_still_scan_is_left_alone(ungated):
    still = ungated[1]
    corrected = mc_recon(fit_motion_model(still), still, grid=GRID)
    assert rms(corrected.voxels - plain(still)) < 5


def test_without_motion_both_backprojectors_agree(ungated):
    moving, _, motion = ungated
    none = replace(motion.deformation, fields=0 * motion.deformation.fields)
    through = mc_recon(replace(motion, deformation=none), moving, grid=GRID, filter="hann")
    assert rms(through.voxels - recon_fbp(moving, grid=GRID, filter="hann").voxels) < 2


def test_ungated_refusals(ungated):
    moving, still, motion = ungated
    with pytest.raises(OptionError, match="one moment only"):
        mc_recon(motion, moving, state="deepest")
    with pytest.raises(DataError, match="is not the scan"):
        mc_recon(motion, still)
    with pytest.raises(DataError, match="holds no breath"):
        mc_fdk(motion, scan_of("full"), isocentre=(0, 0, 0))
    with pytest.raises(DataError, match="too high for 4D"):
        fit_motion_model(moving, TRACE)
    with pytest.raises(DataError, match="only air"):
        fit_motion_model(helical_scan(moving.geometry, []))
    with pytest.raises(OptionError, match="needs raw data"):
        fit_motion_model(read(FIXTURES / "slices-v1.npz"), method="conjugate")


def test_ungated_from_files(ungated, fourdct, tmp_path):
    moving, _, motion = ungated
    write(moving, f"{tmp_path}/raw/")
    fourdct("fit-motion-model", "raw", "-o", "motion.npz", cwd=tmp_path)
    fourdct("mc-recon", "motion.npz", "--size=96,80,12", "--spacing=2", "-osharp/", cwd=tmp_path)
    image = read(tmp_path / "sharp")
    assert rms(image.voxels - mc_recon(motion, moving, grid=image.grid).voxels) < 2
    header = json.loads(str(np.load(tmp_path / "motion.npz")["header"]))
    assert "as the source passed" in str(header)
    fourdct("mc-recon", "motion.npz", "--isocentre=0,0,0", "-ox.mha", code=2, cwd=tmp_path)


def test_ungated_settings_take_effect_and_come_back_from_a_file(ungated, tmp_path):
    moving = ungated[0]
    # No straight line follows a voxel through a quarter of a turn.
    settings = UngatedSettings(
        (Stage(coarse=True, control_mm=40, control_z_mm=20, steps=1),),
        reconstruction=ReconstructionSettings(arc_degrees=90.0),
    )
    write(fit_motion_model(moving, settings=settings), tmp_path / "motion.npz")
    motion = read(tmp_path / "motion.npz")
    assert motion.settings == as_recorded(settings)
    assert motion.deformation.control_grid.spacing == (40, 40, 20)
    recorded, given, usual = (
        mc_recon(motion, moving, grid=GRID, settings=each).voxels
        for each in (None, settings, UngatedSettings())
    )
    assert np.array_equal(recorded, given)
    assert rms(recorded - usual) > 2


def test_an_ungated_fit_reports_the_residual_of_its_last_step(ungated):
    def fit(coarse, steps):
        stage = Stage(coarse=coarse, control_mm=40, control_z_mm=20, steps=steps)
        return fit_ungated(ungated[0], None, UngatedSettings((stage,)))

    (unmoved,) = fit(coarse=True, steps=0).residuals
    for coarse in (True, False):
        motion = fit(coarse, steps=1)
        assert motion.residuals[0] < 0.9 * unmoved
        assert motion.explained == pytest.approx(1 - (motion.residuals[0] / unmoved) ** 2)


def breath(time):
    """Every breath has its own depth and length."""
    return (1 + 0.3 * np.sin(0.7 * time)) * np.sin(0.95 * time + 0.3 * np.sin(0.5 * time)) ** 4


def breathing(time):
    """The lower nodules move further, and later."""
    low = (32 - _PLACES[:, 2:]) / 64
    return chest(np.array([1, -3, -9]) * (0.6 + 0.4 * low) * breath(time - 0.15 * low))


_CLOCK = np.arange(-8, 30, 0.04)
TRACE = Signal(_CLOCK, breath(_CLOCK))


@pytest.fixture(scope="module")
def spiral():
    return traced(helical_scan(helix_of(0.1, (26, -26), views_a_turn=144), breathing))


@pytest.mark.parametrize(
    ("signal", "settings"), [(TRACE, quick.SPIRAL), (None, None)], ids=["with a trace", "without"]
)
def test_a_spiral_scan_at_any_moment(spiral, signal, settings, tmp_path):
    write(fit_motion_model(spiral, signal, settings=settings), tmp_path / "motion.npz")
    motion, times = read(tmp_path / "motion.npz"), np.array([0, 1.6, 3.1, 4.9, 7.7])
    volumes = mc_recon(motion, spiral, at=Moments(times=times), grid=GRID).voxels
    inside = draw_solids([replace(LUNG, radii=(70, 52, 400))], GRID) < 0
    truths = [1000 * (draw_solids(breathing(time), GRID) / WATER - 1) for time in times]
    blurred = plain(spiral)[0]
    for volume, truth in zip(volumes, truths, strict=True):
        assert rms((volume - truth)[inside]) < 0.6 * rms((blurred - truth)[inside])
    # End-inhale comes first, and is when the nodules are lowest.
    sinking = displacement(motion.deformation, motion.representative_breath[0], GRID)[2][
        inside
    ].mean()
    assert 2 < sinking < 8


@pytest.mark.parametrize("binned", [sort_projections, bin_reference])
def test_binning_checks_the_trace_against_the_views(spiral, binned, caplog):
    binned(spiral, TRACE)
    assert "disagree" not in caplog.text
    binned(spiral, Signal(_CLOCK, -TRACE.values))
    assert "--signal-invert" in caplog.text


def test_a_still_spiral_scan_is_left_alone():
    scan = traced(helical_scan(helix_of(0.1, (20, -20), views_a_turn=144), chest(0)))
    grid = Grid((96, 80, 5), (2, 2, 4), (-90.6, -84.3, -7))
    corrected = mc_recon(fit_motion_model(scan), scan, state="mid-position", grid=grid)
    change = (corrected.voxels - recon_fbp(scan, grid=grid).voxels)[0]
    assert rms(change[draw_solids([BODY], grid) > 0]) < 5


def test_spiral_refusals(spiral):
    with pytest.raises(DataError, match="flat"):
        fit_motion_model(spiral, Signal(_CLOCK, 0 * _CLOCK))
    with pytest.raises(DataError, match="cover"):
        fit_motion_model(spiral, Signal(_CLOCK[:300], breath(_CLOCK[:300])))
    with pytest.raises(DataError, match="conjugate images can follow"):
        fit_motion_model(spiral, method="conjugate")


def test_version_2_motion():
    motion = read(FIXTURES / "motion-v2.npz")
    assert motion.timeline.slabs.tolist() == [[0, 1, 1, 3], [1, 2, 0, 2]]
    assert motion.timeline.times.tolist() == [0.25, 0.5, 0.75]
    assert motion.scan.has_views
    shift = displacement(motion.deformation, motion.breaths.deepest, motion.grid)
    assert shift[:, 1, 2, 3] == pytest.approx([0, 0, 2])
