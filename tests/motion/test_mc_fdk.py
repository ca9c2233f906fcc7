"""mc-recon on cone-beam views: against RTK, and against a phantom whose motion is exact."""

import functools
import os
import re
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import SimpleITK as sitk
from cone_beam import BODY, GRID, ORBITS, PHANTOM, WATER, rms, rtk_fdk, scan_of, true_hu

from fourdct import (
    DataError,
    Grid,
    Image,
    Moments,
    Motion,
    OptionError,
    ScanSettings,
    Signal,
    mc_fdk,
    read,
    recon_fdk,
    summarise,
    write,
)
from fourdct.breathing import from_projections
from fourdct.data import Breaths, Deformation, ScanLink, Slabs, Timeline
from fourdct.io.linac.parameters import Parameters
from fourdct.motion.cone_beam.models import SplineModel
from fourdct.motion.spline import control_grid_over
from fourdct.recon.cone_beam.opposed import as_checked
from fourdct.simulate.solids import Solid
from fourdct.threads import thread_count

# The body stands still along z, so all the evidence of motion comes from what is in it.
SOLIDS = (*PHANTOM, Solid((-35, 12, 2), (10, 10, 10), 0.7 * WATER))
SHIFTS = np.array([[0, 3, 9], [3, 0, 0]])
STRETCHES = np.array([[0, 0.02, -0.12], [0.02, 0, 0]])
"""(surrogate, axis): x shows the reference at x + surrogates @ (shifts + stretches * x)."""
EXHALE = np.array([-1, 0])
ISOCENTRE = (31.0, -142.5, 407.0)
PLAN_GRID = Grid((74, 62, 36), (3, 3, 4), tuple(np.add(ISOCENTRE, (-104, -99, -65))))
MIDDLE = replace(GRID, size=(54, 46, 14), origin=(-102, -92, -26))
TIMES = np.arange(180) * 0.25
ORBIT = Parameters(np.arange(180) * -2.0, 1000, 1500, 130)


def usual(phases):
    """(phase, surrogate): a breath from end-inhale, which comes back another way than it went."""
    return np.stack([np.cos(2 * np.pi * phases), np.sin(2 * np.pi * phases)], axis=-1)


def surrogates_at(times):
    """Breaths of 4 s or so from the same exhale, 0.75 to 1.25 times as deep as usual."""
    depths = 1 + 0.25 * np.sin(2 * np.pi * times / 22.5)
    return EXHALE + depths[..., None] * (usual(times / 4.1 + 0.15 * np.sin(times / 5)) - EXHALE)


def solids_in(state):
    shift, scale = state @ SHIFTS, 1 + state @ STRETCHES
    return [
        replace(
            solid, turns=(0, 0, 0), centre=(solid.centre - shift) / scale, radii=solid.radii / scale
        )
        for solid in SOLIDS
    ]


def trace(ahead=0.0):
    """In units of its own."""
    clock = np.arange(-2, 48, 0.04)
    return Signal(clock, 70 + 0.03 * surrogates_at(clock + ahead)[:, 0])


@pytest.fixture(scope="module")
def scan():
    return replace(scan_of(ORBIT, lambda view: solids_in(surrogates_at(TIMES[view]))), times=TIMES)


@pytest.fixture(scope="module", autouse=True)
def _breathing_found_once():
    """The same views are searched for breathing by nearly every test."""
    with patch.object(
        from_projections, "measure_descent", functools.cache(from_projections.measure_descent)
    ):
        yield


@pytest.fixture(scope="module")
def plan():
    about = replace(PLAN_GRID, origin=tuple(np.subtract(PLAN_GRID.origin, ISOCENTRE)))
    volumes = [true_hu(solids_in(state), about) for state in usual(np.arange(4) / 4)]
    return Image(np.array(volumes, np.int16), PLAN_GRID, (0.0, 25.0, 50.0, 75.0))


@pytest.fixture(scope="module")
def motion(plan):
    """Splines give a linear field from its values at their control points."""
    control_grid = control_grid_over(PLAN_GRID, (24, 24, 24))
    z, y, x = np.meshgrid(
        *(control_grid.centres(a) - ISOCENTRE[a] for a in (2, 1, 0)), indexing="ij"
    )
    fields = SHIFTS[..., None, None, None] + STRETCHES[..., None, None, None] * np.array([x, y, z])
    parts = usual(np.arange(4) / 4), fields, np.zeros((2, control_grid.size[2]))
    deformation = Deformation(*(part.astype(np.float32) for part in parts), control_grid)
    timeline = Timeline(np.array([[0, PLAN_GRID.size[2], 0, 4]]), phases=np.array(plan.phases))
    breath, link = usual(np.arange(100) / 100), ScanLink("", held=plan)
    breaths = Breaths(breath, np.zeros(2), breath[0], breath[0])
    return Motion(deformation, Slabs(timeline), breaths, np.ones(4), 1, "free", PLAN_GRID, link)


@functools.cache
def held_still(*state):
    """The truth, the body's mask, and plain FDK of a patient held in that state."""
    solids = solids_in(np.array(state))
    held = recon_fdk(as_checked(scan_of(ORBIT, solids)), grid=MIDDLE).voxels[0]
    return true_hu(solids, MIDDLE), true_hu(solids[:1], MIDDLE) > -1, held


def errors(state, *volumes):
    """In HU within the body: of plain FDK of a patient held in that state, then of each volume."""
    truth, body, held = held_still(*state.round(9).tolist())
    return [rms((volume - truth)[body]) for volume in (held, *volumes)]


def warnings(caplog):
    return " ".join(r.getMessage() for r in caplog.records if r.levelname == "WARNING")


@pytest.mark.parametrize("breathing", [trace(ahead=0.5), None], ids=["early trace", "views"])
def test_each_moment_is_nearly_as_sharp_as_a_still_patient(motion, scan, breathing, caplog):
    times = np.array([4.0, 6.0, 16.5, 29.0])
    image = mc_fdk(motion, scan, breathing, isocentre=ISOCENTRE, at=Moments(times), grid=MIDDLE)
    assert not warnings(caplog)
    (blurred,) = recon_fdk(scan, grid=MIDDLE).voxels
    pairs = zip(image.voxels, surrogates_at(times), strict=True)
    found = [errors(state, volume, blurred) for volume, state in pairs]
    floor, error, before = np.mean(found, axis=0)
    assert error < min(2 * floor, 0.5 * before)


def test_a_sigh_of_the_chest_alone_is_named(motion, scan, caplog):
    honest = trace()
    sigh = 0.06 * np.exp(-np.square(honest.times - 20))
    sighing = replace(honest, values=honest.values + sigh)
    mc_fdk(motion, scan, sighing, isocentre=ISOCENTRE, state="mid-position", grid=MIDDLE)
    when = re.search(r"at ([\d.]+) s it puts the lungs", warnings(caplog))
    assert float(when[1]) == pytest.approx(20, abs=1)


def test_the_default_is_ten_phases_and_the_extremes_are_the_scans_own(motion, scan):
    image = mc_fdk(motion, scan, trace(), isocentre=ISOCENTRE, grid=MIDDLE)
    assert image.phases == tuple(range(0, 100, 10))
    wanted = [(image.voxels[n], usual(np.array(n / 10))) for n in (0, 3, 5)]
    for state, depth in (("deepest", 1.5), ("shallowest", 0.5), ("mid-position", 0)):
        one = mc_fdk(motion, scan, trace(), isocentre=ISOCENTRE, grid=MIDDLE, state=state)
        wanted.append((one.voxels[0], np.array([depth, 0])))
    for volume, state in wanted:
        floor, error = errors(state, volume)
        assert error < 2 * floor


def test_the_motion_is_inverted_for_every_view(motion):
    states = surrogates_at(TIMES)
    model = SplineModel(motion, ISOCENTRE)
    shifts, lattice = model.from_reference(states, MIDDLE), model.lattice(MIDDLE)
    assert len(shifts.fields) < len(states) / 5
    # A column of the lattice, whose ends move to places beyond it.
    found = (shifts.field_weights @ shifts.fields[:, 9, 20]).reshape(len(states), 3, -1)
    found = found.transpose(2, 0, 1) * MIDDLE.spacing
    x, y, zs = lattice.centres(0)[20], lattice.centres(1)[9], lattice.centres(2)
    places = np.array([(x, y, z) for z in zs])[:, None]
    exact = (places - states @ SHIFTS) / (1 + states @ STRETCHES) - places
    negated = -(states @ SHIFTS + states @ STRETCHES * places)
    assert np.abs(found - exact).max() < 0.2 < 2 < np.abs(negated - exact).max()


def test_the_isocentre_is_found_in_the_planning_scan(motion, scan, plan, caplog):
    caplog.set_level("INFO")
    mc_fdk(motion, scan, trace(), isocentre=plan, state="mid-position", grid=MIDDLE)
    (found,) = (r.args[1:4] for r in caplog.records if "isocentre lies" in r.msg)
    np.testing.assert_allclose(found, ISOCENTRE, atol=1)
    noise = np.random.default_rng(0).integers(-1000, 0, plan.voxels.shape, np.int16)
    with pytest.raises(DataError, match="does not look like the anatomy"):
        mc_fdk(motion, scan, trace(), isocentre=replace(plan, voxels=noise))


def test_a_motion_that_the_scan_did_not_have_is_reported(motion, scan, caplog):
    wrong = (TIMES / 4.1 + 0.5) % 1
    mc_fdk(motion, scan, phases=wrong, isocentre=ISOCENTRE, state="mid-position", grid=MIDDLE)
    assert "does not make" in warnings(caplog)


def test_bad_input_is_refused(motion, scan, caplog):
    short = Signal(trace().times[:600], trace().values[:600])
    for cause, options in {
        "does not cover the scan": {"signal": short},
        "needs 180 phases": {"phases": np.zeros(7)},
        "none of the image": {"isocentre": (0, 0, 0)},
        "50 s is outside": {"at": Moments(np.array([50.0]))},
        "asks for slices": {"at": Moments(phases=np.zeros(1), z=np.zeros(1))},
        "GiB of memory": {"grid": GRID.resized((20000,) * 3)},
    }.items():
        usual_options = {"isocentre": ISOCENTRE, "signal": None if "phases" in options else trace()}
        with pytest.raises(DataError, match=cause):
            mc_fdk(motion, scan, **usual_options | options)
    with pytest.raises(OptionError, match="give the isocentre"):
        mc_fdk(motion, scan, trace())
    mc_fdk(motion, scan, trace(), isocentre=(31, -142, 460), state="mid-position", grid=MIDDLE)
    assert "knows the motion only from z = -118 to 22 mm" in warnings(caplog)


def write_rtk_fields(path, vectors_at, phases, spacing=(9.0, 7.0, 11.0)):
    """`vectors_at` takes a phase and (..., 3) places in IEC axes."""
    origin = (-130.0, -75.0, -121.0)
    z, y, x = np.meshgrid(
        *(np.arange(origin[a], -origin[a] + 10, spacing[a]) for a in (2, 1, 0)), indexing="ij"
    )
    places = np.stack([x, y, z], axis=-1)
    frames = [sitk.GetImageFromArray(np.float32(vectors_at(p, places)), True) for p in phases]
    for frame in frames:
        frame.SetOrigin(origin)
        frame.SetSpacing(spacing)
    sitk.WriteImage(sitk.JoinSeries(frames), path)


@pytest.mark.parametrize("orbit", ["short", "tilted"])
def test_the_same_image_as_rtk(itk, orbit, tmp_path):

    def waves(phase, places):
        turns = places @ np.array([[1, 2, 0], [3, -1, 2], [-1, 1, 2]]) / 150 + 2 * np.pi * phase
        return (2, 7, -4) * np.sin(turns + np.arange(3)) + (1, -2, 0)

    write_rtk_fields(tmp_path / "dvf.mha", waves, np.arange(6) / 6)
    scan = scan_of(orbit)
    phases = (np.arange(len(scan.geometry)) * 0.0731 % 1).round(2) % 1
    np.savetxt(tmp_path / "phases.txt", phases, "%.2f")
    # RTK crops each view to the shadow of the unmoved grid, which darkens its end slices.
    taller = MIDDLE.resized(np.add(MIDDLE.size, (0, 0, 6)), MIDDLE.spacing)
    files = {"fields": tmp_path / "dvf.mha", "phases": tmp_path / "phases.txt"}
    theirs = rtk_fdk(itk, ORBITS[orbit], taller, **files)[3:-3]
    options = {"grid": MIDDLE, "filter": "ramp"}
    fields = read(tmp_path / "dvf.mha")
    (ours,) = mc_fdk(fields, scan, phases=phases, state="reference", **options).voxels
    # Near the edge of the field, voxels move out of view, where RTK takes the views to be zero.
    inside = true_hu([replace(BODY, radii=(98, 84, 400))], MIDDLE) > -1
    assert rms((ours - theirs)[inside]) < 2
    assert rms((recon_fdk(scan, **options).voxels[0] - theirs)[inside]) > 50


def test_rtks_fields_give_every_phase(scan, tmp_path):
    def exact(phase, places):
        """From a reference at end-exhale."""
        now, lps = usual(np.array(phase)), places[..., [0, 2, 1]] * (1, -1, 1)
        middle = lps * (1 + EXHALE @ STRETCHES) + EXHALE @ SHIFTS
        moved = (middle - now @ SHIFTS) / (1 + now @ STRETCHES) - lps
        return moved[..., [0, 2, 1]] * (1, 1, -1)

    write_rtk_fields(tmp_path / "dvf.nrrd", exact, np.arange(10) / 10)
    write(read(tmp_path / "dvf.nrrd"), tmp_path / "dvf.npz")
    fields = read(tmp_path / "dvf.npz")
    assert summarise(fields)["fields"] == 10
    image = mc_fdk(fields, scan, trace(), grid=MIDDLE)
    for n in (0, 2, 5):
        floor, error = errors(usual(np.array(n / 10)), image.voxels[n])
        assert error < 2 * floor


def test_damaged_fields_are_refused(tmp_path):
    path = tmp_path / "dvf.mha"
    write_rtk_fields(path, lambda phase, places: places * np.nan, [0, 0.5])
    with pytest.raises(DataError, match=r"dvf\.mha: some values are NaN"):
        read(path)
    path.write_bytes(path.read_bytes().replace(b"TransformMatrix = 1", b"TransformMatrix = -1"))
    with pytest.raises(DataError, match="direction matrix"):
        read(path)


def test_from_files_with_any_number_of_threads(
    fourdct, fourdct_process, motion, scan, plan, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write(plan, "plan.mha")
    write(replace(motion, scan=ScanLink("", (tmp_path / "plan.mha",))), "motion.npz")
    write(scan, "cbct/")
    write(trace(), "trace.csv")
    write(Image(np.zeros((1, *MIDDLE.shape), np.int16), MIDDLE), "grid.npz")
    command = "mc-recon motion.npz --scan=cbct --signal=trace.csv --like=grid.npz"
    fourdct(*command.split(), "-o", "here.npz")
    fourdct_process(*command.split(), f"--threads={thread_count() + 1}", "-o", "more.npz")
    voxels = read("here.npz").voxels
    np.testing.assert_array_equal(voxels, read("more.npz").voxels)
    floor, error = errors(usual(np.array(0)), voxels[0])
    assert error < 2 * floor

    message = fourdct("mc-recon", "motion.npz", "--filter=hann", "-o", "x.mha", code=2).stderr
    assert "--filter is for a cone-beam --scan" in message
    os.remove("plan.mha")
    assert "give --isocentre" in fourdct(*command.split(), "-o", "x.mha", code=1).stderr
    assert "x.mha" not in os.listdir()


def test_a_cone_beams_motion_is_applied_to_another_from_files(fourdct, motion, scan, tmp_path):
    write(scan, tmp_path / "today")
    link = ScanLink("earlier", (tmp_path / "gone",), settings=ScanSettings())
    write(replace(motion, scan=link), tmp_path / "m.npz")
    write(trace(), tmp_path / "trace.csv")
    write(Image(np.zeros((1, *MIDDLE.shape), np.int16), MIDDLE), tmp_path / "grid.npz")
    start = "mc-recon", "m.npz", "--scan=today", "--state=35%", "--like=grid.npz", "-o", "a.npz"
    assert "if it is another scan" in fourdct(*start, cwd=tmp_path, code=1).stderr
    fourdct(*start, "--signal=trace.csv", "--isocentre=31,-142.5,407", cwd=tmp_path)
    floor, error = errors(usual(np.array(0.35)), read(tmp_path / "a.npz").voxels[0])
    assert error < 2 * floor
