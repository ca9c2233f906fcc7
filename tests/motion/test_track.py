"""track, on motions whose paths have a closed form."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest

from fourdct import DataError, Grid, Image, Moments, Motion, OptionError, track, write
from fourdct.data import Breaths, Deformation, ScanLink, Slabs, Timeline, Ungated
from fourdct.io.tables.paths import read_points
from fourdct.metrics.masks import ball_mask
from fourdct.motion.spline import control_grid_over, displacement, displacement_at

GRID = Grid((40, 30, 20), (4, 4, 5), (-70, -50, -60))
CONTROL_GRID = control_grid_over(GRID, (20, 20, 25))
SLOPES = np.array([[0.02, 0.05, 0], [0, -0.06, 0.03], [0.04, 0, -0.1]])
SHIFT = np.array([1.0, 2.0, 9.0])
TIMES = np.arange(12) * 0.4
SURROGATE = np.cos(TIMES * 1.5)


def true_paths(points, surrogate):
    """The field is affine, and splines reproduce that."""
    return np.array(
        [
            [np.linalg.solve(np.eye(3) + s * SLOPES, p - s * SHIFT) for s in surrogate]
            for p in points
        ]
    )


@pytest.fixture(scope="module")
def motion():
    places = np.stack(
        np.meshgrid(*map(CONTROL_GRID.centres, (2, 1, 0)), indexing="ij")[::-1], axis=-1
    )
    fields = np.moveaxis(places @ SLOPES.T + SHIFT, -1, 0)[None].astype(np.float32)
    density, surrogates = (
        np.zeros((1, CONTROL_GRID.size[2]), np.float32),
        np.float32(SURROGATE[:, None]),
    )
    breath = np.float32(np.cos(2 * np.pi * np.arange(100) / 100))[:, None]
    return Motion(
        Deformation(surrogates, fields, density, CONTROL_GRID),
        Slabs(Timeline(np.array([[0, 10, 0, 6], [10, 20, 6, 12]]), TIMES)),
        Breaths(breath, 0 * breath[0], breath[0], breath[0]),
        *(np.ones(12), 0.9, "free", GRID),
        ScanLink("", held=Image(np.zeros((1, *GRID.shape), np.int16), GRID)),
    )


def test_points_follow_the_inverse_of_the_field(motion):
    points = np.random.default_rng(0).uniform(-25, 15, (5, 3))
    paths, true = track(motion, points), true_paths(points, SURROGATE)
    assert np.abs(paths.places - true).max() < 0.005
    assert paths.travel == pytest.approx(np.ptp(true, axis=1), abs=0.01)
    assert np.array_equal(paths.times, TIMES) and not paths.doubtful.any()
    assert track(motion, points, at=Moments(TIMES[[7, 2]])).places == pytest.approx(
        true[:, [7, 2]], abs=0.005
    )


def test_a_sorted_scan_gives_ten_phases(motion):
    timeline = replace(motion.timeline, times=None, phases=np.tile(np.arange(6) * 100 / 6, 2))
    paths = track(replace(motion, acquisition=Slabs(timeline)), [(0, 0, 0)])
    assert paths.moments[:2] == ("0%", "10%")
    assert paths.places == pytest.approx(
        true_paths([np.zeros(3)], motion.representative_breath[::10, 0]), abs=0.005
    )


def test_a_mask_gives_its_centre(motion):
    mask = Image(ball_mask(GRID, (10, -6, -10), 22)[None].astype(np.int16), GRID)
    assert track(motion, mask).places == pytest.approx(
        true_paths([(10, -6, -10)], SURROGATE), abs=0.1
    )


def test_an_ungated_motion_leads_the_other_way(motion):
    turns, old = np.linspace(-1, 1, 9), motion.deformation
    fields, density = np.concatenate([old.fields, 0 * old.fields]), old.density.repeat(2, 0)
    ungated = replace(
        motion,
        deformation=Deformation(np.zeros((0, 2)), fields, density, CONTROL_GRID),
        acquisition=Ungated(Timeline.at_one_position(GRID.size[2], 0)),
        breaths=None,
        residuals=np.ones(1),
    )
    assert track(ungated, [(0, 0, 0)]).places[0] == pytest.approx(np.outer(turns, SHIFT), abs=1e-3)
    with pytest.raises(OptionError, match="cannot apply"):
        track(ungated, [(0, 0, 0)], breath=True)


def test_splines_at_places_are_those_on_a_grid(motion):
    fields = (
        np.random.default_rng(1).normal(size=motion.deformation.fields.shape).astype(np.float32)
    )
    wide = GRID.resized((9, 8, 7), (30, 30, 30))
    places = np.stack(np.meshgrid(*map(wide.centres, (2, 1, 0)), indexing="ij")[::-1], axis=-1)
    on_grid = displacement(replace(motion.deformation, fields=fields), np.ones(1), wide)
    assert (
        pytest.approx(on_grid.reshape(3, -1), abs=1e-5)
        == displacement_at(fields[0], CONTROL_GRID, places.reshape(-1, 3)).T
    )


def test_bad_places_are_refused(motion):
    with pytest.raises(DataError, match=r"\(0, 0, 90\) lies outside"):
        track(motion, [(0, 0, 0), (0, 0, 90)])
    with pytest.raises(DataError, match="empty"):
        track(motion, Image(np.zeros((1, *GRID.shape), np.int16), GRID))
    with pytest.raises(DataError, match="outside the scan"):
        track(motion, [(0, 0, 0)], at=Moments(np.array([60.0])))


@pytest.mark.parametrize(
    "text",
    [
        b"x,y,z\n1.5,-2,30\n4,5,6\n",
        b"1.5 -2 30\n\n4 5 6\n",
        "Marker\r\nZ (cm);X;Y\r\n3;1,5;-2\r\n0,6;4;5\r\n".encode("utf-16"),
    ],
)
def test_tables_of_points(text):
    assert read_points(text).places == pytest.approx(np.array([[1.5, -2, 30], [4, 5, 6]]))


def test_the_command_writes_paths_and_their_amplitude(fourdct, motion, tmp_path):
    write(motion, tmp_path / "m.npz")
    done = fourdct("track", tmp_path / "m.npz", "--points", "-", stdin=b"name,x,y,z\n=GTV,3,4,-5\n")
    rows, true = (
        list(csv.DictReader(io.StringIO(done.stdout.decode()))),
        true_paths([(3, 4, -5)], SURROGATE)[0],
    )
    assert {row["point"] for row in rows} == {"'=GTV"}
    assert [float(row["z"]) for row in rows] == pytest.approx(true[:, 2], abs=0.005)
    assert float(rows[0]["travel_y"]) == pytest.approx(np.ptp(true[:, 1]), abs=0.01)
    fourdct("track", tmp_path / "m.npz", "--point=0,0,900", "-o", tmp_path / "p.csv", code=1)
    assert not (tmp_path / "p.csv").exists()
