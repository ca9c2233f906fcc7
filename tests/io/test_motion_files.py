"""A Motion's NPZ header, which from version 4 states its acquisition and its settings."""

import json
from pathlib import Path

import numpy as np
import pytest

from fourdct import read, summarise, write
from fourdct.data import Slabs

FIXTURES = Path(__file__).parents[1] / "fixtures"
ABSENT = object()


def test_version_4_opens_whole():
    motion = read(FIXTURES / "motion-v4.npz")
    assert motion.source.notes == ("NPZ, version 4",)
    assert type(motion.acquisition) is Slabs
    assert motion.settings == {
        "reference": {"steps": [1.0, 1.15, 2.6], "trend_limit": 1.5},
        "stages": [{"pixel_mm": 4.0, "moves_surrogates": True}],
    }
    assert (motion.residuals.tolist(), motion.timeline.times.tolist()) == ([3, 4], [0, 2])
    # It was made from the fixture of version 1.
    first = read(FIXTURES / "motion-v1.npz")
    np.testing.assert_array_equal(motion.deformation.fields, first.deformation.fields)
    np.testing.assert_array_equal(motion.scan.held.voxels, first.scan.held.voxels)


def test_version_5_opens_whole():
    motion = read(FIXTURES / "motion-v5.npz")
    assert motion.source.notes == ("NPZ, version 5",)
    assert motion.acquisition.runs.tolist() == [0, 1, 2, 1, 2, 3]
    assert motion.acquisition.centres.tolist() == [-0.25, 0.5, 1.5, 2.25]
    assert motion.acquisition.window.tolist() == [0.5, 1.5]


def test_the_runs_of_version_4_are_centred_on_their_slices(tmp_path):
    arrays = dict(np.load(FIXTURES / "motion-v5.npz"))
    del arrays["centres"], arrays["window"]
    header = json.loads(arrays["header"].item()) | {"version": 4}
    np.savez(tmp_path / "old.npz", **arrays | {"header": json.dumps(header), "blends": np.zeros(6)})
    scan = read(tmp_path / "old.npz").acquisition
    assert (scan.centres.tolist(), scan.window.tolist()) == ([0, 0.5, 1.5, 2], [0, 0])


@pytest.mark.parametrize(
    ("name", "acquisition"),
    [
        ("slabs", "slabs"),
        ("spiral", "spiral frames"),
        ("cone-beam", "cone-beam views"),
        ("ungated", "ungated"),
        ("registered", "registered"),
    ],
)
def test_a_released_motion_is_written_again_with_nothing_lost(tmp_path, name, acquisition):
    path = FIXTURES / f"motion-v3-{name}.npz"
    write(read(path), tmp_path / "new.npz")
    assert summarise(read(tmp_path / "new.npz"))["acquisition"] == acquisition
    old, new = (dict(np.load(each)) for each in (path, tmp_path / "new.npz"))
    added = {"version": 5, "acquisition": acquisition, "settings": {}}
    assert json.loads(new.pop("header").item()) == json.loads(old.pop("header").item()) | added
    np.testing.assert_equal(new, old)


@pytest.mark.parametrize(
    ("fixture", "key", "value", "cause"),
    [
        ("v4", "acquisition", "slab", "its acquisition, 'slab', is none of: slabs, "),
        ("v4", "acquisition", ["slabs"], "its acquisition, ['slabs'], is none of"),
        ("v4", "acquisition", None, "its acquisition, None, is none of"),
        ("v4", "acquisition", ABSENT, "it lacks 'acquisition'"),
        ("v4", "acquisition", "ungated", "its acquisition, 'ungated', does not fit"),
        ("v4", "acquisition", "registered", "its acquisition, 'registered', does not fit"),
        ("v4", "acquisition", "spiral frames", "slices share moments in a spiral scan"),
        ("v3", "acquisition", "slabs", "its acquisition, 'slabs', does not fit"),
        ("v3-ungated", "acquisition", "slabs", "its acquisition, 'slabs', does not fit"),
        ("v4", "settings", "stiff", "its settings are not"),
        ("v4", "settings", [], "its settings are not"),
        ("v4", "settings", None, "its settings are not"),
        ("v4", "settings", {"reference": {"trend_limit": np.nan}}, "its settings are not"),
        ("v4", "settings", ABSENT, "it lacks 'settings'"),
    ],
)
def test_a_damaged_header_is_one_message(fourdct, tmp_path, fixture, key, value, cause):
    write(read(FIXTURES / f"motion-{fixture}.npz"), path := tmp_path / "bad.npz")
    members = dict(np.load(path))
    header = json.loads(members["header"].item()) | {key: value}
    kept = {name: each for name, each in header.items() if each is not ABSENT}
    np.savez(path, **members | {"header": json.dumps(kept)})
    (said,) = fourdct("info", path, code=1).stderr.splitlines()
    assert said.startswith(f"Error: {path}: a damaged NPZ file: {cause}")
