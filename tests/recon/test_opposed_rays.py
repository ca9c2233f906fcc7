"""A wrong sign in a scan's geometry is found from its own rays."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from fourdct import (
    Grid,
    ScanSettings,
    mc_fdk,
    read,
    recon_fbp,
    recon_fdk,
    simulate_scan,
    sort_projections,
    write,
)
from fourdct.cli.main import fourdct as cli
from fourdct.data import Deformation, Motion, ScanLink, Timeline
from fourdct.data.acquisition import ConeBeamViews
from fourdct.data.deformation import Breaths
from fourdct.data.projections import circular_geometry, fan_geometry
from fourdct.recon.cone_beam.filtered import FilteredViews
from fourdct.recon.cone_beam.opposed import check_opposed_rays
from fourdct.simulate.solids import Solid, line_integrals, scan_solids

BODY = [
    Solid((10, -5, 0), (110, 80, 200), 0.02, True),
    Solid((-45, 10, 0), (35, 45, 90), -0.015),
    Solid((30, 40, 10), (14, 14, 60), 0.02),
]


def orbit(arc=360, offset=0, radius=0):
    angles = 33 + np.arange(180) * arc / 180
    return replace(circular_geometry(angles, (64, 6), (6.4, 6.4), offset=offset), radius=radius)


def misread(scan, **settings):
    return replace(scan, geometry=scan.geometry.corrected(ScanSettings(**settings)))


@pytest.mark.parametrize(
    ("geometry", "sign"),
    [
        (orbit(), "reverse_rotation"),
        (orbit(radius=1500), "reverse_rotation"),
        (orbit(-205), "reverse_rotation"),
        (orbit(offset=6), "negate_u_offset"),
        (orbit(offset=140), "reverse_rotation"),
        (orbit(offset=140), "flip_columns"),
        (orbit(-360, offset=-140), "negate_u_offset"),
    ],
)
def test_the_override_that_mends_a_scan_is_named(geometry, sign, caplog):
    scan = scan_solids(BODY, geometry)
    assert check_opposed_rays(scan) is None and not caplog.records
    assert check_opposed_rays(misread(scan, **{sign: True})) == sign
    assert f"fit with --{sign.replace('_', '-')}" in caplog.text


def test_breathing_neither_raises_the_alarm_nor_hides_a_wrong_sign():
    scan = simulate_scan("cbct", spacing=(6, 6, 6), detector=(64, 4), views=128).scan
    assert check_opposed_rays(scan) is None
    assert check_opposed_rays(misread(scan, reverse_rotation=True)) == "reverse_rotation"


@pytest.mark.parametrize("offset", [0, 140])
def test_noise_on_a_centred_cylinder_blames_no_sign(offset, caplog):
    scan = scan_solids([Solid((0, 0, 0), (100, 100, 200), 0.02, True)], orbit(offset=offset))
    exact = scan.views(np.arange(180))
    for seed in range(6):
        noisy = exact + np.random.default_rng(seed).normal(0, 0.02 * (1 + seed), exact.shape)
        check_opposed_rays(replace(scan, views=noisy.__getitem__))
    assert not caplog.records


def test_another_scans_geometry_is_reported(caplog):
    scan, order = scan_solids(BODY, orbit(offset=140)), np.random.default_rng(0).permutation(180)
    assert check_opposed_rays(replace(scan, views=lambda views: scan.views(order[views]))) is None
    assert "no change of sign mends that" in caplog.text


def test_info_warns_until_the_override_is_given(fourdct, tmp_path):
    write(misread(scan_solids(BODY, orbit(offset=140)), negate_u_offset=True), tmp_path / "scan")

    def warnings(options=""):
        return fourdct("info", tmp_path / "scan", *options.split()).stderr

    assert "fit with --negate-u-offset" in warnings()
    assert not warnings("--negate-u-offset")
    assert "without --reverse-rotation" in warnings("--negate-u-offset --reverse-rotation")


GRID = Grid((8, 8, 2), (20, 20, 6), (-70, -70, -3))
WARNING = "fit with --reverse-rotation"


def reversed_scan(geometry=None):
    scan = misread(scan_solids(BODY, geometry or orbit()), reverse_rotation=True)
    return replace(scan, times=np.arange(180) / 6)


def test_the_python_functions_warn_once_for_each_scan(caplog):
    phases = np.arange(180) / 20 % 1
    steps = [
        lambda scan: sort_projections(scan, phases=phases, bins=2),
        lambda scan: recon_fdk(scan, grid=GRID),
    ]
    for first in steps:
        caplog.clear()
        first(scan := reversed_scan())
        assert caplog.text.count(WARNING) == 1
        for step in steps:
            step(scan)
        assert caplog.text.count(WARNING) == 1


def test_recon_fbp_warns_of_an_axial_scan(caplog):
    axial = fan_geometry(np.arange(180) * 2.0, np.zeros(180), (64, 6), (8, 6.4))
    recon_fbp(reversed_scan(axial), grid=GRID)
    assert caplog.text.count(WARNING) == 1


class Stopped(Exception):
    """In place of the slow part of a job, which comes after the check."""


def stop(*args, **named):
    raise Stopped


def test_a_fit_warns_before_it_starts(tmp_path, monkeypatch):
    monkeypatch.setattr("fourdct.breathing.descent._flow", stop)
    write(reversed_scan(), tmp_path / "scan")
    result = CliRunner().invoke(cli, f"fit-motion-model {tmp_path}/scan -o {tmp_path}/motion.npz")
    assert "Stopped" in result.stderr and result.stderr.count(WARNING) == 1


def motion_of(scan, mm):
    control_grid = Grid((4, 4, 4), (200,) * 3, (-300,) * 3)
    surrogates = np.cos(np.arange(180, dtype="f4") * np.pi / 10)[:, None]
    fields, density = np.full((1, 3, 4, 4, 4), mm, "f4"), np.zeros((1, 4), "f4")
    moved = Deformation(surrogates, fields, density, control_grid)
    views = ConeBeamViews(Timeline.at_one_position(2, 180, scan.times))
    breaths = Breaths(surrogates[:20], surrogates.mean(axis=0), surrogates[0], surrogates[0])
    return Motion(moved, views, breaths, np.ones(180), 0.9, "free", GRID, ScanLink.to(scan))


@pytest.mark.parametrize("mm", [0, 5])
def test_mc_recon_warns_of_the_motions_own_scan(tmp_path, monkeypatch, mm):
    if mm:
        monkeypatch.setattr(FilteredViews, "batches", stop)
    write(reversed_scan(), tmp_path / "scan")
    write(motion_of(read(tmp_path / "scan"), mm), tmp_path / "motion.npz")
    result = CliRunner().invoke(cli, f"mc-recon {tmp_path}/motion.npz -o {tmp_path}/4d.mha")
    assert "Stopped" in result.stderr if mm else result.exit_code == 0, result.stderr
    assert result.stderr.count(WARNING) == 1


def test_mc_fdk_warns_before_it_starts(caplog, monkeypatch):
    monkeypatch.setattr(FilteredViews, "batches", stop)
    scan, phases = reversed_scan(), np.arange(180) / 20 % 1
    with pytest.raises(Stopped):
        mc_fdk(motion_of(scan, 5), scan, phases=phases, isocentre=(0, 0, 0), grid=GRID)
    assert caplog.text.count(WARNING) == 1


@pytest.mark.parametrize("radius", [0, 900])
def test_a_point_on_a_pixels_ray_projects_to_that_pixel(radius):
    geometry = orbit(offset=-70, radius=radius).flipped(False, True)
    source, pixels = geometry.sources[17], geometry.pixel_centres(17).reshape(-1, 3)
    (found,) = geometry.pixels_at(np.array([17]), source + 0.6 * (pixels - source))
    np.testing.assert_allclose(found, np.indices((6, 64)).reshape(2, -1).T[:, ::-1], atol=1e-9)
    assert np.isnan(geometry.pixels_at(np.array([17]), 2 * source - pixels)).all()


def test_a_moving_object_does_not_make_a_quarter_pixel_offset_seem_wrong(caplog):
    turns = np.arange(360) / 360
    geometry = fan_geometry(360 * turns, 0 * turns, (150, 2), (3.6, 3.6), offset=0.9)
    for travel in (-5, 5):
        shifts = np.outer(turns, (0, travel, 0))
        moved = [[replace(solid, centre=solid.centre + by) for solid in BODY] for by in shifts]
        views = np.array([line_integrals(solids, geometry, n) for n, solids in enumerate(moved)])
        check_opposed_rays(replace(scan_solids(BODY, geometry), views=views.__getitem__))
    assert not caplog.records
