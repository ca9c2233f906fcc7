"""What a Motion says of itself: its acquisition, its settings, and its form in release 0.1.0."""

from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
import pytest

from fourdct import DataError, Motion, data, fit_motion_model, mc_recon, read, summarise, write
from fourdct.data import (
    Acquisition,
    ConeBeamViews,
    Direction,
    Registered,
    Slabs,
    SpiralFrames,
    Ungated,
)
from fourdct.data.acquisition import ACQUISITIONS
from fourdct.motion.amplitude import PrincipalMode
from fourdct.motion.methods import ESTIMATORS
from fourdct.motion.outliers import OutlierSettings
from fourdct.motion.settings import as_recorded, recorded_settings
from fourdct.motion.slices.settings import ReferenceSettings, SliceSettings, Stage
from fourdct.motion.spiral.settings import SpiralSettings

RELEASED = {
    "slabs": Slabs,
    "spiral": SpiralFrames,
    "cone-beam": ConeBeamViews,
    "ungated": Ungated,
    "registered": Registered,
}
"""The kinds of release 0.1.0, by the names of its files in tests/fixtures. A new kind has none."""
RELEASED_ARGUMENTS = (
    "deformation", "timeline", "breath", "deepest", "shallowest", "misfit", "explained", "method",
    "grid", "scan", "source", "registration",
)  # fmt: skip
each_released_kind = pytest.mark.parametrize("kind", RELEASED)


def path_of(kind):
    return Path(__file__).parents[1] / "fixtures" / f"motion-v3-{kind}.npz"


def test_every_kind_has_a_row_and_is_exported():
    assert set(ESTIMATORS) == set(ACQUISITIONS.values()) >= set(RELEASED.values())
    assert {kind.__name__ for kind in ESTIMATORS} <= set(data.__all__)
    assert all(as_recorded(row.settings()) for row in ESTIMATORS.values())


@each_released_kind
def test_an_older_file_gets_its_kind_and_is_written_with_the_same_arrays(kind, tmp_path):
    motion = read(path_of(kind))
    assert type(motion.acquisition) is RELEASED[kind]
    assert (motion.direction is Direction.FROM_REFERENCE) == (kind == "ungated")
    write(motion, tmp_path / "again.npz")
    assert type(read(tmp_path / "again.npz").acquisition) is RELEASED[kind]
    with np.load(path_of(kind)) as old, np.load(tmp_path / "again.npz") as new:
        assert set(old) == set(new)
        for key in set(old) - {"header"}:
            np.testing.assert_array_equal(new[key], old[key], key)


def test_an_ungated_motion_has_no_moments_and_no_breaths():
    motion = read(path_of("ungated"))
    assert (motion.timeline.count, len(motion.deformation.surrogates)) == (0, 0)
    assert motion.breaths is None
    assert summarise(motion)["moments"] is None


@each_released_kind
def test_the_released_attributes_and_constructor_still_work(kind):
    motion = read(path_of(kind))
    with np.load(path_of(kind)) as stored:
        for name in ("breath", "deepest", "shallowest", "misfit"):
            np.testing.assert_array_equal(getattr(motion, name), stored[name])
    assert (motion.ungated, motion.cone_beam) == (kind == "ungated", kind == "cone-beam")
    assert motion.deformation.courses is motion.deformation.surrogates
    assert motion.deformation.knots is motion.deformation.control_grid
    given = {name: getattr(motion, name) for name in RELEASED_ARGUMENTS}
    for made in (Motion(*given.values()), Motion(**given), replace(motion, misfit=motion.misfit)):
        assert summarise(made) == summarise(motion)
    assert replace(motion, misfit=2 * motion.misfit).residuals == pytest.approx(
        2 * motion.residuals
    )


def test_a_new_kind_survives_a_file_and_a_released_argument(monkeypatch, tmp_path):
    class Novel(Acquisition):
        kind = "novel"

    monkeypatch.setitem(ACQUISITIONS, Novel.kind, Novel)
    motion = read(path_of("slabs"))
    write(replace(motion, acquisition=Novel(motion.timeline)), tmp_path / "novel.npz")
    again = read(tmp_path / "novel.npz")
    assert type(replace(again, misfit=again.misfit).acquisition) is Novel


@pytest.fixture(scope="module")
def scan():
    return read(path_of("slabs")).scan.held


def test_settings_shape_the_fit_and_the_image_and_travel_in_the_file(scan, tmp_path):
    blurring = ReferenceSettings(curvature_weight=5.0)
    settings = SliceSettings(
        stages=(Stage(8, 16, 70, 48, surrogates=1, steps=3, iterations=10),), reference=blurring
    )
    write(fit_motion_model(scan, settings=settings), tmp_path / "motion.npz")
    motion = read(tmp_path / "motion.npz")
    assert motion.deformation.control_grid.spacing == (70, 70, 48)
    assert motion.settings["reference"]["curvature_weight"] == 5
    assert set(motion.settings) == {each.name for each in fields(SliceSettings)}

    def roughness(**options):
        voxels = mc_recon(motion, scan, state="mid-position", **options).voxels
        return np.abs(np.diff(voxels, 2, axis=1)).mean()

    assert roughness() == roughness(settings=settings) < 0.8 * roughness(settings=SliceSettings())


@dataclass(frozen=True)
class Schedule:
    steps: tuple[float, ...] = (1, 2, 3)
    count: int = 1


def test_settings_are_read_back_by_their_declared_types():
    def read_back(record, default):
        motion = replace(read(path_of("slabs")), settings={"part": record})
        return recorded_settings(motion, "part", default)

    for settings in (OutlierSettings(falloff=2.5), Schedule(steps=(1.0, 1.2))):
        assert read_back(as_recorded(settings), type(settings)()) == settings
    for damaged in ({"count": 2.5}, {"steps": []}):
        with pytest.raises(DataError, match="its part settings cannot be used"):
            read_back(damaged, Schedule())


def test_settings_of_another_estimator_are_refused(scan):
    with pytest.raises(TypeError, match="needs SliceSettings, not SpiralSettings"):
        fit_motion_model(scan, settings=SpiralSettings())


@pytest.mark.parametrize("damaged", [{"steps": [1]}, {"trend_limit": "2"}, {"trend_limit": -1}, 7])
def test_damaged_settings_are_refused(scan, damaged):
    with pytest.raises(DataError, match="its reference settings cannot be used"):
        mc_recon(replace(read(path_of("slabs")), settings={"reference": damaged}), scan)


@pytest.mark.parametrize("sign", [1, -1])
def test_amplitude_is_the_rms_displacement_along_the_main_way_of_moving(sign):
    rng, turns = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 40, endpoint=False)
    fields = np.zeros((2, 3, 50))
    fields[0, 2], fields[1, 0] = rng.uniform(4, 12, 50), rng.uniform(0, 2, 50)
    states, mix = np.column_stack([np.cos(turns), np.sin(turns)]), rng.normal(size=(2, 2))
    # How the motion is shared out between surrogates and fields must not matter.
    mixed, inhale = states @ np.linalg.inv(mix), sign * np.array([[0], [0], [1]])
    mode = PrincipalMode.of(mixed, np.tensordot(mix, fields, 1), inhale)
    expected = sign * np.sqrt(np.mean(fields[0, 2] ** 2)) * np.cos(turns)
    assert mode.amplitude(mixed) == pytest.approx(expected, abs=1e-9)
