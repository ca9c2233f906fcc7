"""The target finder, on lumps whose centre and volume are known."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from planning_cases import ball_contours, save_structure_set

from fourdct import DataError, Grid, Image, artifact_score, read, write
from fourdct.metrics.score import DICE, TUMOUR_ERROR, TUMOUR_TRAVEL, TUMOUR_UNSURE
from fourdct.metrics.target import ball_ml, find_target

GRID = Grid((44, 36, 30), (2, 2, 3), (-50, 0, 100))
Z, Y, X = np.meshgrid(*map(GRID.centres, (2, 1, 0)), indexing="ij", sparse=True)
PLACE = np.array([-12.6, 33.3, 144.4])


def lump(centre=PLACE, radii=(10, 10, 10)):
    x, y, z = ((p - c) / r for p, c, r in zip((X, Y, Z), centre, radii, strict=True))
    return np.clip(0.5 - (np.sqrt(x**2 + y**2 + z**2) - 1) * min(radii) / 3, 0, 1)


def image(*covers, outside=-820, inside=40):
    voxels = outside + (inside - outside) * np.array(covers)
    return Image(voxels + np.random.default_rng(0).normal(0, 12, voxels.shape), GRID)


VESSELS = (np.hypot(X + 12, Z - 146) < 3) | (np.hypot(X + 14, Y - 31) < 2.5)


@pytest.mark.parametrize(
    ("beside", "values", "within"),
    [
        (VESSELS, {}, 0.3),
        (X < -20, {}, 0.5),
        (0, {"outside": 66, "inside": 36}, 0.8),
        (0, {"outside": 50, "inside": 90}, 0.8),
    ],
    ids=["vessels", "wall", "dark lesion", "bright lesion"],
)
def test_centre_and_volume(beside, values, within):
    centres = PLACE, np.add(PLACE, (0, 2.5, -13))
    volumes = image(*(np.maximum(lump(c, (10, 9, 11)), beside) for c in centres), **values)
    for found, centre in zip(find_target(volumes, (-10, 35, 140)), centres, strict=True):
        assert found.centre == pytest.approx(centre, abs=within)
        assert found.volume_ml == pytest.approx(ball_ml(20) * 0.99, rel=0.15 if values else 0.08)
        assert not found.doubt


@pytest.mark.parametrize(
    ("cover", "doubt"),
    [
        (lump((-12, 5, 144)), "the image ends"),
        (np.maximum(lump(), X < -15), "of its edge"),
        (np.maximum(lump((-12, 33, 130)), lump((-12, 33, 158))), "much like it"),
        (lump(radii=(8, 8, 8)), "0.5 times"),
    ],
)
def test_it_says_when_it_is_unsure(cover, doubt):
    drawn = Image(lump()[None] > 0.5, GRID)
    sure, unsure, absent = find_target(image(lump(), cover, 0 * cover), drawn)
    assert (sure.doubt, absent) == ("", None)
    assert doubt in unsure.doubt


def test_noise_is_no_lesion():
    with pytest.raises(DataError, match="no solid lump or lesion"):
        find_target(image(0 * lump(), outside=60), tuple(PLACE))


def test_a_contour_leads_to_a_long_tumour_and_not_its_neighbour(fourdct, tmp_path):
    long, radii = np.add(PLACE, (0, 0, -8)), (7, 7, 16)
    write(
        image(np.maximum(lump(long, radii), lump(PLACE + np.array([22, 0, 0])))), tmp_path / "a.mha"
    )
    rings = ball_contours((0, 0, 0), 16, GRID.centres(2) - PLACE[2])
    contours = [np.reshape(ring, (-1, 3)) * (7 / 16, 7 / 16, 1) + PLACE for ring in rings]
    save_structure_set(tmp_path / "gtv.dcm", {"GTV": contours}, "1.2.3", "1.2.4")
    done = fourdct("artifact-score", "a.mha", "--structure=gtv.dcm", "--roi=GTV", cwd=tmp_path)
    (found,) = json.loads(done.stdout)["volumes"]
    assert [found[f"tumour_{axis}"] for axis in "xyz"] == pytest.approx(long, abs=0.3)
    assert found["tumour_volume"] == pytest.approx(4.189e-3 * np.prod(radii), rel=0.08)
    assert found["tumour_unsure"] == 0


def test_a_phantom_is_compared_with_its_settings(fourdct, tmp_path):
    balls = [lump(np.add(PLACE, (0, 0, z))) for z in (-9, 0, 9)]
    write(image(*balls), tmp_path / "a.mha")
    write(image(*balls[:2], lump(np.add(PLACE, (0, 0, 9)), (8, 8, 8))), tmp_path / "shrunk.mha")
    score = "artifact-score", "--tumour=-12,33,144", "--ball=20", "--fail-above=travel_error=1"
    done = fourdct(*score, "a.mha", "--travel=20", "--format=csv", code=3, cwd=tmp_path)
    row = next(csv.DictReader(done.stdout.decode().splitlines()))
    assert float(row["travel_error"]) == pytest.approx(2, abs=0.1)
    assert float(row["volume_error"]) < 3
    assert "the ball travels 18.0 mm" in done.stderr
    fourdct(*score, "a.mha", "--travel=18", cwd=tmp_path)
    assert "in doubt" in fourdct(*score, "shrunk.mha", "--travel=18", code=3, cwd=tmp_path).stderr


def test_a_real_tumour_moved_by_one_slice(real_data):
    scan = read(real_data / "popi-4dct")
    scan = replace(scan, voxels=scan.voxels[1::5], phases=scan.phases[1::5], tags=type(scan.tags)())
    moved = replace(scan, voxels=np.roll(scan.voxels, 1, axis=1))
    scores = artifact_score(moved, truth=scan, tumour=(-86, 77, -5))
    for volume in scores.volumes:
        assert volume.values[TUMOUR_ERROR] == pytest.approx(6, abs=0.2)
        assert 0.55 < volume.values[DICE] < 0.7
        assert 7 < volume.values[TUMOUR_TRAVEL] < 11
        assert not volume.values[TUMOUR_UNSURE]
