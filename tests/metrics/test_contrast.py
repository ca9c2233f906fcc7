"""SNR, CNR and blur, against closed forms and brute force."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from fourdct import DataError, Grid, Image, OptionError, artifact_score, write
from fourdct.metrics import score
from fourdct.metrics.contrast import PAIR_COST, blur, edge_width
from fourdct.metrics.score import BLUR, CNR, RMSE, SNR

GRID = Grid((20, 16, 12), (2, 2.5, 3), (-30, 5, 100))
Z, Y, X = np.meshgrid(*map(GRID.centres, (2, 1, 0)), indexing="ij")
BOX, BALL = ((-29, 3), (9, 39), (102, 131)), (-15, 26, 118, 9)
IN_BOX = (X > -29) & (X < 3) & (Y > 9) & (Y < 39) & (Z > 102) & (Z < 131)
IN_BALL = (X + 15) ** 2 + (Y - 26) ** 2 + (Z - 118) ** 2 <= 81
SHARP = np.where(IN_BALL, 0.0, -750.0)


def image(*volumes, units="HU"):
    return Image(np.array(volumes, np.float32), GRID, units=units)


def scores(scored, **options):
    options = {"region": BOX, "foreground": BALL} | options
    return artifact_score(scored, **options).volumes[0].values


def noisy(seed=0):
    return SHARP + np.random.default_rng(seed).normal(0, 50, GRID.shape)


def test_snr_is_of_attenuation_within_the_region():
    tenth_too_dense = np.where(IN_BOX, 1.1 * (SHARP + 1000) - 1000, 3000)
    assert scores(image(tenth_too_dense), truth=image(SHARP))[SNR] == pytest.approx(20)


def test_cnr_divides_by_the_deviation_of_the_background_alone():
    volume, background = np.where(IN_BALL, noisy(), 3000), IN_BOX & ~IN_BALL
    volume[IN_BALL] -= volume[IN_BALL].mean()
    volume[background] = np.resize([575, 625], background.sum())
    assert scores(image(volume))[CNR] == pytest.approx(600 / 25, rel=1e-3)


@pytest.mark.parametrize("width", [0, 1, 2, 5])
def test_the_blur_of_a_ramp_grows_with_its_width(width):
    profile = np.r_[np.zeros(20 - width), (np.arange(2 * width) + 0.5) / (2 * width or 1)]
    volume = np.tile(np.r_[profile, np.ones(20 - width)], (3, 2, 1))
    expected = (width / 2 + PAIR_COST) / 40
    assert blur(7 * volume - 3, volume > 0.5, volume < 0.5) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_blur_is_the_least_energy_of_all_labellings(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.permutation([2, 2, 4]))
    parts = random.permutation(np.repeat([0, 1, 2], [3, 6, 7])).reshape(shape)
    volume = (parts == 1) * random.choice([-5, 5]) + random.normal(10, 3, shape)
    levels = np.array([np.median(volume[parts == part]) for part in (1, 2)])
    contrast, places = np.ptp(levels), np.argwhere(parts > 0)
    touch = np.triu(np.abs(places[:, None] - places).sum(axis=2) == 1)
    labels = np.array([*itertools.product((0, 1), repeat=len(places))])
    parted = ((labels[:, None] != labels[..., None]) & touch).sum(axis=(1, 2))
    energies = (
        np.abs(volume[parts > 0] - levels[labels]).sum(axis=1) + PAIR_COST * contrast * parted
    )
    least = energies.min() / len(places) / contrast
    assert blur(volume, parts == 1, parts == 2) == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("width", [2, 6])
def test_an_edges_width_is_blind_to_streaks_and_noise(width):
    _, y, x = np.indices((30, 60, 20))
    ramp = np.clip((x - 9.5) / width + 0.5, 0, 1)
    rough = (
        ramp + 0.3 * np.sin(np.pi * (y + x) / 5) + np.random.default_rng(0).normal(0, 0.1, x.shape)
    )
    assert edge_width(7 * ramp - 3, x > 9) == pytest.approx(width)
    assert edge_width(rough, x > 9) == pytest.approx(width, abs=0.15)
    assert edge_width(ramp, x > 17) is None


def test_motion_raises_blur():
    smeared = (ndimage.uniform_filter1d(noisy() * 0.1 + SHARP * 0.9, n, axis=2) for n in (1, 3, 5))
    still, little, much = (scores(image(volume))[BLUR] for volume in smeared)
    assert still < little < much


@pytest.mark.parametrize("label", ["1/mm", "HU"])
def test_attenuation_scores_as_hu_does_even_if_its_file_states_no_units(label):
    in_hu = scores(image(noisy()), truth=image(SHARP))
    scored, truth = (image(0.017 * (1 + v / 1000), units=label) for v in (noisy(), SHARP))
    any_water, mixed = scores(scored, truth=truth), scores(scored, truth=image(SHARP), water=0.017)
    for measure in (SNR, CNR, BLUR):
        assert [any_water[measure], mixed[measure]] == pytest.approx([in_hu[measure]] * 2, rel=1e-4)
    assert mixed[RMSE] == pytest.approx(in_hu[RMSE], rel=1e-4)
    with pytest.raises(OptionError, match="--water is in 1/mm"):
        scores(scored, water=0)


def test_each_volume_may_have_its_own_foreground():
    volumes, masks = (image(v, np.roll(v, 2, axis=2)) for v in (SHARP + X % 4, IN_BALL))
    own, fixed = (artifact_score(volumes, region=BOX, foreground=f) for f in (masks, BALL))
    assert own.volumes[0].values[CNR] == fixed.volumes[0].values[CNR]
    assert own.volumes[1].values[CNR] > 700 > 10 > fixed.volumes[1].values[CNR]


@pytest.mark.filterwarnings("error")
def test_what_would_divide_by_zero_is_not_measured():
    flat = scores(image(0 * SHARP), truth=image(0 * SHARP))
    assert flat[SNR] is flat[CNR] is flat[BLUR] is None


def test_a_region_too_large_to_cut_keeps_its_cnr(monkeypatch, caplog):
    monkeypatch.setattr(score, "MOST_BLUR_VOXELS", 100)
    values = scores(image(noisy()))
    assert (values[BLUR], values[CNR]) == (None, pytest.approx(15, rel=0.1))
    assert "no blur for volume 0" in caplog.text


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"region": BALL}, DataError, "foreground fills the region"),
        ({"foreground": (0, 0, 0, 5)}, DataError, "--foreground holds none"),
        ({"foreground": (*BALL[:3], -9)}, DataError, "--foreground holds none"),
        (
            {"foreground": replace(image(IN_BALL), grid=GRID.resized(GRID.size, (1, 1, 1)))},
            DataError,
            "--like",
        ),
        ({"water": 0.02}, OptionError, "--water is for images in 1/mm"),
    ],
)
def test_regions_and_units_that_do_not_fit_are_refused(options, error, cause):
    with pytest.raises(error, match=cause):
        scores(image(noisy()), **options)


@pytest.mark.parametrize(
    "regions",
    [
        "--region=-29:3,9:39,102:131 --foreground=-15,26,118,9",
        "--mask=box.npz --foreground-mask=ball.npz",
    ],
)
def test_the_command_takes_regions_in_mm_or_as_masks(fourdct, tmp_path, regions):
    for name, volume in {"a": noisy(), "truth": SHARP, "box": IN_BOX, "ball": IN_BALL}.items():
        write(image(volume), tmp_path / f"{name}.npz")
    options = ("--against=truth.npz", "--fail-above=blur=0.01", *regions.split())
    done = fourdct("artifact-score", "a.npz", *options, cwd=tmp_path, code=3)
    (reported,), expected = (
        json.loads(done.stdout)["volumes"],
        scores(image(noisy()), truth=image(SHARP)),
    )
    for measure in (SNR, CNR, BLUR):
        assert reported[measure.name] == pytest.approx(expected[measure], rel=1e-5)
