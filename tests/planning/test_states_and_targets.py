"""One language of states and targets; windows, margins and maps; and the Python API."""

import csv
import io
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from motions import made_motion
from planning_cases import (
    GRID,
    MIDDLE,
    SHIFTS,
    SLOPES,
    affine_motion,
    as_registration,
    ball_contours,
    from_reference,
    linked,
    places_of,
    run,
    save_dose,
    save_structure_set,
    scan_in,
    state_at,
    to_reference,
    with_fields,
)

import fourdct as api
from fourdct import DataError, Grid, Image, OptionError, Structure, itv, read, track, write
from fourdct.data import Timeline
from fourdct.metrics.masks import mask_places
from fourdct.motion.gating import moment_phases
from fourdct.motion.spline import control_grid_over
from fourdct.planning.lungs import breath_figures, ventilation_map
from fourdct.planning.paths import in_reference

MOTION, PLACES = affine_motion(), places_of(GRID)
ALONG_Z = with_fields(
    MOTION, 0 * MOTION.deformation.fields + [[[[[0]]], [[[0]]], [[[6]]]], [[[[0]]]] * 3]
)
"""The tissue lies 6 cos(phase) mm lower than in the reference."""
CENTRE = PLACES[15, 18, 20]
MASK = Image(np.int16(np.linalg.norm(PLACES - CENTRE, axis=-1) < 7)[None], GRID)
BALL = Structure("GTV", ball_contours(CENTRE, 6), "50%")
TISSUE = np.array([to_reference(PLACES, state) - MIDDLE for state in state_at([0, 50])])
SCAN = Image(
    np.int16(np.where(np.linalg.norm(TISSUE / (12, 8, 10), axis=-1) < 1, 40, -800)), GRID, (0, 50)
)


def path_of(percents, drawn_on=50):
    home = to_reference(CENTRE, state_at(drawn_on))
    return np.array([from_reference(home, state) for state in state_at(percents)])


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("states")
    write(linked(MOTION, SCAN), home / "m.npz")
    save_structure_set(home / "rs.dcm", {"GTV1": BALL.contours, "GTV2": ball_contours(MIDDLE, 4)})
    return home


def test_mc_recon_takes_any_state_and_any_number_of_phases(home):
    twenty = api.mc_recon(home / "m.npz", bins=20)
    assert twenty.phases == tuple(range(0, 100, 5))
    some = api.mc_recon(home / "m.npz", state="35%,mid-position")
    assert some.labels == ("35%", "mid-position")
    assert np.abs(some.voxels[0] - twenty.voxels[7]).mean() < 1
    regular = linked(affine_motion(state_at([0, 50, 0, 50]), MOTION.timeline), SCAN)
    centre = PLACES[api.mc_recon(regular, state="35%").voxels[0] > -380].mean(axis=0)
    assert centre == pytest.approx(from_reference(MIDDLE, state_at(35)), abs=0.3)
    scanned = api.mc_recon(home / "m.npz", state="scan:50%")
    assert np.array_equal(scanned.voxels[0], SCAN.voxels[1])
    assert "--bins" in run("mc-recon", home / "m.npz", "--bins", "4", "--state", "0%", code=2)

    gated = api.combine_phases(twenty, "mip", "90%:10%")
    assert np.array_equal(gated.voxels[0], twenty.voxels[[0, 1, 2, 18, 19]].max(axis=0))
    with pytest.raises(DataError, match="no phase in the window"):
        api.combine_phases(twenty, "mip", "41%:44%")
    for window in ("50%:50%", "0.4:0.6", "40%", "40%:160%"):
        with pytest.raises(OptionError, match="--window"):
            api.combine_phases(twenty, "mip", window)


@pytest.mark.parametrize("target", [CENTRE, MASK, replace(BALL, state=None)])
def test_every_kind_of_target_is_followed_from_the_state_that_it_shows(target):
    paths = track(MOTION, target, drawn_on="50%")
    assert paths.places[0] == pytest.approx(path_of(range(0, 100, 10)), abs=0.1)
    shown = in_reference(MOTION, target, "50%")
    assert track(MOTION, shown).places == pytest.approx(paths.places, abs=0.15)


def test_a_mask_of_unknown_state_is_not_followed_silently(caplog):
    track(MOTION, MASK)
    assert "give --drawn-on" in caplog.text


def test_the_residual_motion_of_each_window(home, fourdct):
    given = "--structure", home / "rs.dcm", "--roi", "gtv*", "--drawn-on", "50%"
    done = fourdct("track", home / "m.npz", *given, "--gating")
    rows = {(r["point"], r["window"]): r for r in csv.DictReader(io.StringIO(done.stdout.decode()))}
    assert len(rows) == 2 * 91
    for window, percents in {"40%:60%": range(40, 61), "80%:20%": range(80, 121)}.items():
        row, true = rows["GTV1", window], path_of(percents)
        assert float(row["duty_cycle"]) == (len(percents) - 1) / 100
        assert [float(row[f"residual_{a}"]) for a in "xyz"] == pytest.approx(
            np.ptp(true, 0), abs=0.03
        )
    home_place = to_reference(CENTRE, state_at(50))
    apart = np.subtract(*(from_reference(home_place, state_at(50, d)) for d in (1, 1.6)))
    assert float(rows["GTV1", "40%:60%"]["scan_residual_mm"]) == pytest.approx(
        np.linalg.norm(apart), abs=0.03
    )
    assert track(MOTION, CENTRE, window="85%:10%").moments == ("85%", "90%", "0%", "10%")


@pytest.mark.parametrize("positions", [1, 6])
def test_a_moment_has_the_phase_of_its_own_breath(positions):
    times = np.arange(84) * 0.4
    ends = np.linspace(0, 1, positions + 1)[:, None] * (28, 84)
    table = np.column_stack([ends[:-1, 0], ends[1:, 0], ends[:-1, 1], ends[1:, 1]]).astype(int)
    true = (times - 1) / 4.3 * 100
    motion = affine_motion(state_at(true), Timeline(table, times))
    assert np.abs((moment_phases(motion) - true + 50) % 100 - 50).max() < (
        2 if positions == 1 else 9
    )
    kept = track(motion, CENTRE, window="30%:70%").times
    assert np.abs((kept - 1) / 4.3 % 1 - 0.5).max() < 0.29 and 28 < len(kept) < 40


def test_a_gated_itv_and_its_amplitude():
    gated = itv(ALONG_Z, BALL, window="25%:60%")
    z = PLACES[gated.mask.voxels[0] > 0][:, 2] - CENTRE[2]
    assert (z.min(), z.max()) == (-10, 5)  # The slices from -12 to 6 mm.
    assert gated.amplitude == pytest.approx((0, 0, 6), abs=0.01)
    sighs = itv(ALONG_Z, BALL, window="40%:60%", percentile=100)
    assert sighs.amplitude[2] == pytest.approx(6 * (1.6 - np.cos(0.2 * np.pi)), abs=0.01)


@pytest.mark.parametrize("margin", [(4, 4, 6), (7, 3, 0)])
def test_a_margin_is_an_ellipsoid_about_the_target(margin):
    still = with_fields(MOTION, 0 * MOTION.deformation.fields)
    grown = itv(
        still, replace(BALL, contours=ball_contours(CENTRE, 9)), margin=margin, window="49:51"
    )
    # Both are convex, so their sum reaches as far in each direction as both do together.
    ways = np.random.default_rng(0).normal(size=(200, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    beyond = ((PLACES - CENTRE) @ ways.T - 9 - np.linalg.norm(ways * margin, axis=1)).max(axis=-1)
    inside = grown.mask.voxels[0] > 0
    assert beyond[inside].max() < 0.5 and beyond[~inside].min() > -0.6
    assert grown.structures[0].interpreted_type == "PTV"


def test_itv_reports_each_structure_and_takes_a_point(home, tmp_path):
    start = (
        "itv",
        home / "m.npz",
        "--drawn-on",
        "50%",
        "--window",
        "40:60",
        "-o",
        tmp_path / "i.mha",
    )
    run(*start, "--structure", home / "rs.dcm", "--roi", "*", "--report", tmp_path / "r.csv")
    first, second = csv.DictReader(io.StringIO((tmp_path / "r.csv").read_text()))
    assert (first["structure"], second["structure"]) == ("GTV1", "GTV2")
    amplitude = [float(first[f"amplitude_{axis}"]) for axis in "xyz"]
    assert amplitude == pytest.approx(np.ptp(path_of(range(40, 61)), axis=0), abs=0.05)
    run(*start, "--point=" + ",".join(map(str, CENTRE)), "--margin", "5")
    apart = np.linalg.norm(PLACES[..., None, :] - path_of(range(40, 61, 2)), axis=-1).min(axis=-1)
    inside = read(tmp_path / "i.mha").voxels[0] > 0
    assert apart[inside].max() < 5.6 and apart[~inside].min() > 4.6
    assert "--margin" in run(*start, "--point=0,40,-100", "--margin=-1", code=2)


def test_a_structure_set_becomes_a_mask_and_comes_back(home, tmp_path):
    scan_in(tmp_path / "ct", (50,))
    ct = "--ct", tmp_path / "ct"
    run("convert", home / "rs.dcm", *ct, "-o", tmp_path / "both.mha")
    both = read(tmp_path / "both.mha")
    assert both.labels == ("GTV1", "GTV2")
    radii = np.linalg.norm(PLACES - CENTRE, axis=-1)
    assert radii[both.voxels[0] > 0].max() <= 6 and radii[both.voxels[0] == 0].min() > 5.9
    labels = MASK.voxels * np.where(PLACES[..., 0] > CENTRE[0], 3, 1).astype(np.int16)
    sitk.WriteImage(api.to_sitk(Image(labels, GRID)), tmp_path / "map.nii.gz")
    run("convert", tmp_path / "map.nii.gz", *ct, "-o", tmp_path / "rs.dcm")
    back = api.to_mask(tmp_path / "rs.dcm", GRID)
    assert back.labels == ("map 1", "map 3")
    assert np.array_equal(back.voxels, [labels[0] == 1, labels[0] == 3])
    assert "is an image" in run("convert", tmp_path / "ct", *ct, "-o", tmp_path / "x.dcm", code=1)
    other = save_structure_set(tmp_path / "other.dcm", {"a": BALL.contours}, frame="1.2.3.7")
    said = run("convert", other, "--like", tmp_path / "ct", "-o", tmp_path / "x.mha", code=1)
    assert "another frame" in said and not list(tmp_path.glob("x.*"))


def test_fields_to_every_phase_and_their_jacobians(home, tmp_path):
    start = "field", home / "m.npz", "--fixed", "50%", "--moving", "phases", "--bins", "4"
    for output in ("each/", "cycle.mha"):
        run(*start, "--spacing", "6", "-o", f"{tmp_path}/{output}")
    run(*start, "--spacing", "6", "--jacobian", "-o", tmp_path / "j.mha")
    cycle, maps = read(tmp_path / "cycle.mha"), read(tmp_path / "j.mha").voxels
    at = places_of(cycle.grid)
    for n, path in enumerate(sorted((tmp_path / "each").glob("*.mha"))):
        true = from_reference(to_reference(at, state_at(50)), state_at(25 * n)) - at
        for found in (
            sitk.GetArrayFromImage(sitk.ReadImage(path)),
            np.moveaxis(cycle.vectors[n], 0, -1),
        ):
            assert np.abs(found - true)[4:-2, 2:-2, 2:-2].max() < 0.03
        before, after = (np.linalg.det(np.eye(3) + state_at(p)[0] * SLOPES) for p in (50, 25 * n))
        assert maps[n, 6, 5, 5] == pytest.approx(before / after, abs=0.003)
    assert n == 3


@pytest.mark.parametrize("method", ["jacobian", "density"])
def test_ventilation_sums_to_the_change_of_volume(method):
    """Two unequal lungs are stretched along z from their apex, and keep their mass."""
    grid = Grid((44, 30, 46), (5, 5, 4), (-108, -72, -130))
    control, places = control_grid_over(grid, (60, 60, 60)), places_of(grid)
    fields = np.zeros((1, 3, *control.shape))
    fields[0, 2] = 0.06 * (40 - places_of(control)[..., 2])
    breath, timeline = state_at(np.arange(100))[:, :1], Timeline.at_one_position(46, 2)
    motion = made_motion(grid, control, fields, [[1], [-1]], timeline, breath)
    lungs = ((-45, 0, -25), (32, 42, 65)), ((48, 6, -15), (26, 36, 55))

    def volume(depth):
        home = places + depth * 0.06 * (40 - places[..., 2:]) * (0, 0, 1)
        level = np.min([np.linalg.norm((home - c) / r, axis=-1) for c, r in lungs], axis=0)
        air = (0.5 + (1 - level) * 8).clip(0, 1)
        inside = np.abs(places[..., :2] / (98, 62)).max(axis=-1) < 1
        return inside * (1000 + air * (200 * (1 - 0.06 * depth) - 1000)) - 1000

    phases = Image(np.float32([volume(1), volume(-1)]), grid, (0, 50))
    found = ventilation_map(
        motion, "50%", "0%", method, lambda *_: replace(phases, voxels=phases.voxels[::-1])
    )
    at_rest = sum(4 / 3 * np.pi * np.prod(radii) for _, radii in lungs) / 1000
    tidal = at_rest * (1 / 0.94 - 1 / 1.06)
    assert found.voxels.sum() * 0.1 == pytest.approx(tidal, rel=0.05)
    assert found.voxels[0, 26, 14, 12] == pytest.approx(1.06 / 0.94 - 1, abs=0.015)
    figures = breath_figures(motion, phases)
    assert figures["tidal_volume_ml"] == pytest.approx(tidal, rel=0.05) and figures["whole_lungs"]
    # Half of the lower surface lies over 46 mm below the lungs' middles.
    assert figures["diaphragm_mm"] == pytest.approx(105 * (1 / 0.94 - 1 / 1.06), abs=1)


def test_the_python_api(home):
    import fourdct.report.redact  # noqa: F401

    assert set(api.__all__) <= set(dir(api)) and callable(api.report)
    assert pickle.loads(pickle.dumps(api.track)) is api.track
    assert len(repr(MOTION)) < 250 and MOTION.surrogates.shape == (4, 2)
    shift = api.displacement_at(home / "m.npz", [MIDDLE], "0%", "mid-position")
    assert shift[0] == pytest.approx(SHIFTS[0], abs=1e-4)
    for call, wanted in (
        (lambda: api.mc_recon(MASK), "`motion` takes Motion"),
        (lambda: api.fit_motion_model(np.zeros((2, 2))), "not ndarray"),
        (lambda: api.itv(MOTION, BALL, drawn_on=50), "`drawn_on` takes a str"),
        (lambda: api.track(MOTION, 3), "`what` takes"),
        (lambda: api.track(MOTION, {"x": 3}), "`what` takes"),
        (lambda: api.mc_recon(MOTION, bins="20"), "`bins` takes int"),
        (lambda: api.write_structures([BALL], "rs.dcm", "ct"), "`study` takes Study"),
        (lambda: api.sum_dose(MOTION, [], "50%"), "`doses` takes"),
    ):
        with pytest.raises(TypeError, match=wanted):
            call()
    values = Image(np.float32(PLACES @ (1, 10, 100))[None], GRID)
    turned = sitk.DICOMOrient(api.to_sitk(values), "SRA")
    assert turned[turned.TransformPhysicalPointToIndex(CENTRE)] == pytest.approx(
        CENTRE @ (1, 10, 100)
    )
    back = api.from_sitk(turned)
    assert back.grid.matches(GRID) and np.array_equal(back.voxels, values.voxels)
    assert api.to_sitk(SCAN).GetSize() == (*GRID.size, 2)


def test_paths_and_lists_serve_wherever_objects_do(home, tmp_path):
    write(MASK, mask := tmp_path / "mask.mha")
    assert len(track(MOTION, [mask, api.to_sitk(MASK)], drawn_on="50%").points) == 2
    assert api.summarise(mask)["kind"] == "image"
    (table := tmp_path / "points.csv").write_text("x,y,z\n{},{},{}\n".format(*MIDDLE))
    shift = api.displacement_at(MOTION, table, "0%", "mid-position")
    assert shift[0] == pytest.approx(SHIFTS[0], abs=1e-4)
    assert api.propagate(MOTION, BALL, states="0%,50%").mask.phases == (0, 50)
    assert api.gating_table(MOTION, CENTRE, windows="40%:60%")[0]["window"] == "40%:60%"


def test_functions_refuse_files_in_another_frame_of_reference(tmp_path):
    motion = linked(MOTION, scan := scan_in(tmp_path / "ct"))
    other = save_structure_set(tmp_path / "rs.dcm", {"a": BALL.contours}, frame="1.2.3.7")
    dose = save_dose(tmp_path / "rd.dcm", np.ones(GRID.shape), GRID, frame="1.2.3.7")
    for call in (
        lambda: api.report(motion, tmp_path / "x.png", target=other, drawn_on="50%"),
        lambda: api.report(scan, tmp_path / "x.png", target=other),
        lambda: api.to_mask(other, tmp_path / "ct"),
        lambda: api.dose_statistics(motion, dose, "50%", BALL),
    ):
        with pytest.raises(DataError, match="another frame of reference"):
            call()


def test_check_starts_from_the_state_that_the_target_shows(home, tmp_path, monkeypatch):
    starts = []

    def with_target(check, motion, scan, result_on, start):
        starts.append(start)
        return check

    monkeypatch.setattr("fourdct.motion.methods.with_target", with_target)
    write(
        linked(affine_motion(state_at([0, 50, 0, 50]), MOTION.timeline), SCAN), tmp_path / "m.npz"
    )
    start = "check", tmp_path / "m.npz", "--drawn-on", "50%", "-o", tmp_path / "c.json"
    run(*start, "--point=" + ",".join(map(str, CENTRE)))
    run(*start, "--structure", home / "rs.dcm", "--roi", "GTV1")
    assert "verdict" in json.loads((tmp_path / "c.json").read_text())
    true = to_reference(CENTRE, state_at(50))
    assert starts[0] == pytest.approx(true, abs=0.01)
    assert mask_places(starts[1]).mean(axis=0) == pytest.approx(true, abs=0.15)
    assert "names 2" in run(*start, "--structure", home / "rs.dcm", "--roi", "GTV*", code=2)
    assert "(500, 0, 0) lies outside" in run(*start, "--point=500,0,0", code=1)

    # A structure on a phase of a registration's slices lies a set-up shift from the reference.
    registered = as_registration(MOTION, SCAN.volume(0), GRID.box)
    monkeypatch.setattr("fourdct.motion.methods.check_motion", lambda *given, **_: given[2])
    found = mask_places(api.check(registered, SCAN, BALL, reference=SCAN.volume(0)))
    assert found.mean(axis=0) == pytest.approx(to_reference(CENTRE, np.array([-1, 1])), abs=0.15)
