"""Files from the layouts in `projection_files`, read by fourdct and by RTK."""

import os
import struct

import numpy as np
import pytest
from projection_files import his, hnd, obi, truebeam, xim, xvi

from fourdct import Grid, recon_fdk
from fourdct.data import ProjectionScan, ScanSettings
from fourdct.data.projections import circular_geometry
from fourdct.errors import DataError
from fourdct.io import read, write
from fourdct.io.linac.varian_frames import Hnd, Xim
from fourdct.simulate.solids import Solid, line_integrals, scan_solids

RANDOM = np.random.default_rng(0)
EVERY, ANGLES = np.arange(6), np.array([-170.0, -100, -30.5, 40, 110, 175])
# Noise of three sizes, so that the differences take one, two and four bytes.
COUNTS = 1 + RANDOM.integers(0, np.repeat([30, 3000, 139000], 4)[:, None], (6, 12, 16))
RAW = RANDOM.integers(1, 65000, (6, 16, 16))
RAW[0, 5, 5:7] = 0, 65535
FIRST_ROW_AT_THE_HEAD = np.array([[1, 0, 0], [0, 0, -1], [0, -1, 0]])

pytestmark = pytest.mark.filterwarnings("ignore:builtin type [Ss]wig")


def rtk_projections(itk, paths):
    reader = itk.RTK.ProjectionsReader[itk.Image[itk.F, 3]].New(FileNames=[*map(str, paths)])
    reader.Update()
    return reader.GetOutput()


def assert_as_rtk(itk, scan, geometry, image, to_lps=FIRST_ROW_AT_THE_HEAD):
    expected = itk.array_from_image(image)
    np.testing.assert_allclose(scan.views(np.arange(len(expected))), expected, atol=2e-5)
    first = image.GetLargestPossibleRegion().GetIndex()
    for view in range(len(expected)):
        source = np.array(geometry.GetSourcePosition(view))[:3]
        np.testing.assert_allclose(scan.geometry.sources[view], to_lps @ source, atol=1e-6)
        place = itk.array_from_matrix(geometry.GetProjectionCoordinatesToFixedSystemMatrix(view))
        for column, row in ((0, 0), (5, 0), (2, 6)):
            u, v, _ = image.TransformIndexToPhysicalPoint([first[0] + column, first[1] + row, 0])
            found = scan.geometry.pixel_centres(view)[row, column]
            np.testing.assert_allclose(found, to_lps @ (place @ [u, v, 0, 1])[:3], atol=1e-6)


def test_elekta_as_rtk_reads_it_but_in_the_patients_axes(itk, tmp_path):
    scan = read(xvi(tmp_path, RAW, ANGLES))
    reader = itk.RTK.ElektaXVI5GeometryXMLFileReader.New(Filename=str(tmp_path / "_Frames.xml"))
    reader.GenerateOutputInformation()
    image = rtk_projections(itk, sorted(tmp_path.glob("*.his")))
    assert_as_rtk(
        itk, scan, reader.GetGeometry(), image, np.array([[0, 0, 1], [1, 0, 0], [0, -1, 0]])
    )
    np.testing.assert_allclose(scan.times, EVERY * 0.18)


def test_xim_as_rtk_reads_it(itk, tmp_path):
    scan = read(truebeam(tmp_path, COUNTS, ANGLES))
    paths = [*map(str, sorted(tmp_path.rglob("*.xim")))]
    reader = itk.RTK.VarianProBeamGeometryReader.New(
        XMLFileName=str(tmp_path / "Scan.xml"), ProjectionsFileNames=paths
    )
    reader.UpdateOutputData()
    assert_as_rtk(itk, scan, reader.GetGeometry(), rtk_projections(itk, paths))


@pytest.mark.parametrize("fan", ["HalfFan", "FullFan"])
def test_hnd_as_rtk_reads_it(itk, tmp_path, fan, caplog):
    scan = read(obi(tmp_path, COUNTS, ANGLES, fan))
    paths = [*map(str, sorted(tmp_path.rglob("*.hnd")))]
    reader = itk.RTK.VarianObiGeometryReader.New(
        XMLFileName=str(tmp_path / "ProjectionInfo.xml"), ProjectionsFileNames=paths
    )
    reader.UpdateOutputData()
    assert_as_rtk(itk, scan, reader.GetGeometry(), rtk_projections(itk, paths))
    assert "HU will be off" in caplog.text


def rtk_ellipsoid(itk, geometry, like):
    """The line integrals of a body that is off centre, and unlike, along each of IEC's axes."""
    blank = itk.image_from_array(np.zeros(like.shape, np.float32))
    blank.CopyInformation(like)
    projector = itk.RTK.RayEllipsoidIntersectionImageFilter[type(like), type(like)].New(
        Input=blank, Geometry=geometry, Density=0.02, Center=(40, 25, -15), Axis=(60, 45, 80)
    )
    projector.Update()
    return projector.GetOutput()


LPS_ELLIPSOID = [Solid((40, 15, 25), (60, 80, 45), 0.02)]


@pytest.mark.parametrize("radius", [0, 1500])
def test_rtks_nine_parameters_in_both_directions(itk, tmp_path, radius):
    geometry = itk.RTK.ThreeDCircularProjectionGeometry.New(RadiusCylindricalDetector=radius)
    for wobble in np.random.default_rng(1).uniform(-20, 20, (6, 9)):
        sid, sdd, angle, *others = wobble * [1, 1, 9, 1, 1, 1, 1, 1, 1] + [1000, 1500, *[0] * 7]
        geometry.AddProjection(sid, sdd, angle, *others)
    like = itk.image_from_array(np.zeros((6, 30, 40), np.float32))
    like.SetSpacing((10, 9, 1))
    like.SetOrigin((-180, -140, 0))
    image = rtk_ellipsoid(itk, geometry, like)
    itk.RTK.write_geometry(geometry, str(tmp_path / "geometry.xml"))
    itk.imwrite(image, str(tmp_path / "projections.mha"))
    scan = read(tmp_path)
    ours = [line_integrals(LPS_ELLIPSOID, scan.geometry, view) for view in EVERY]
    assert np.max(ours) > 2
    np.testing.assert_allclose(ours, scan.views(EVERY), atol=1e-3)
    write(scan, tmp_path / "again")
    geometry = itk.RTK.read_geometry(str(tmp_path / "again/geometry.xml"))
    image = rtk_projections(itk, [tmp_path / "again/projections.mha"])
    np.testing.assert_allclose(rtk_ellipsoid(itk, geometry, image), image, atol=1e-3)


def test_views_circle_the_patients_long_axis_in_rtk_too(itk, tmp_path):
    upside_down = circular_geometry(ANGLES, (40, 30), (10, 9), offset=30).flipped(False, True)
    write(scan_solids(LPS_ELLIPSOID, upside_down), tmp_path / "scan")
    geometry = itk.RTK.read_geometry(str(tmp_path / "scan/geometry.xml"))
    np.testing.assert_allclose(np.degrees(geometry.GetGantryAngles()), ANGLES % 360)
    assert not np.any([geometry.GetInPlaneAngles(), geometry.GetOutOfPlaneAngles()])
    image = rtk_projections(itk, [tmp_path / "scan/projections.mha"])
    np.testing.assert_allclose(rtk_ellipsoid(itk, geometry, image), image, atol=1e-3)


def test_with_the_head_up_elektas_tube_is_on_the_left_and_varians_on_the_right(tmp_path):
    elekta = read(xvi(tmp_path / "xvi", RAW[:1], [0])).geometry
    varian = read(truebeam(tmp_path / "truebeam", COUNTS[:1], [180])).geometry
    np.testing.assert_allclose([*elekta.sources, *-varian.sources], [[1000, 0, 0]] * 2, atol=1e-6)
    assert elekta.v_axes[0, 2] == -1


def varian_view_of_bead(tube, left, front, head):
    """Counts on a panel of 8 by 6 mm pixels, worked out from the machine with no matrix.

    The patient lies head first and supine. The tube is `tube` degrees from straight above, towards
    the patient's left. From the tube, a view looks like a portrait: its first row is at the head,
    and with the tube above, its last column is at the patient's left.
    """
    sin, cos = np.sin(np.radians(tube)), np.cos(np.radians(tube))
    towards_tube, rightwards = left * sin + front * cos, left * cos - front * sin
    shrink = (1000 - towards_tube) / 1500
    across = (np.arange(48) - 23.5) * 8 * shrink - rightwards
    up = (19.5 - np.arange(40)[:, None]) * 6 * shrink - head
    return np.rint(139000 * np.exp(-np.exp(-(across**2 + up**2) / (2 * 8**2))))


@pytest.mark.parametrize("form", ["xim", "hnd"])
def test_a_bead_in_varians_views_is_reconstructed_where_it_lay(tmp_path, form):
    tubes, left, front, head = np.arange(0.0, 360, 4), 35, 20, 45
    views = [varian_view_of_bead(tube, left, front, head) for tube in tubes]
    if form == "xim":
        # Varian's scale reads 180 with the treatment head above, and falls as that goes to the
        # patient's left. The tube is a quarter turn behind it.
        centred = {f"KVDetector{axis}": [0.0] * len(tubes) for axis in ("Lat", "Lng")}
        truebeam(tmp_path, views, (180 - (tubes + 90)) % 360, **centred)
    else:
        path = obi(tmp_path, views, tubes, "FullFan") / "ProjectionInfo.xml"
        path.write_text(path.read_text().replace(">1.5<", ">0<").replace(">-2.5<", ">0<"))
    grid = Grid((25, 25, 25), (5, 5, 5), (-60, -60, -60))
    (volume,) = recon_fdk(read(tmp_path), grid=grid, units="mu").voxels
    z, y, x = 5 * np.array(np.unravel_index(volume.argmax(), volume.shape)) - 60
    assert (x, y, z) == (left, -front, head)


@pytest.mark.parametrize("shape", [(2, 4), (5, 7), (9, 6), (33, 64)])
def test_compression_of_any_shape_and_range(tmp_path, shape):
    pixels = RANDOM.integers(-1, 2, shape) << RANDOM.integers(0, 28, shape)
    for compressed in (True, False):
        xim(tmp_path / "a.xim", pixels, compressed)
        np.testing.assert_array_equal(Xim(tmp_path / "a.xim").intensities(), pixels)


def test_truebeam_air_follows_the_gantry_and_the_monitor_chamber(tmp_path):
    def air(angle):
        sag = np.interp(angle, [0, 120, 240], [1, 1.2, 0.9], period=360)
        return sag * np.linspace(1e5, 3e5, 12 * 16).reshape(12, 16)

    truth, chambers = RANDOM.uniform(0, 3, (6, 12, 16)), [900, 1000, 1100, 950, 1050, 990]
    views = [air(a) * n / 500 / np.exp(p) for a, n, p in zip(ANGLES, chambers, truth, strict=True)]
    stamps = {"StartTime": [70, 70, 71, 71, 72, 72], "StartTimeRemainder": [10**8, 6 * 10**8] * 3}
    extra = {"KVNormChamber": chambers, "KVSourceRtn": [0.0] * 6, **stamps}
    truebeam(tmp_path, np.rint(views), ANGLES, "Half", **extra)
    for n, angle in enumerate((240.0, 0.0, 120.0)):
        for way, gain in (("CC", 1), ("CW", 3)):
            path = tmp_path / f"Calibrations/AIR-Half-125/Current/FilterBowtie_{way}_{n}.xim"
            xim(path, np.rint(gain * air(angle)), GantryRtn=angle, KVNormChamber=500)
    xim(tmp_path / "Acquisitions/77/Proj_00006.xim", np.zeros((0, 0)), compressed=False)
    scan = read(tmp_path)
    np.testing.assert_allclose(scan.views(EVERY), truth, atol=1e-3)
    np.testing.assert_allclose(scan.geometry.angles % 360, (90 - ANGLES) % 360)
    np.testing.assert_allclose(scan.times, EVERY / 2)
    assert "left out: 1 empty views" in scan.source.notes


def test_truebeam_without_a_bowtie_or_time_stamps(tmp_path):
    truebeam(tmp_path, COUNTS, ANGLES)
    for name, value in (("Filter", 150000), ("FilterBowtie", 9)):
        xim(tmp_path / f"Calibrations/Air-Full/{name}.xim", np.full((12, 16), value))
    scan = read(tmp_path)
    np.testing.assert_allclose(scan.views(EVERY), np.log(150000 / COUNTS), atol=1e-5)
    np.testing.assert_allclose(scan.times, EVERY / 8)


def test_an_air_image_in_the_vendors_own_format(tmp_path):
    his(tmp_path / "air.his", np.full((16, 16), 536))
    scan = read(xvi(tmp_path / "xvi", RAW, ANGLES), settings=ScanSettings(tmp_path / "air.his"))
    expected = np.log(65000 / (65536 - RAW[1:, 4:-4, 4:-4]))
    np.testing.assert_allclose(scan.views(EVERY[1:]), expected, atol=1e-5)
    hnd(tmp_path / "air.hnd", np.full((12, 16), 70000), chamber=5)
    obi(tmp_path / "obi", COUNTS, ANGLES, chambers=[10] * 6)
    scan = read(tmp_path / "obi", settings=ScanSettings(tmp_path / "air.hnd"))
    np.testing.assert_allclose(scan.views(EVERY), np.log(140000 / COUNTS), atol=1e-5)


def test_elekta_after_an_anonymiser_and_with_an_inactive_view(tmp_path):
    path = xvi(tmp_path, RAW, ANGLES, inactive=[0]) / "_Frames.xml"
    path.write_text(path.read_text().replace("GantryAngle", "antryAngle").replace("UCe", "Ue"))
    scan = read(tmp_path)
    np.testing.assert_allclose(scan.geometry.angles % 360, (ANGLES[1:] + 90) % 360)
    np.testing.assert_allclose(scan.geometry.offsets[0], (-11.5, 2))
    assert scan.views(EVERY[:1])[0, 0, 0] == pytest.approx(-np.log(1 - RAW[1, 4, 4] / 65536), 1e-4)


@pytest.fixture(params=[(xvi, RAW, "*.his"), (truebeam, COUNTS, "*.xim"), (obi, COUNTS, "*.hnd")])
def views(request, tmp_path):
    """The files of a scan in `tmp_path`."""
    save, pixels, pattern = request.param
    return sorted(save(tmp_path, pixels, ANGLES).rglob(pattern))


def test_a_missing_view(tmp_path, views):
    views[3].unlink()
    with pytest.raises(DataError, match=r"view [34] is missing"):
        read(tmp_path)


def test_a_view_cut_short_anywhere(tmp_path, views):
    for length in range(views[2].stat().st_size - 1, -1, -97):
        os.truncate(views[2], length)
        with pytest.raises(DataError, match=f"{views[2].name}: is cut short"):
            read(tmp_path).views(EVERY)


def test_a_view_that_claims_to_be_huge(tmp_path, views):
    at, layout = {".his": (16, "<2H"), ".xim": (12, "<2i"), ".hnd": (120, "<2I")}[views[0].suffix]
    for side, message in ((8000, "cut short"), (60000, "claims views of")):
        content = bytearray(views[0].read_bytes())
        struct.pack_into(layout, content, at, side, side)
        views[0].write_bytes(content)
        with pytest.raises(DataError, match=message):
            read(tmp_path)


def test_a_changed_view_changes_the_fingerprint(tmp_path, views):
    before = read(tmp_path).fingerprint()
    content = bytearray(views[4].read_bytes())
    content[len(content) // 3] ^= 1
    views[4].write_bytes(content)
    assert read(tmp_path).fingerprint() != before


def test_the_xml_file_is_needed_and_never_expanded(tmp_path, views):
    assert isinstance(read(tmp_path), ProjectionScan)
    with pytest.raises(DataError, match="give the scan's folder"):
        read(views[0])
    (path,) = tmp_path.glob("*.xml")
    declared = '?><!DOCTYPE a [<!ENTITY other SYSTEM "other.txt">]>'
    path.write_text(path.read_text().replace("?>", declared))
    with pytest.raises(DataError, match="entity 'other', which is never expanded"):
        read(tmp_path)
    path.unlink()
    with pytest.raises(DataError, match=r"views(,| but no)"):
        read(tmp_path)


def test_an_elekta_view_that_is_not_listed(tmp_path):
    his(xvi(tmp_path, RAW, ANGLES) / "00007.1.his", RAW[0])
    with pytest.raises(DataError, match="lists 6 views, and the folder holds 7"):
        read(tmp_path)


def test_an_unknown_fan_is_not_taken_for_a_centred_detector(tmp_path):
    with pytest.raises(DataError, match="must be FullFan or HalfFan, not 'Half'"):
        read(obi(tmp_path, COUNTS, ANGLES, "Half"))


def test_an_impossible_code_is_damage(tmp_path):
    hnd(tmp_path / "a.hnd", COUNTS[0])
    content = bytearray((tmp_path / "a.hnd").read_bytes())
    content[1030] = 0xFF
    (tmp_path / "a.hnd").write_bytes(content)
    with pytest.raises(DataError, match="damaged"):
        Hnd(tmp_path / "a.hnd").intensities()
