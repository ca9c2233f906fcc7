import json
import os
import re
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

from fourdct.data import Binning, Grid, ProjectionScan, ScanLink, ScanSettings
from fourdct.data.projections import circular_geometry
from fourdct.errors import DataError, OptionError
from fourdct.io import read, write
from fourdct.io.linked import read_linked_scan

FIXTURES = Path(__file__).parents[1] / "fixtures"
GEOMETRY = circular_geometry(20 - 30.0 * np.arange(12), (10, 7), (30.0, 20.0), offset=8)
PIXELS = np.random.default_rng(0).uniform(0, 4, (12, 7, 10)).astype(np.float32)
EVERY = np.arange(12)
SCAN = ProjectionScan(GEOMETRY, PIXELS.__getitem__, EVERY * 0.25, started=3600.5, water=0.019)


@pytest.fixture
def folder(tmp_path):
    write(SCAN, tmp_path / "scan")
    return tmp_path / "scan"


def edit(path, old, new):
    content = path.read_bytes()
    assert old.encode() in content
    path.write_bytes(content.replace(old.encode(), new.encode(), 1))


def save_stack(path, pixels, compressed=False):
    image = sitk.GetImageFromArray(pixels)
    image.SetSpacing((30, 20, 1)[: pixels.ndim])
    image.SetOrigin((-135, -60, 0)[: pixels.ndim])
    sitk.WriteImage(image, path, compressed)
    return path


def rays(scan):
    """Each pixel's source, place and value, in the order of the values."""
    geometry, every = scan.geometry, np.arange(len(scan.geometry))
    places = np.array([geometry.pixel_centres(view) for view in every])
    sources = np.broadcast_to(geometry.sources[:, None, None], places.shape)
    table = np.concatenate([scan.views(every)[..., None], sources, places], axis=-1).reshape(-1, 7)
    return table[table[:, 0].argsort()]


@pytest.mark.parametrize("target", ["copy/", "copy.npz"])
@pytest.mark.parametrize("flips", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("radius", [0, 1200])
def test_every_ray_survives_writing(tmp_path, target, flips, radius):
    scan = replace(SCAN, geometry=replace(GEOMETRY, radius=radius).flipped(*flips))
    write(scan, f"{tmp_path}/{target}")
    copy = read(tmp_path / target)
    np.testing.assert_allclose(rays(copy), rays(scan), atol=1e-6)
    assert (copy.times.tolist(), copy.started, copy.water) == (SCAN.times.tolist(), 3600.5, 0.019)


@pytest.mark.parametrize("name", ["projections.mha", "projections.mhd"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_stacks_that_itk_writes(folder, name, compressed, dtype):
    (folder / "projections.mha").unlink()
    save_stack(folder / name, PIXELS.astype(dtype), compressed)
    scan = read(folder)
    np.testing.assert_allclose(rays(scan), rays(SCAN), atol=1e-6)
    np.testing.assert_array_equal(scan.views(np.array([7, 2, 7])), PIXELS[[7, 2, 7]])


def test_a_big_endian_stack_that_runs_backwards(folder):
    header = (
        "NDims = 3\nElementByteOrderMSB = True\nTransformMatrix = 1 0 0 0 -1 0 0 0 1\n"
        "Origin = -135 60 0\nElementSpacing = 30 20 1\nDimSize = 10 7 12\n"
        "ElementType = MET_FLOAT\nElementDataFile = LOCAL\n"
    )
    content = header.encode() + PIXELS[:, ::-1].astype(">f4").tobytes()
    (folder / "projections.mha").write_bytes(content)
    np.testing.assert_allclose(rays(read(folder)), rays(SCAN), atol=1e-6)


def test_a_parameter_holds_until_it_is_replaced(folder):
    path = folder / "geometry.xml"
    offset = "<ProjectionOffsetX>8</ProjectionOffsetX>"
    edit(path, offset, "<ProjectionOffsetX>99</ProjectionOffsetX>")
    edit(path, "<Projection>", f"<Projection>{offset}")
    edit(path, "<GantryAngle>20</GantryAngle>", "<Angle>20</Angle>")
    np.testing.assert_allclose(rays(read(folder)), rays(SCAN), atol=1e-6)


@pytest.mark.parametrize("target", ["big/", "big.npz"])
def test_memory_does_not_follow_the_number_of_views(tmp_path, target):
    geometry = circular_geometry(np.arange(240) * 1.5, (256, 256), (1, 1))
    tracemalloc.start()
    scan = ProjectionScan(geometry, lambda views: np.full((len(views), 256, 256), 2, np.float32))
    write(scan, f"{tmp_path}/{target}")
    assert sum(batch.sum(dtype=float) for batch in read(tmp_path / target).batches()) == 480 << 16
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 40 << 20  # The views take 60 MiB, and the limit on a text file 32.


ENTITY = '<!DOCTYPE RTKGEOMETRY [<!ENTITY a "1000">]>'
JAW = "<Projection><CollimationUSup>{}</CollimationUSup>"


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("geometry.xml", "<!DOCTYPE RTKGEOMETRY>", ENTITY, "entity 'a'"),
        ("geometry.xml", ">1000<", ">&a;<", "entity"),
        ("geometry.xml", ">1000<", ">1001<", "<Matrix> of view 0 .* disagrees"),
        ("geometry.xml", ">1000<", ">nan<", "'nan', not a number"),
        ("geometry.xml", ">1000<", ">1000,0<", "'1000,0', not a number"),
        ("geometry.xml", ">1500<", ">0<", "parallel-beam"),
        ("geometry.xml", 'version="3"', 'version="1"', "version 2 or 3"),
        ("geometry.xml", "</RTKThreeDCircularGeometry>", "", "cut short"),
        ("geometry.xml", "<Projection>", JAW.format(94), "CollimationUSup> shades"),
        ("projections.mha", "10 7 12", "10 7 11", "describes 12 views, but .* holds 11"),
        ("projections.mha", "10 7 12", "10 7 13", "cut short after 12 of its 13"),
        ("projections.mha", "10 7 12", "10 7 1e6", "cut short after 12"),
        ("projections.mha", "10 7 12", "10 7 1e15", "claims 1e.15 views; the limit"),
        ("projections.mha", "10 7 12", "999999 999999 12", "claims views of 999999"),
        ("projections.mha", "10 7 12", "10 7", "3 numbers for DimSize"),
        ("projections.mha", "1 0 0 0 1 0", "0 1 0 1 0 0", "along the detector's axes"),
        ("projections.mha", "MET_FLOAT", "MET_STRING", "known type"),
        ("projections.mha", "= LOCAL", "= gone.raw", "'gone.raw', which is missing"),
        ("projections.mha", "CompressedData = False", "CompressedData = True", "damaged"),
        ("times.txt", "0.250000\n", "", "each of the 12 views, and has 11"),
        ("times.txt", "0.250000", "0.75", "view 2 .* not later"),
        ("times.txt", "2.750000", "60000", "in seconds"),
    ],
)
def test_bad_files_are_named_with_their_fault(folder, file, old, new, message):
    edit(folder / file, old, new)
    with pytest.raises(DataError, match=message) as caught:
        read(folder)
    assert file in str(caught.value)


@pytest.mark.parametrize(
    ("head", "row"),
    [("Scan 7\n", "{s:.3f}"), ("view;t (ms)\n", "{view};{ms}"), ("time\r\n", "{s:.2f} s\r")],
)
def test_times_as_people_save_them(folder, head, row):
    rows = (row.format(view=view, s=view / 4, ms=250 * view) for view in EVERY)
    (folder / "times.txt").write_text(head + "\n".join(rows))
    np.testing.assert_allclose(read(folder).times, SCAN.times)


@pytest.mark.parametrize("open_to", ["96", "1.79769313486232e+308"])
def test_jaws_beyond_the_detector_do_no_harm(folder, open_to):
    edit(folder / "geometry.xml", "<Projection>", JAW.format(open_to))
    assert len(read(folder).geometry) == 12


def test_missing_parts(folder):
    with pytest.raises(DataError, match="give the scan's folder"):
        read(folder / "geometry.xml")
    path = folder / "geometry.xml"
    path.write_text(re.sub("<Matrix>.*</Matrix>", "", path.read_text(), count=1))
    with pytest.raises(DataError, match="has no <Matrix>"):
        read(folder)
    path.unlink()
    with pytest.raises(DataError, match=r"needs geometry\.xml"):
        read(folder)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_truncated_stack(folder, compressed):
    path = save_stack(folder / "projections.mha", PIXELS, compressed)
    os.truncate(path, path.stat().st_size - 100)
    with pytest.raises(DataError, match="cut short after 11 of its 12 views"):
        read(folder)


def test_a_raw_stack_that_is_longer_than_its_header_says(folder):
    edit(folder / "projections.mha", "10 7 12", "5 7 12")
    with pytest.raises(DataError, match="more pixels than its header says"):
        read(folder)


def test_compressed_pixels_are_not_unpacked_beyond_their_header(folder):
    save_stack(folder / "projections.mha", np.zeros((500, 7, 10), np.float32), compressed=True)
    edit(folder / "projections.mha", "10 7 500", "10 7 12")
    with pytest.raises(DataError, match="more pixels than its header says"):
        read(folder)


@pytest.mark.parametrize("target", ["out/", "out.npz"])
@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e300])
def test_a_non_finite_pixel_stops_the_output(folder, target, value):
    pixels = PIXELS.astype(float)
    pixels[10, 3, 4] = value
    save_stack(folder / "projections.mha", pixels)
    with pytest.raises(DataError, match=r"projections.mha: view 10 .* NaN or infinite"):
        write(read(folder), f"{folder.parent}/{target}")
    assert os.listdir(folder.parent) == ["scan"]


@pytest.fixture
def intensities(folder):
    """The scan as a detector with uneven gain and dark current would read it."""
    air, dark = np.random.default_rng(1).uniform([[[4e4]], [[50]]], [[[6e4]], [[200]]], (2, 7, 10))
    save_stack(
        folder / "projections.mha", np.rint(dark + (air - dark) / np.exp(PIXELS)).astype("u2")
    )
    frames = np.array([air - 900, air + 900], np.float32)
    air, dark = save_stack(folder / "air.mha", frames), save_stack(folder / "dark.mha", dark)
    return ScanSettings(air, dark)


def test_air_and_dark_images_give_line_integrals_and_say_so(folder, intensities):
    scan = read(folder, settings=intensities)
    np.testing.assert_allclose(scan.views(EVERY), PIXELS, atol=1e-3)
    assert "pixels taken as intensities; air is from --air" in scan.source.notes
    with pytest.raises(DataError, match=r"look like intensities .* give --air"):
        read(folder)
    with pytest.raises(DataError, match="swapped"):
        read(folder, settings=ScanSettings(intensities.dark, intensities.air))
    with pytest.raises(OptionError, match="--dark needs --air"):
        read(folder, settings=ScanSettings(dark=100.0))
    with pytest.raises(DataError, match="has 7 x 10 pixels, but the scan's views have 10 x 7"):
        read(folder, settings=ScanSettings(save_stack(folder / "a.mha", PIXELS[0].T.copy())))


def test_dead_pixels_stay_finite_and_too_dim_an_air_is_reported(folder, intensities, caplog):
    air = np.full((7, 10), 2000, np.float32)
    air[2, 3] = 0
    scan = read(folder, settings=ScanSettings(save_stack(folder / "a.mha", air), dark=1000.0))
    views = scan.views(EVERY)
    assert np.isfinite(views).all() and not views[:, 2, 3].any()
    assert "brighter than air" in caplog.text


def test_transmission_is_not_mistaken_for_line_integrals_nor_the_reverse(folder):
    assert "pixels taken as line integrals" in read(folder).source.notes
    with pytest.raises(DataError, match="look like line integrals"):
        read(folder, settings=ScanSettings(air=5e4))
    shadow = np.broadcast_to(np.hanning(10), PIXELS.shape).astype(np.float32)
    save_stack(folder / "projections.mha", shadow)
    np.testing.assert_array_equal(read(folder).views(EVERY), shadow)
    save_stack(folder / "projections.mha", np.exp(-shadow))
    with pytest.raises(DataError, match="near 1 at the edge"):
        read(folder)
    np.testing.assert_allclose(
        read(folder, settings=ScanSettings(1.0)).views(EVERY), shadow, atol=1e-6
    )
    assert read(folder, settings=ScanSettings(line_integrals=True)).views(EVERY).max() == 1


def test_overrides_change_what_they_name(folder):
    def corrected(**settings):
        return read(folder, settings=ScanSettings(**settings)).geometry

    turned = circular_geometry(70 + 30.0 * EVERY, (10, 7), (30, 20), offset=-8)
    found = corrected(reverse_rotation=True, angle_offset=90, negate_u_offset=True)
    np.testing.assert_allclose(found.sources, turned.sources, atol=1e-6)
    np.testing.assert_allclose(found.pixel_centres(5), turned.pixel_centres(5), atol=1e-6)
    for name, axis in (("flip_rows", 0), ("flip_columns", 1)):
        expected = np.flip(GEOMETRY.pixel_centres(5), axis)
        np.testing.assert_allclose(corrected(**{name: True}).pixel_centres(5), expected, atol=1e-6)
    edit(folder / "projections.mha", "-135.0 -60.0", "-135.0 -57.0")
    np.testing.assert_allclose(corrected(negate_v_offset=True).offsets[5], (8, -3), atol=1e-6)


def save_binning(scan, path):
    write(Binning(np.ones((1, 12), np.float32), ("all",), None, "all", ScanLink.to(scan)), path)
    return read(path)


def test_a_binning_finds_its_scan_and_reads_it_as_before(tmp_path, folder, intensities):
    scan = read(folder, settings=replace(intensities, flip_rows=True))
    save_binning(scan, tmp_path / "bins.npz")
    moved = shutil.move(tmp_path, f"{tmp_path}-moved")
    binning = read(f"{moved}/bins.npz")
    np.testing.assert_array_equal(rays(read_linked_scan(binning)), rays(scan))
    with pytest.raises(OptionError, match="made without --flip-columns"):
        read_linked_scan(binning, settings=ScanSettings(flip_columns=True))
    elsewhere = Path(shutil.move(f"{moved}/scan", f"{moved}/elsewhere"))
    with pytest.raises(DataError, match="point --scan at it"):
        read_linked_scan(binning)
    images = ScanSettings(elsewhere / "air.mha", elsewhere / "dark.mha")
    np.testing.assert_array_equal(rays(read_linked_scan(binning, elsewhere, images)), rays(scan))
    with pytest.raises(DataError, match="has changed"):
        read_linked_scan(
            binning, elsewhere, replace(images, air=save_stack(elsewhere / "b.mha", PIXELS + 5e4))
        )


@pytest.mark.parametrize("change", ["view", "times", "geometry"])
def test_a_changed_scan_is_refused(tmp_path, folder, change):
    binning = save_binning(read(folder), tmp_path / "bins.npz")
    write(SCAN, tmp_path / "same.npz")
    assert read_linked_scan(binning, tmp_path / "same.npz").source.name.endswith("same.npz")
    changes = {
        "view": {"views": (PIXELS + np.float32(0.01) * (EVERY == 4)[:, None, None]).__getitem__},
        "times": {"times": SCAN.times * 1.01},
        "geometry": {"geometry": replace(GEOMETRY, corners=GEOMETRY.corners + 0.01)},
    }
    write(replace(SCAN, **changes[change]), folder)
    with pytest.raises(DataError, match="has changed since"):
        read_linked_scan(binning)


def test_a_scan_without_a_path_travels_inside_its_binning(tmp_path, folder):
    binning = save_binning(SCAN, tmp_path / "bins.npz")
    np.testing.assert_array_equal(rays(read_linked_scan(binning)), rays(SCAN))
    assert read_linked_scan(binning, folder).source.path == folder


def test_the_first_versions_of_the_npz_layouts_stay_readable():
    scan, binning = read(FIXTURES / "projections-v1.npz"), read(FIXTURES / "binning-v1.npz")
    np.testing.assert_allclose(rays(scan), rays(SCAN), atol=1e-9)
    assert read_linked_scan(binning).settings == ScanSettings(flip_rows=True)
    assert (binning.labels, binning.phases, binning.gaps) == (("0%", "50%"), (0, 50), (60, 60))
    np.testing.assert_array_equal(binning.weights[1], EVERY % 2)


def test_the_first_version_of_vector_fields_stays_readable():
    fields = read(FIXTURES / "fields-v1.npz")
    assert fields.grid == Grid((4, 3, 2), (5, 6, 7), (-1, 2, 3))
    np.testing.assert_array_equal(fields.vectors, np.arange(144).reshape(2, 3, 2, 3, 4))


def test_a_large_scan_crosses_a_pipe(fourdct, tmp_path):
    geometry = circular_geometry(np.arange(72) * 5.0, (256, 256), (1, 1))
    pixels = np.random.default_rng(0).random((72, 256, 256), np.float32)
    write(ProjectionScan(geometry, pixels.__getitem__), tmp_path / "a")
    fourdct("convert", "-", "-o", f"{tmp_path}/b/", stdin=fourdct("convert", tmp_path / "a").stdout)
    copy = read(tmp_path / "b")
    np.testing.assert_array_equal(copy.views(np.arange(72)), pixels)
    assert len(copy.source.history) == 2


def test_info_and_options_that_cannot_apply(fourdct, folder):
    facts = json.loads(fourdct("info", folder, "--json", "--negate-u-offset").stdout)
    assert (facts["views"], facts["detector_offset_mm"], facts["duration_s"]) == (12, [-8, 0], 2.75)
    assert facts["range"] == [PIXELS.min(), PIXELS.max()]
    fourdct("info", FIXTURES / "image-v1.npz", "--flip-rows", code=2)
    fourdct("info", FIXTURES / "projections-v1.npz", "--air", 100, code=2)
    fourdct("convert", folder, "-o", f"{folder}.mha", code=2)
