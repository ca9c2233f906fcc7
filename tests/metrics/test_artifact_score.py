import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from fourdct.data import Grid, Image
from fourdct.errors import DataError
from fourdct.io import read_as, write
from fourdct.io.tables.scores import scores_json
from fourdct.metrics import score
from fourdct.metrics.histogram import PARZEN_HU, entropy_and_positivity
from fourdct.metrics.masks import body_mask, lung_mask
from fourdct.metrics.score import artifact_score
from fourdct.metrics.slab_boundary import artifactness, slice_correlations

GRID = Grid((90, 80, 40), (2, 2, 3), (-89, -79, -160))
Z, Y, X = np.meshgrid(*map(GRID.centres, (2, 1, 0)), indexing="ij", sparse=True)
TUMOUR = (-31, 1, -100)


def lung(breath=0):
    return (X + 20) ** 2 / 50**2 + Y**2 / 40**2 + (Z + 100) ** 2 / (50 + breath) ** 2 < 1


def chest(breath=0, tumour=TUMOUR):
    """A lung with a tumour, a vessel through that, and a larger hollow couch."""
    volume = np.full(GRID.shape, -1000, np.int16)
    volume[:, 66:, 2:-2], volume[:, 67:-1, 3:-3] = 200, -950
    volume[np.broadcast_to(X**2 / 88**2 + Y**2 / 54**2 < 1, GRID.shape)] = 40
    volume[lung(breath)] = -850
    if tumour:
        x, y, z = X - tumour[0], Y - tumour[1], Z - tumour[2]
        volume[(x**2 + y**2 + z**2 < 10**2) | (lung() & (x**2 + z**2 < 2.5**2))] = 40
    return volume


def missorted():
    volume = chest()
    volume[4:12] = chest(breath=25)[4:12]
    return volume


def image(*volumes):
    return Image(np.array(volumes), GRID)


def test_artifactness_follows_its_formula():
    angles = np.array([0, 0.1, 0.3, 1.0, 1.1, 1.4])
    turn = np.arange(64).reshape(8, 8) * np.pi / 32
    volume = 100 * np.cos(turn + angles[:, None, None]) * (1 + angles[:, None, None]) - 500
    cc = np.cos(np.diff(angles))
    np.testing.assert_allclose(slice_correlations(volume), cc)
    expected = [np.nan, *((cc[:-2] + cc[2:]) / 2 - cc[1:-1]), np.nan]
    np.testing.assert_allclose(artifactness(cc), expected)


def test_planted_artifacts_are_placed_in_mm():
    blanked, padded = chest(), chest()
    blanked[20], padded[:5] = -1000, -1000
    scores = artifact_score(image(chest(), missorted(), blanked, padded))
    found = [[artifact.z for artifact in volume.artifacts] for volume in scores.volumes]
    assert found == [[], [-149.5, -125.5], [-101.5, -98.5], []]


def test_a_flat_topped_organ_raises_the_measure_but_is_no_artifact():
    volume = chest(tumour=None)
    volume[:15, 30:50, 25:45] = 40
    flat, plain = artifact_score(image(volume, chest(tumour=None))).volumes
    assert flat.values[score.SLAB_BOUNDARY] > 3 * plain.values[score.SLAB_BOUNDARY]
    assert flat.artifacts == ()


def test_entropy_and_positivity_of_a_normal_distribution():
    values = np.random.default_rng(0).normal(-800, 30, 10**6)
    entropy, positivity = entropy_and_positivity(values)
    variance = 30**2 + PARZEN_HU**2
    assert entropy == pytest.approx(np.log(2 * np.pi * np.e * variance) / 2, abs=0.005)
    assert positivity == pytest.approx(30**2 / 2, rel=0.06)


def test_positivity_does_not_jump_with_the_mode():
    values = np.random.default_rng(0).normal(-800, 12, 10**5)
    found = [entropy_and_positivity(values + shift)[1] for shift in np.arange(0, 1, 0.2)]
    assert np.ptp(found) < 0.005 * found[0]


def test_positivity_counts_only_values_below_the_mode():
    values = np.repeat([-1000, -800, 100], [10, 70, 20])
    assert entropy_and_positivity(values)[1] == 200**2 / 10


def test_body_mask_fills_the_holes_of_each_slice():
    volume = np.random.default_rng(0).integers(-1000, 400, (4, 30, 40))
    expected = [ndimage.binary_fill_holes(pixels > -400) for pixels in volume]
    np.testing.assert_array_equal(body_mask(volume), expected)


def test_lung_mask_leaves_out_couch_and_chest_wall():
    mask = lung_mask(chest(), GRID)
    assert not (mask & ~lung()).any()
    assert mask.sum() > 0.7 * lung().sum()


def test_region_as_a_box_or_a_mask():
    shaded = chest()
    shaded[20, 40, 5] -= 300
    mask = np.zeros(GRID.shape, np.int16)
    mask[20:22, 38:43, 5] = 1
    for region in (((-80, -78), (5, -3), (-100, -97)), image(mask)):
        scores = artifact_score(image(shaded), region=region)
        assert scores.volumes[0].values[score.POSITIVITY] == 300**2 / 10
    with pytest.raises(DataError, match="holds none"):
        artifact_score(image(shaded), region=((0, 1), (0, 1), (0, 1)))
    with pytest.raises(DataError, match="mask is empty"):
        artifact_score(image(shaded), region=image(0 * mask))


def test_rmse_counts_only_the_body_of_the_truth():
    offsets = [np.where(body_mask(chest()), hu, 900).astype(np.int16) for hu in (10, -300)]
    scores = artifact_score(image(*(chest() + offsets)), truth=image(chest(), chest()))
    assert scores.summary(score.RMSE) == {"mean": 155, "sd": 145, "worst": 300}


def test_tumour_error_and_dice_of_a_shifted_ball(caplog):
    volumes = image(chest(), chest(tumour=(-31, 1, -94)), chest(tumour=None))
    scores = artifact_score(volumes, truth=image(*[chest()] * 3), tumour=(-25, 5, -118))
    errors, dice = ([v.values[m] for v in scores.volumes] for m in (score.TUMOUR_ERROR, score.DICE))
    apart = 6 / 10
    np.testing.assert_allclose(errors, [0, 6, 50], atol=0.01)
    np.testing.assert_allclose(dice, [1, 1 - 3 * apart / 4 + apart**3 / 16, 0], atol=0.03)
    assert scores.summary(score.DICE)["worst"] == 0
    assert "no tumour found in volume 2" in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"truth": image(chest(), chest())}, "number of volumes is 2"),
        ({"truth": replace(image(chest()), grid=replace(GRID, origin=(0, 0, 0)))}, "--like"),
        ({"truth": replace(image(chest()), units="Gy")}, "need HU"),
        ({"truth": image(chest(tumour=None)), "tumour": TUMOUR}, "no solid lump"),
        ({"truth": image(chest()), "tumour": (0, -500, 1e300)}, "no solid lump"),
    ],
)
def test_a_truth_that_does_not_fit_is_refused(options, cause):
    with pytest.raises(DataError, match=cause):
        artifact_score(image(chest()), **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [(1, 1, 1), (2, 1, 3), (6, 6, 9)])
def test_what_cannot_be_measured_is_null(size):
    air = Image(np.full((2, *size[::-1]), -1000, np.int16), Grid(size, (0.5, 1, 9), (0, 0, 0)))
    summary = json.loads(scores_json(artifact_score(air, truth=air)))["summary"]
    assert {value for figures in summary.values() for value in figures.values()} == {None}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scores")
    write(
        Image(np.array([chest(), missorted()]), GRID, labels=("=A1", "50%")),
        folder / "missorted.npz",
    )
    write(image(chest(), chest()), folder / "truth.npz")
    return folder


def test_command_writes_json_from_a_pipe(fourdct, folder):
    options = ["--against=truth.npz", "--tumour=-31,1,-100", "--fail-above=rmse.mean=999"]
    piped = (folder / "missorted.npz").read_bytes()
    result = json.loads(fourdct("artifact-score", "-", *options, stdin=piped, cwd=folder).stdout)
    assert [artifact["z_mm"] for artifact in result["volumes"][1]["artifacts"]] == [-149.5, -125.5]
    assert result["volumes"][0]["rmse"] == 0 < result["summary"]["rmse"]["worst"]
    assert result["summary"]["dice"]["worst"] == 1


def test_a_passed_limit_exits_3_and_still_writes_the_scores(fourdct, folder):
    done = fourdct(
        "artifact-score", "missorted.npz", "--fail-above=0.01", "-o", "s.csv", code=3, cwd=folder
    )
    assert "slab_boundary of 50%" in done.stderr
    rows = [*csv.DictReader((folder / "s.csv").read_text().splitlines())]
    assert [row["volume"] for row in rows] == ["'=A1", "50%", "mean", "sd", "worst"]
    assert rows[1]["artifacts_mm"] == "z=-149.5 z=-125.5"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--travel=20", "need --tumour"),
        ("--tumour=1,2,3 --ball=0", "--ball from 1"),
        ("--tumour=1,2,3 --fail-above=tumour_error=1", "cannot limit"),
        ("--tumour=1,2,3 --structure=gtv.dcm", "not both"),
        ("--roi=GTV", "needs --structure"),
        ("--fail-above=rmse=40", "cannot limit 'rmse'"),
        ("--fail-above=nan", "finite"),
        ("--region=1,2,3", "X0:X1"),
        ("--region=0:1,0:1,0:1 --mask=m.mha", "not both"),
        ("--foreground=1,2,3,4", "needs --region or --mask"),
        ("--mask=m.mha --foreground=1,2,3,4 --foreground-mask=f.mha", "not both"),
        ("-o s.txt", ".json or .csv"),
        ("-o s.csv --format=json", "contradicts"),
    ],
)
def test_bad_usage_is_refused_before_reading(fourdct, options, cause):
    assert cause in fourdct("artifact-score", "absent.mha", *options.split(), code=2).stderr


def test_a_real_breath_hold_has_no_artifact_until_slices_are_shifted(real_data):
    thorax = read_as(real_data / "anatomy" / "thorax.mha", Image)
    shifted = thorax.voxels[0].copy()
    shifted[64:80] = thorax.voxels[0, 68:84]
    scores = artifact_score(replace(thorax, voxels=np.array([thorax.voxels[0], shifted])))
    assert scores.volumes[0].artifacts == ()
    edges = thorax.grid.centres(2)[[63, 79]] + thorax.grid.spacing[2] / 2
    np.testing.assert_allclose([artifact.z for artifact in scores.volumes[1].artifacts], edges)
