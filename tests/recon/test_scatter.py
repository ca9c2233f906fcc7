"""Scatter, beam hardening and lag: by a folder's calibration, and estimated."""

from dataclasses import replace

import numpy as np
import pytest
from cone_beam import WATER, binning_of, rms, scan_of, true_hu
from projection_files import truebeam, xim, xvi
from scipy import ndimage

from fourdct import Grid, Image, recon_fdk
from fourdct.data import Binning, ScanSettings
from fourdct.data.correction import Correction, ScatterKernel
from fourdct.errors import DataError, OptionError
from fourdct.io import read, read_as, write
from fourdct.io.linac.parameters import Parameters
from fourdct.io.linked import read_linked_scan
from fourdct.recon.cone_beam.scatter import estimate_correction
from fourdct.recon.cone_beam.shading import ScatterSettings
from fourdct.simulate.detection import as_detected
from fourdct.simulate.solids import Solid

FAT, MUSCLE = 0.9 * WATER, 1.05 * WATER
PATIENT = (
    Solid((8, -5, 0), (165, 120, 400), FAT, cylinder=True),
    Solid((5, 0, 0), (135, 92, 400), MUSCLE - FAT, cylinder=True),
    Solid((-65, 5, 10), (38, 50, 70), -0.8 * WATER, turns=(0, 0, 20)),
)
LESION = Solid((60, 10, 0), (20, 20, 20), 0.3 * WATER)
GRID = Grid((48, 36, 3), (8, 8, 12), (-180, -145, -12))
QUICK = ScatterSettings(
    views=60, voxels_across=48, slices=10, alphas=(0.0,), spreads=(0.12, 0.05, 0.03)
)


@pytest.fixture(scope="module")
def ideal():
    orbit = Parameters(np.arange(60) * 6.0, 1000, 1500, 15)
    return scan_of(orbit, PATIENT, size=(72, 20), pitch=(9, 9))


@pytest.fixture(scope="module")
def detected(ideal):
    views = as_detected(ideal, 0.8).views(np.arange(60))
    return replace(ideal, views=views.__getitem__, water=None)


def errors(scan, ideal):
    inside = ndimage.minimum_filter(true_hu(PATIENT[:1], GRID), 3) > -200
    return (recon_fdk(scan, grid=GRID).voxels - recon_fdk(ideal, grid=GRID).voxels)[0][inside]


def test_shading_is_taken_out_by_the_scan_alone_and_a_clean_scan_is_left(ideal, detected):
    assert rms(errors(detected, ideal)) > 150
    found = estimate_correction(detected, settings=QUICK)
    assert rms(errors(detected.with_correction(found), ideal)) < 35
    assert estimate_correction(ideal, settings=QUICK) == Correction()


def test_a_phantom_of_one_material_is_taken_for_water():
    orbit = Parameters(np.arange(60) * 6.0, 1000, 1500)
    ideal = scan_of(orbit, [replace(PATIENT[1], attenuation=WATER)], size=(56, 16), pitch=(9, 9))
    scan = replace(ideal, views=as_detected(ideal).views(np.arange(60)).__getitem__, water=None)
    corrected = scan.with_correction(estimate_correction(scan, settings=QUICK))
    assert rms(recon_fdk(corrected, grid=GRID).voxels[0, :, 11:25, 12:34]) < 15


def test_a_planning_ct_guides_it_and_lends_no_anatomy(ideal, detected):
    grid = Grid((50, 40, 20), (8, 8, 8), (-196, -156, -76))
    elsewhere = replace(grid, origin=(-100, 20, 300))
    plan = Image(true_hu((*PATIENT, LESION), grid)[None].astype(np.float32), elsewhere)
    left = errors(detected.with_correction(estimate_correction(detected, plan, QUICK)), ideal)
    assert rms(left) < 30 and left.max() < 150
    with pytest.raises(DataError, match="does not look like the anatomy"):
        noise = np.random.default_rng(0).uniform(-1000, 0, plan.voxels.shape).astype(np.float32)
        estimate_correction(detected, Image(noise, grid), QUICK)
    with pytest.raises(OptionError, match="is for --scatter auto"):
        recon_fdk(detected, reference=plan)


def test_a_result_remembers_its_correction_unless_told_otherwise(detected, tmp_path):
    write(detected, tmp_path / "scan")
    plain, first = read(tmp_path / "scan", settings=ScanSettings(scatter="auto")), np.arange(2)
    kernel = ScatterKernel(0.02, -0.5, 1, 80, mirrored=True)
    scan = plain.with_correction(Correction(kernels=(kernel,), hardening=0.02, water=0.021))
    write(binning_of(scan, np.ones((1, 60))), tmp_path / "bins.npz")
    binning = read_as(tmp_path / "bins.npz", Binning)
    for choice, expected in ((None, scan), ("auto", scan), ("none", plain)):
        again = read_linked_scan(binning, settings=ScanSettings(scatter=choice))
        np.testing.assert_array_equal(again.views(first), expected.views(first))
        assert again.water == expected.water
    assert np.abs(scan.views(first) - plain.views(first)).max() > 0.3
    with pytest.raises(OptionError, match="has no calibration"):
        read(tmp_path / "scan", settings=ScanSettings(scatter="folder"))


def test_elektas_lag_and_uniform_scatter(tmp_path):
    incident = np.full((3, 16, 16), 60000.0)
    incident[:, :, 8:] = np.array([4000, 9000, 2000])[:, None, None]
    seen = incident.copy()
    for n in (1, 2):
        seen[n] = 0.9 * incident[n] + 0.1 * seen[n - 1]
    (xvi(tmp_path, np.rint(65536 - seen), [0, 1, 2]) / "scan.ini").write_text(
        "FirstFrameImageLag=0.1\nScatterCorrectionAlg=Uniform\nScatterCorrectionParameters= 0.25\n"
    )
    for choice, expected in (
        (None, incident - seen[:, :1, -1:] / 4),
        ("auto", incident),
        ("none", seen),
    ):
        scan = read(tmp_path, settings=ScanSettings(scatter=choice))
        found = 65536 * np.exp(-scan.views(np.arange(3)))
        np.testing.assert_allclose(found, expected[:, 4:-4, 4:-4], rtol=1e-3)


def test_varians_kernels_undo_a_sum_over_pencil_beams(tmp_path):
    y, x = (a.ravel() for a in np.meshgrid(0.6 * np.arange(20), 0.8 * np.arange(24), indexing="ij"))
    air, lines = (
        2e5 * np.exp(-(((x - 8) / 12) ** 2)),
        0.2 + 3.5 * np.exp(-(((x - 11) / 5) ** 2)) + y / 20,
    )
    models = {0: (4e-4, -0.1, 1.1, 12, 1.5, 2.5), 100: (5e-4, -0.2, 1.2, 10, 1.0, 3)}
    a, alpha, beta, wide, b, narrow = np.where(lines[:, None] < 2, *models.values()).T
    squares, cm = (x - x[:, None]) ** 2 + (y - y[:, None]) ** 2, lines / 0.2
    forms = np.exp(-squares / 2 / wide**2) + b * np.exp(-squares / 2 / narrow**2)
    forms *= np.maximum(1 - 0.15 * np.abs(y - y[:, None]), 0.3) * (1 + 0.02 * (cm - cm[:, None]))
    primary = air * np.exp(-lines)
    scatter = 0.6 * 0.8 * forms @ (primary * a * np.exp(-alpha * lines) * lines**beta)
    truebeam(tmp_path, [np.rint(primary + scatter).reshape(20, 24)], [0])
    xim(tmp_path / "Calibrations/AIR-A/Current/Filter.xim", np.rint(air).reshape(20, 24))
    tags = "A", "alpha", "beta", "sigma1", "B", "sigma2"
    text = "".join(
        f"<ObjectScatterModel><Thickness>{mm}</Thickness><ObjectScatterFit><gamma>0.02</gamma>"
        + "".join(f"<{tag}>{value}</{tag}>" for tag, value in zip(tags, values, strict=True))
        + "</ObjectScatterFit><LamellaTransmission>0.3</LamellaTransmission></ObjectScatterModel>"
        for mm, values in models.items()
    )
    path = tmp_path / "Calibrations/SC-A/Factory/Calibration.xml"
    path.parent.mkdir(parents=True)
    path.write_text(f"<Calibration><muH2O>0.02</muH2O>{text}</Calibration>")
    corrected, plain = (
        read(tmp_path, settings=ScanSettings(scatter=choice)).views(np.arange(1)).ravel() - lines
        for choice in (None, "none")
    )
    assert plain.min() < -0.3 and np.abs(corrected).max() < 0.02
    path.write_text(path.read_text().replace("0.0005", "0.5"))
    with pytest.raises(DataError, match="more scatter than"):
        read(tmp_path)
