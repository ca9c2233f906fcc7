"""A CT as the anatomy."""

import numpy as np
import pytest
from planning_cases import places_of

from fourdct import DataError, Grid, Image, OptionError, simulate_scan

GRID = Grid((44, 32, 34), (5, 5, 5), (200, -300, 900))
AT = places_of(GRID) - GRID.box.mean(axis=1)
TUMOUR = GRID.box.mean(axis=1) + np.array([-45, 5, -15])


def thorax():
    """Two unequal lungs with flat bases, and a rib beside the right one."""
    body = np.linalg.norm(AT[..., :2] / (104, 74), axis=-1) < 1
    lungs = (np.linalg.norm((AT - (-45, 0, -20)) / (36, 48, 90), axis=-1) < 1) | (
        np.linalg.norm((AT - (48, 5, -20)) / (28, 40, 85), axis=-1) < 1
    )
    rib = np.linalg.norm((AT - (-88, 0, -25)) / (6, 15, 8), axis=-1) < 1
    values = np.select([rib, lungs & (AT[..., 2] > -45), body], [900, -820, 30], -1000)
    return Image(np.int16(values)[None], GRID)


def test_its_organs_slide_within_its_wall():
    options = {"spacing": (5, 5, 5), "frames": 1, "moments": 1, "waveform": "cos4", "ball": 20}
    case = simulate_scan(anatomy=thorax(), tumour=tuple(TUMOUR), **options)
    places, ribs, centres = (
        places_of(case.grid),
        [],
        case.phantom.tumour_centres(np.array([2.0, 4])),
    )
    for time, centre in zip((2, 4), centres, strict=True):
        volume = case.phantom.volume(case.grid, time)
        solid = (volume + 700).clip(0) * (np.linalg.norm(places - centre, axis=-1) < 18)
        assert np.average(places.reshape(-1, 3), 0, solid.ravel()) == pytest.approx(centre, abs=0.7)
        ribs.append(np.average(places.reshape(-1, 3), 0, (volume - 200).clip(0).ravel()))
    assert centres[0] - ribs[0] == pytest.approx((43, 5, 10), abs=2)
    assert centres[0, 2] - centres[1, 2] > 7 and abs(ribs[0][2] - ribs[1][2]) < 2


def test_what_is_no_thorax_is_refused():
    with pytest.raises(DataError, match="give a thorax"):
        simulate_scan(
            anatomy=Image(np.zeros((1, 4, 4, 4), np.int16), GRID.resized((4, 4, 4), (5, 5, 5)))
        )
    with pytest.raises(OptionError, match="is for a CT"):
        simulate_scan(tumour=(0, 0, 0))
