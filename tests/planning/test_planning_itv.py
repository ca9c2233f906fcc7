"""Structures through motions whose effect has a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.path import Path as Polygon
from motions import as_ungated
from planning_cases import (
    GRID,
    MIDDLE,
    affine_motion,
    as_registration,
    ball_contours,
    bent_motion,
    circle,
    from_reference,
    places_of,
    state_at,
    to_reference,
    with_fields,
)
from scipy import ndimage

from fourdct import DataError, Image, OptionError, Structure, itv, propagate
from fourdct.data import Timeline

MOTION, PLACES = affine_motion(), places_of(GRID)
CENTRE, RADIUS, DRAWN = MIDDLE + np.array([-3.2, 2.1, 4.4]), 9.0, state_at(30)
BALL = Structure("GTV", ball_contours(CENTRE, RADIUS), "30%")


def outside_ball(states, drawn=DRAWN):
    """(z, y, x): mm beyond the ball's surface, in whichever state it comes nearest."""
    found = (from_reference(to_reference(PLACES.reshape(-1, 3), s), drawn) - CENTRE for s in states)
    nearest = np.min([np.einsum("pa,pa->p", away, away) for away in found], axis=0)
    return np.sqrt(nearest).reshape(GRID.shape) - RADIUS


def assert_matches(mask, outside, mm=0.8):
    """Slices 2.5 mm apart say only so much about the ball's poles."""
    assert mask[outside < -mm].all() and not mask[outside > mm].any()
    assert mask.sum() == pytest.approx((outside < 0).sum(), rel=0.04)


def unmoved(drawn, **options):
    return propagate(MOTION, drawn, drawn_on="30%", states=["30%"], **options)


def z_of(index):
    return GRID.centres(2)[index]


def test_a_structure_follows_the_tissue_through_ten_phases():
    target = propagate(MOTION, BALL)
    assert target.mask.phases == tuple(range(0, 100, 10))
    for phase, mask, structure in zip(
        range(0, 100, 10), target.mask.voxels, target.structures, strict=True
    ):
        assert_matches(mask, outside_ball([state_at(phase)]))
        centre = from_reference(to_reference(CENTRE, DRAWN), state_at(phase))
        assert PLACES[mask > 0].mean(axis=0) == pytest.approx(centre, abs=0.3)
        assert (structure.name, structure.state) == (f"{phase}% GTV", f"{phase}%")


def test_the_itv_is_the_whole_loop_and_holds_every_phase():
    mask = itv(MOTION, BALL).mask.voxels[0]
    assert_matches(mask, outside_ball(state_at(np.arange(0, 100, 2))))
    assert (mask >= propagate(MOTION, BALL).mask.voxels).all()


def test_a_small_target_leaves_no_gaps_between_the_phases():
    motion = with_fields(MOTION, 2.5 * MOTION.deformation.fields)
    seed = Structure("seed", (circle(MIDDLE, 1.6, z_of(14)),), "mid-position")
    beads = propagate(motion, seed).mask.voxels
    touching = np.ones((3, 3, 3))
    assert beads.any(axis=(1, 2, 3)).all() and ndimage.label(beads.max(axis=0), touching)[1] > 4
    assert ndimage.label(itv(motion, seed).mask.voxels[0], touching)[1] == 1


AMPLITUDES = np.array([1.0, 0.7, 1.3, 1.0, 2.2, 0.9, 1.6, 1.1, 0.8, 1.0])


def ten_breaths(kind):
    percents = np.arange(50, 150, 10)
    surrogates = np.vstack([state_at(percents) for _ in AMPLITUDES])
    # Every breath starts from the same exhale.
    surrogates[:, 0] = (surrogates[:, 0] + 1) * np.repeat(1 + AMPLITUDES, 10) / 2 - 1
    starts, times = np.array([*range(10), 28]), 0.4 * np.arange(100)
    slabs = np.column_stack([starts[:-1], starts[1:], 10 * np.arange(10), 10 * np.arange(1, 11)])
    timeline = {
        "sorted": Timeline(slabs, phases=np.tile(percents % 100.0, 10)),
        "cine": Timeline(slabs, times),
        "one position": Timeline(np.array([[0, 28, 0, 100]]), times),
        "no clock": Timeline(np.array([[0, 28, 0, 100]])),
    }[kind]
    return affine_motion(surrogates, timeline)


@pytest.mark.parametrize(
    ("kind", "percentile", "deepest"),
    [("sorted", 100, 2.2), ("cine", 90, 1.6), ("one position", 90, 1.6), ("no clock", 80, 1.3)],
)
def test_a_percentile_leaves_out_the_deepest_breaths(kind, percentile, deepest):
    motion = ten_breaths(kind)
    target = itv(motion, BALL, percentile=percentile)
    states = motion.deformation.surrogates.reshape(10, 10, 2)[deepest >= AMPLITUDES].reshape(-1, 2)
    between = np.linspace(states[:-1], states[1:], 3, endpoint=False).reshape(-1, 2)
    assert_matches(
        target.mask.voxels[0], outside_ball([*between, *motion.representative_breath[::4]])
    )
    assert f"{percentile // 10} of the scan's 10 breaths" in target.structures[0].description


def test_a_mask_comes_back_unchanged_in_its_own_state():
    mask = np.zeros((1, *GRID.shape), np.int16)
    mask[0, 8:20, 10:26, 12:30] = np.random.default_rng(0).random((12, 16, 18)) < 0.4
    assert np.array_equal(unmoved(Image(255 * mask, GRID)).mask.voxels, mask)


def test_holes_and_islands_survive_and_outlines_enclose_the_mask():
    left, right = MIDDLE - (10, 0, 0), MIDDLE + np.array([17, 8, 0])
    rings = [(left, 15), (left, 10), (left, 4), (right, 5), (right, 5), (right + 3, 4)]
    contours = [circle(c, r, z_of(k)) for k in range(12, 17) for c, r in rings]
    target = propagate(
        MOTION, Structure("ring", tuple(contours), "30%"), states=["30%", "mid-position"]
    )
    a, b, c = (np.linalg.norm((PLACES[14] - c)[..., :2], axis=-1) for c in (left, right, right + 3))
    true = ((a < 15) & (a > 10)) | (a < 4) | (b < 5) | (c < 4)
    clear = np.abs([a - 15, a - 10, a - 4, b - 5, c - 4]).min(axis=0) > 0.2
    assert np.array_equal(target.mask.voxels[0, 14][clear], true[clear])
    for mask, structure in zip(target.mask.voxels, target.structures, strict=True):
        united = np.zeros(GRID.shape, bool)
        for points in structure.contours:
            k = round((points[0, 2] - GRID.origin[2]) / GRID.spacing[2])
            inside = Polygon(points[:, :2]).contains_points(PLACES[k, ..., :2].reshape(-1, 2))
            united[k] |= inside.reshape(GRID.shape[1:])
        assert np.array_equal(united, mask)
    assert np.array_equal(unmoved(target.structures[0]).mask.voxels[0], target.mask.voxels[0])


def test_exclusive_contours_cancel():
    pair = circle(MIDDLE - 3, 8, z_of(14)), circle(MIDDLE + 3, 8, z_of(14))
    for exclusive in (False, True):
        mask = unmoved(Structure("pair", pair, exclusive=exclusive)).mask.voxels
        assert mask[0, 14, 18, 22] == (not exclusive)


@pytest.mark.parametrize("planes", [GRID.centres(2) + 1.1, np.arange(-140, -70, 1.0)])
def test_contours_need_not_lie_on_the_slices(planes):
    mask = unmoved(Structure("GTV", ball_contours(CENTRE, RADIUS, planes))).mask.voxels[0]
    assert_matches(mask, outside_ball([DRAWN]))


@pytest.mark.parametrize(
    ("drawn", "filled", "said"),
    [
        ([10, 12, 14, 16], range(10, 17), "interpolated"),
        ([8, 9, 10, 15, 16], [8, 9, 10, 15, 16], "a gap"),
        ([8, 20], [8, 20], "a gap"),
    ],
)
def test_skipped_slices_are_bridged_and_separate_pieces_are_not(drawn, filled, said, caplog):
    mask = unmoved(Structure("rod", tuple(circle(MIDDLE, 6, z_of(k)) for k in drawn))).mask
    assert np.flatnonzero(mask.voxels[0].any(axis=(1, 2))).tolist() == list(filled)
    assert said in caplog.text


def test_a_scanners_phase_is_in_the_breath_of_its_own_slab(caplog):
    planes = GRID.centres(2)
    upper = Structure(
        "GTV", ball_contours(CENTRE + np.array([0, 0, 10]), RADIUS, planes), "scan:0%"
    )
    mask = propagate(MOTION, upper, states=["mid-position"]).mask.voxels[0]
    true = to_reference(CENTRE + np.array([0, 0, 10]), state_at(0, 1.6))
    assert PLACES[mask > 0].mean(axis=0) == pytest.approx(true, abs=0.3)
    assert not caplog.text
    propagate(MOTION, replace(BALL, state="scan:0%"), states=["0%"])
    assert "across slabs" in caplog.text


def test_a_registration_propagates_from_its_reference_within_its_region(caplog):
    hold = Image(np.zeros((1, *GRID.shape), np.int16), GRID)
    motion = as_registration(MOTION, hold, GRID.box)
    mask = itv(motion, BALL, drawn_on="reference").mask.voxels[0]
    assert_matches(mask, outside_ball(motion.representative_breath[::2], drawn=np.zeros(2)))
    assert "guess" not in caplog.text
    ball, region = replace(BALL, state="reference"), GRID.box
    region[2, 0] = CENTRE[2] - 10
    target = itv(as_registration(MOTION, hold, region), ball)
    assert "guess" in caplog.text and "cut off" in target.structures[0].description
    region[2, 0] = CENTRE[2] + 12
    with pytest.raises(DataError, match="lies beyond"):
        itv(as_registration(MOTION, hold, region), ball)


def test_a_few_frames_are_covered_as_they_are(caplog):
    surrogates = state_at([0, 50])
    motion = affine_motion(surrogates, Timeline(np.array([[0, 28, 0, 2]]), np.array([0.0, 2.0])))
    motion = replace(motion, breaths=replace(motion.breaths, representative=None))
    ball = replace(BALL, state="t=2 s")
    true = outside_ball(np.linspace(*surrogates, 20), drawn=surrogates[1])
    assert_matches(itv(motion, ball).mask.voxels[0], true)
    assert "too few frames" in caplog.text
    assert propagate(motion, ball).mask.labels == ("t=0 s", "t=2 s")
    with pytest.raises(OptionError, match="too few frames"):
        itv(motion, ball, percentile=90)


def test_folding_at_the_structure_is_reported(caplog):
    propagate(bent_motion(), BALL, states=["0%"])
    assert not caplog.text
    assert "folds" in propagate(bent_motion(16), BALL, states=["0%"]).structures[0].description
    assert "folds" in caplog.text


def test_what_cannot_be_propagated_is_refused():
    with pytest.raises(DataError, match="ungated"):
        itv(as_ungated(MOTION), BALL)
    with pytest.raises(DataError, match="knows only"):
        itv(MOTION, replace(BALL, contours=(*BALL.contours, circle(MIDDLE, 5, 300.0))))
    with pytest.raises(DataError, match="is an image"):
        unmoved(Image(np.int16(PLACES[None, ..., 0] * 20), GRID))
    with pytest.raises(DataError, match="empty"):
        unmoved(Image(np.zeros((1, *GRID.shape), np.int16), GRID))
    with pytest.raises(DataError, match="holds no voxel"):
        unmoved(BALL, grid=replace(GRID, origin=(500, 0, 0)))
    with pytest.raises(DataError, match="'MIP', which is no state"):
        itv(MOTION, replace(BALL, state="MIP"))
    with pytest.raises(OptionError, match="--drawn-on"):
        itv(MOTION, replace(BALL, state=None))
    for state in ("0.5", "120%", "reference", "t=1", "exhale"):
        with pytest.raises(OptionError, match="has no state"):
            itv(MOTION, BALL, drawn_on=state)
    with pytest.raises(OptionError, match="at most 100"):
        itv(MOTION, BALL, percentile=101)
    for state in ("scan:0.5", "scan:950%"):
        with pytest.raises(OptionError, match="is no phase"):
            itv(MOTION, BALL, drawn_on=state)
    with pytest.raises(OptionError, match="groupwise"):
        itv(replace(MOTION, method="groupwise"), BALL, percentile=90)
    soft = np.float32(-outside_ball([DRAWN])).clip(0, 1)
    with pytest.raises(DataError, match="a soft mask or several labels"):
        unmoved(Image(soft[None], GRID))


def test_a_structure_at_the_end_of_the_scan_is_propagated_with_a_warning(caplog):
    column = Structure("liver", tuple(circle(MIDDLE, 6, z_of(k)) for k in range(4)), "0%")
    propagate(MOTION, column, states=["50%"])
    assert "may go on beyond" in caplog.text
    column = replace(column, contours=tuple(circle(MIDDLE, 6, z_of(k)) for k in range(1, 8)))
    assert propagate(MOTION, replace(column, state="50%"), states=["0%"]).mask.voxels.any()
    assert "cut off" in caplog.text
