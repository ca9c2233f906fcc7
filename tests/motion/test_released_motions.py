"""A Motion of each kind, as version 0.1.0 wrote it, still gives what it gave then.

Each file holds its own scan, rounded coarsely so that it compresses. `motion-v3-results.json` has
that version's results. Never make either again: they stand for the files that users have kept.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from fourdct import mc_recon, read, summarise, track

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED = json.loads((FIXTURES / "motion-v3-results.json").read_text())
ROUNDING_HU, ROUNDING_MM = 2, 0.02
"""Other processors round otherwise. Without its motion, each image is off by 15 HU or more."""

pytestmark = pytest.mark.parametrize("kind", RELEASED)


def stored(kind):
    return read(FIXTURES / f"motion-v3-{kind}.npz")


def test_it_is_summarised_as_before(kind):
    facts, released = summarise(stored(kind)), RELEASED[kind]["summary"]
    assert {key: facts[key] for key in released} == released


def test_it_renders_as_before(kind):
    motion, released = stored(kind), RELEASED[kind]
    voxels = mc_recon(motion, motion.scan.held).voxels
    assert list(voxels.shape) == released["shape"]
    sampled = voxels.ravel()[:: released["stride"]]
    np.testing.assert_allclose(sampled, released["voxels"], rtol=0, atol=ROUNDING_HU)


def test_a_point_takes_the_same_path(kind):
    released = RELEASED[kind]
    path = track(stored(kind), [released["point"]]).places[0]
    np.testing.assert_allclose(path, released["path"], rtol=0, atol=ROUNDING_MM)
