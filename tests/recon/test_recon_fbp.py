"""Weighted FBP against closed forms."""

import functools
import logging
from dataclasses import replace

import numpy as np
import pytest
from cone_beam import BODY, PHANTOM, WATER, binning_of, errors_inside, rms, true_hu
from cone_beam import geometry_of as cone_beam_geometry
from helical import PITCH, SIZE, VIEWS_A_TURN, helical_scan, helix_of
from scipy import ndimage

from fourdct import DataError, Grid, read, recon_fbp, write
from fourdct.data import fan_geometry
from fourdct.recon.fan_beam import planes
from fourdct.recon.fan_beam.fbp import parallel_views
from fourdct.recon.fan_beam.helix import classify_helix
from fourdct.recon.fan_beam.outline import cropped_to_patient
from fourdct.simulate.solids import Solid, draw_solids, scan_solids

GRID = Grid((70, 60, 12), (3, 3, 3), (-102, -92, -17))
SLAB = Grid((70, 60, 6), (3, 3, 3), (-102, -92, -7.5))
Z_SPOTS, XY_SPOTS = [(0, 0, 0), (0, -2.2, 18)], [(0.2, 0, 0), (-0.2, 0, 0)]
SCANNERS = {
    "towards the head": {},
    "towards the feet": {"z_range": (40, -40)},
    "turning backwards": {"backwards": True},
    "backwards towards the feet": {"backwards": True, "z_range": (40, -40)},
    "quarter offset": {"offset": PITCH[0] / 4},
    "offset by columns": {"offset": -2.25 * PITCH[0]},
    "flat": {"flat": True},
    "spot flying along z": {"spots": Z_SPOTS, "views_a_turn": 240},
    "spot flying sideways": {"spots": XY_SPOTS, "views_a_turn": 240},
    "four spots": {
        "spots": [np.add(z, xy) for z in Z_SPOTS for xy in XY_SPOTS],
        "views_a_turn": 480,
    },
    "an odd number of views": {"views_a_turn": 125},
    "48 rows": {"size": (SIZE[0], 48), "pixel": (PITCH[0], 1.2)},
}


def axial(heights, views=VIEWS_A_TURN, **scanner):
    angles = [start + 3.0 * np.arange(views) for start in 77.7 * np.arange(len(heights))]
    return fan_geometry(np.ravel(angles), np.repeat(heights, views), SIZE, PITCH, **scanner)


def volume_of(geometry, solids=PHANTOM, grid=GRID, **options):
    return recon_fbp(helical_scan(geometry, solids), grid=grid, **options).voxels[0]


@functools.cache
def smooth_truth(grid):
    return 1000 * (draw_solids(PHANTOM, grid, 4) / WATER - 1)


def check_phantom(volume, grid=GRID):
    errors = errors_inside(volume, grid=grid)
    assert abs(errors.mean()) < 2
    assert rms(errors) < 9
    # Edges too: the phantom fits better where it is than half a millimetre to any side.
    shifts = [np.zeros(3), *(0.5 * np.eye(3)), *(-0.5 * np.eye(3))]
    mismatches = [rms(volume - smooth_truth(replace(grid, origin=grid.origin + s))) for s in shifts]
    assert np.argmin(mismatches) == 0
    assert mismatches[0] < 40


@pytest.mark.parametrize("scanner", SCANNERS)
def test_scanners(scanner):
    check_phantom(volume_of(helix_of(**SCANNERS[scanner])))


@pytest.mark.parametrize("pitch", [0.05, 0.2, 0.6, 1.0, 1.25, 1.5])
def test_water_is_zero_at_every_pitch(pitch):
    reach = 12 if pitch < 0.1 else 40
    volume = volume_of(helix_of(pitch, (-reach, reach)), grid=SLAB)
    water = ndimage.minimum_filter(np.abs(true_hu(PHANTOM, SLAB)) < 1, 5)
    assert all(abs(plane[mask].mean()) < 2 for plane, mask in zip(volume, water, strict=True))
    check_phantom(volume, SLAB)


@pytest.mark.parametrize("flipped", [(True, False), (False, True)])
def test_the_numbering_of_pixels_does_not_matter(flipped):
    geometry = helix_of(offset=PITCH[0] / 4)
    assert np.abs(volume_of(geometry.flipped(*flipped)) - volume_of(geometry)).max() < 1


@pytest.mark.parametrize("views", [VIEWS_A_TURN, 80, 300])
def test_axial_scans(views):
    check_phantom(volume_of(axial([-14.0, 14.0], views)))


def test_slices_between_axial_positions_are_air(caplog):
    volume = volume_of(axial([-25.0, 25.0]))
    between = np.abs(GRID.centres(2)) < 9
    assert (volume[between] == -1000).all()
    assert (volume[~between].max(axis=(1, 2)) > -50).all()
    assert "6 of the 12 slices have too little data" in caplog.text


def test_ignoring_the_flying_spot_would_show():
    """So the cases above do test that each view's own source is used."""
    spots = [(0, 0, 0), (1.0, -4, 0)]
    scan = helical_scan(helix_of(spots=spots, views_a_turn=240))
    unaware = replace(scan, geometry=helix_of(views_a_turn=240))
    right, wrong = (
        recon_fbp(s, grid=GRID).voxels[0] - true_hu(PHANTOM, GRID) for s in (scan, unaware)
    )
    assert rms(wrong) > 1.5 * rms(right)


@pytest.mark.parametrize("z_range", [(-50, 50), (50, -50)])
def test_a_sphere_has_no_steps(z_range):
    """Each slice's area follows the closed form, and its centre stays in place."""
    ball, grid = (
        Solid((50, -30, 2), (30, 30, 30), WATER),
        Grid((40, 40, 25), (2, 2, 2), (11, -69, -22)),
    )
    shares = volume_of(helix_of(1.3, z_range), [ball], grid, units="mu") / WATER
    radii = np.sqrt(4 * shares.sum(axis=(1, 2)) / np.pi)
    assert np.abs(radii - np.sqrt(30**2 - (grid.centres(2) - 2) ** 2)).max() < 0.3
    centres = np.array([ndimage.center_of_mass(plane) for plane in shares])
    assert np.abs(2 * (centres - 19.5)).max() < 0.3


@pytest.mark.parametrize("thickness", [5, 9])
def test_slice_thickness(thickness):
    coin, grid = (
        Solid((20, 0, 0), (30, 30, 0.5), WATER, True),
        Grid((1, 1, 61), (3, 3, 0.5), (20, 0, -15)),
    )
    geometry = helix_of(0.7, size=(SIZE[0], 32), pixel=(PITCH[0], 1.8))
    profile = volume_of(geometry, [coin], grid, thickness=thickness, units="mu").ravel()
    assert profile.sum() * 0.5 == pytest.approx(WATER, rel=0.05)
    assert (profile > profile.max() / 2).sum() * 0.5 == pytest.approx(thickness, abs=0.8)


@pytest.mark.parametrize("spots", [None, XY_SPOTS])
def test_a_draft_has_fewer_views_and_the_same_phantom(spots):
    scan = helical_scan(helix_of(z_range=(-26, 26), views_a_turn=366, spots=spots))
    views, _ = parallel_views(scan, SLAB, draft=True)
    assert views.directions == 92
    check_phantom(
        1000 * (planes.reconstruct_planes(views, SLAB, SLAB.centres(2)) / WATER - 1), SLAB
    )


def test_softer_filters_give_less_noise():
    geometry = helix_of()
    noise = np.random.default_rng(0).normal(0, 0.02, (len(geometry), *SIZE[::-1])).astype("f4")
    scan = replace(helical_scan(geometry), views=lambda at: noise[at])
    spreads = [
        recon_fbp(scan, grid=SLAB, filter=name, truncation_correction=False).voxels.std()
        for name in ("ramp", "shepp-logan", "cosine", "hann")
    ]
    assert (np.diff(spreads) < 0).all()


def test_a_patient_wider_than_the_field():
    wide, geometry = [replace(BODY, radii=(135, 90, 400))], helix_of()
    inside = np.hypot(SLAB.centres(0), SLAB.centres(1)[:, None]) < 80
    kept, cut = (
        volume_of(geometry, wide, SLAB, truncation_correction=on)[:, inside] for on in (True, False)
    )
    assert rms(kept) < rms(cut) / 3


def test_the_reported_range_has_enough_data(caplog):
    caplog.set_level(logging.INFO)
    scan = helical_scan(helix_of(1.2))
    low, high = classify_helix(scan.geometry, "").z_range
    image = recon_fbp(scan)
    assert f"enough data from z = {low:.1f} to {high:.1f} mm" in caplog.text
    assert low <= image.grid.centres(2)[0] < -20 < 20 < image.grid.centres(2)[-1] <= high
    for z in (low + 0.01, high - 0.01):
        end = Grid((70, 60, 1), (3, 3, 3), (-102, -92, z))
        assert rms(recon_fbp(scan, grid=end).voxels[0] - smooth_truth(end)) < 40


def test_bins_use_their_own_views_and_fill_gaps_from_the_nearest():
    """A ball is there for two seconds in every four."""
    ball = Solid((0, -40, 0), (15, 15, 100), WATER, cylinder=True)
    scan = helical_scan(helix_of(0.1, (-26, 26)), lambda t: [BODY, ball][: 1 + (t % 4 < 2)])
    there, brief = (np.abs(scan.times % 4 - 1) < half for half in (0.9, 0.03))
    gates = [there, np.abs(scan.times % 4 - 3) < 0.9, brief]
    volumes = recon_fbp(scan, binning_of(scan, gates), grid=SLAB).voxels
    for volume, solids in zip(volumes, ([BODY, ball], [BODY], [BODY, ball]), strict=True):
        assert rms(errors_inside(volume, solids, SLAB)) < 9


def test_same_voxels_whatever_the_threads_and_the_blocks(monkeypatch, on_all_threads):
    geometry = helix_of(0.5, (40, -40))
    usual = volume_of(geometry)
    assert np.array_equal(on_all_threads(lambda: volume_of(geometry)), usual)
    monkeypatch.setattr(planes, "_COMFORTABLE_BYTES", 0)
    assert np.abs(volume_of(geometry) - usual).max() < 0.01


def test_the_cropped_grid_holds_the_patient():
    scan = helical_scan(helix_of())
    field = Grid((120, 120, 1), (2, 2, 2), (-119, -119, 0))
    cropped = cropped_to_patient(field, scan, classify_helix(scan.geometry, ""))
    for axis in (0, 1):
        room = np.abs(cropped.centres(axis)[[0, -1]] - BODY.centre[axis]) - BODY.radii[axis]
        assert ((room > 1) & (room < 9)).all()


def test_a_constant_volume_is_flagged(caplog):
    volume_of(helix_of(), [])
    assert "every voxel comes out as -1000" in caplog.text


def _views(geometry, keep):
    each = ("sources", "origins", "u_axes", "v_axes", "corners")
    return replace(geometry, **{name: getattr(geometry, name)[keep] for name in each})


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (helix_of(1.8), "pitch of 1.8 leaves gaps"),
        (_views(helix_of(), np.r_[:100, 101:290]), "after view 100.*missing or repeated"),
        (_views(helix_of(), np.r_[:100, 99:290]), "after view 100.*missing or repeated"),
        (axial([0.0], 55), "turns only 165 degrees"),
        (
            fan_geometry(3.0 * np.arange(400), np.arange(400) ** 2 / 2e3, SIZE, PITCH),
            "speed varies",
        ),
        (helix_of(spots=[(0, 0, 0), (0, 1, 0), (0, 2, 0)]), "one, two or four places"),
        (cone_beam_geometry("half-fan"), "recon-fdk"),
        (cone_beam_geometry("tilted"), "recon-fdk"),
        (helix_of(z_range=(100, 180)), "holds none of"),
    ],
)
def test_refusals(geometry, message):
    with pytest.raises(DataError, match=message):
        recon_fbp(scan_solids(PHANTOM, geometry), grid=GRID)


def test_from_dicom_files(fourdct, tmp_path):
    write(
        helical_scan(helix_of(z_range=(40, -40), spots=Z_SPOTS, views_a_turn=240)),
        f"{tmp_path}/raw/",
    )
    said = fourdct("recon-fbp", "raw", "--spacing=3", "-o", "ct/", cwd=tmp_path).stderr
    assert "towards the feet" in said
    image = read(tmp_path / "ct")
    check_phantom(image.voxels[0], image.grid)
    assert "use recon-fbp" in fourdct("recon-fdk", "raw", "-ofdk.mha", code=1, cwd=tmp_path).stderr
    fourdct("recon-fbp", "ct", "-o", "again.mha", code=1, cwd=tmp_path)
    assert not list(tmp_path.glob("*.mha"))
