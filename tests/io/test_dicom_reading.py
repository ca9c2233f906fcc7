import copy
import shutil

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import (
    GRID,
    PHASES,
    POSITIONS,
    VOLUMES,
    Z,
    cine,
    clock,
    itk_series,
    phases,
    save,
    slice_dataset,
    timed,
    tool,
    turned,
    volume,
)
from pydicom import Dataset, dcmread, uid

from fourdct.data import Image, SliceScan
from fourdct.errors import DataError
from fourdct.io import read, read_as, read_grid
from fourdct.io.dicom.labels import parse_label


@pytest.fixture
def load(tmp_path):
    def save_and_read(slices, **options):
        save(tmp_path, slices)
        return read(tmp_path, **options)

    return save_and_read


def assert_volumes(image, count=4, phases=PHASES):
    assert image.grid == GRID
    assert image.voxels.dtype == np.int16
    np.testing.assert_array_equal(image.voxels, VOLUMES[:count])
    assert image.phases == phases


def one_series(tags_of=lambda index: {}, step=6):
    return [ds for n in range(4) for ds in volume(n, first_instance=n * step + 1, **tags_of(n))]


def other_object(sop_class, modality):
    ds = slice_dataset(VOLUMES[0, 0], 0, modality, SOPClassUID=sop_class, Modality=modality)
    del ds.PixelData
    return ds


@pytest.mark.parametrize(
    ("text", "phase"),
    [
        ("P4^P100^S300^I00008, Gated, 50.0%A", 50),
        ("T=50%,PR=44% - 54%,AR()=70 - 78", 50),
        ("T=0%,PR=96% - 5%,AR()=70 - 78", 0),
        ("TRIGGER_DELAY 10%", 10),
        ("Qr40 S3 10%", 10),
        ("Gated, 12,5%", 12.5),
        ("S300,50%", 50),
        ("Thorax 2.0,50 %", 50),
        ("Resp 2.0 - 30%", 30),
        ("20% ASIR 40%", 20),
        ("30% Index", 30),
        ("4DCT 0% - 90%", None),
        ("4DCT 0-90%", None),
        ("Zoom 150%", None),
    ],
)
def test_vendor_labels(text, phase):
    label = parse_label(text)
    assert (label and label.phase) == phase


def test_a_series_a_phase_in_nested_folders_is_grouped_and_says_how(tmp_path):
    for index, phase in enumerate(PHASES):
        save(tmp_path / "a" / str(9 - index), volume(index, f"T={phase}%,PR=96% - 5%"))
    image = read(tmp_path)
    assert_volumes(image)
    assert "24 slices in 4 volumes, by their labels, from 4 series" in image.source.notes[0]
    assert read_grid(tmp_path) == GRID


@pytest.mark.parametrize(
    "tags_of",
    [
        lambda n: {"ImageComments": f"{PHASES[n]}%", "SeriesDescription": "Resp 0 - 75 %"},
        lambda n: {"SeriesDescription": f"Gated {PHASES[n]}%"},
        lambda n: {
            "NominalPercentageOfRespiratoryPhase": PHASES[n],
            "NominalPercentageOfCardiacPhase": 80 - 20 * n,
        },
    ],
)
def test_labelled_phases_in_one_series(load, tags_of):
    assert_volumes(load(one_series(tags_of, step=0)))


@pytest.mark.parametrize(
    ("tags_of", "step"),
    [
        (lambda n: {}, 6),
        (lambda n: {"TemporalPositionIdentifier": n + 1}, 0),
        (lambda n: {"AcquisitionNumber": n}, 0),
        (lambda n: {"NominalPercentageOfCardiacPhase": 25 * n}, 0),
        (lambda n: {"AcquisitionTime": clock(100 + n)}, 0),
        (lambda n: {"series": f"Phase {n}", "SeriesNumber": n}, 0),
        (lambda n: {"series": "Thorax 70%"}, 6),
    ],
)
def test_unlabelled_repeats_are_volumes_not_one_tall_stack(load, caplog, tags_of, step):
    assert_volumes(load(one_series(tags_of, step)), phases=None)
    assert "no phase labels" in caplog.text


def test_tags_do_not_split_a_volume_whose_positions_never_repeat(load):
    slices = volume(0)
    for level, ds in enumerate(slices):
        ds.AcquisitionNumber, ds.TemporalPositionIdentifier = level // 2, level % 2 + 1
        ds.AcquisitionTime = clock(level // 2)
    assert_volumes(load(slices), 1, None)


def test_amplitude_labels_are_ordered_from_end_inhale(load):
    names = ("100% In", "60% Ex", "0% Ex", "40% In", "80% In")
    image = load(phases("RespLow 2.0 B30s {}", names)[::-1])
    assert_volumes(image, 5, None)
    assert image.labels == names


def test_a_hundred_percent_is_the_same_as_zero(load):
    image = load(phases() + volume(9, "Thorax, Gated, 100.0%"))
    assert_volumes(image)
    assert "100% left out" in image.source.notes[1]


def test_whatever_lies_among_the_phases_is_left_out_and_listed(tmp_path, load):
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "._I1").write_bytes(bytes(128) + b"DICM")
    (tmp_path / "loop").symlink_to(tmp_path)
    strays = [
        *volume(9, "Thorax, Gated, MIP 0%"),
        *volume(9, "Ave-IP(10) 0%_10%"),
        *volume(9, "t-MinIP"),
        *volume(9, "Free breathing"),
        *volume(9, "Contrast 50%")[:4],
        *volume(9, "Coronal", ImageOrientationPatient=[1, 0, 0, 0, 0, -1]),
        *[slice_dataset(VOLUMES[9, 0], 0, "Monitoring", InstanceNumber=n) for n in range(3)],
        slice_dataset(VOLUMES[9, 0], 0, "Scout", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]),
        other_object(uid.RTStructureSetStorage, "RTSTRUCT"),
        other_object(uid.SecondaryCaptureImageStorage, "CT"),
        other_object(uid.MediaStorageDirectoryStorage, ""),
    ]
    image = load(phases() + strays)
    assert_volumes(image)
    for word in ("MIP", "Ave-IP", "Free breathing", "Contrast", "scout", "Structure", "not DICOM"):
        assert word in " ".join(image.source.notes)


def test_an_average_alone_is_read(load):
    assert_volumes(load(volume(0, "Average")), 1, None)


@pytest.mark.parametrize("implicit", [True, False])
def test_files_with_no_preamble(tmp_path, implicit):
    for number, ds in enumerate(phases()):
        del ds.file_meta
        ds.save_as(tmp_path / f"1.2.{number}", implicit_vr=implicit, little_endian=True)
    assert_volumes(read(tmp_path))


@pytest.mark.parametrize("position", POSITIONS, ids=lambda position: position[2])
def test_any_patient_position_becomes_lps(tmp_path, load, position):
    image = load(turned(volume(0), *position))
    assert_volumes(image, 1, None)
    expected = sitk.DICOMOrient(itk_series(tmp_path), "LPS")
    assert image.grid.origin == pytest.approx(expected.GetOrigin())
    np.testing.assert_array_equal(image.voxels[0], sitk.GetArrayFromImage(expected))


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(
    "command", ["dcmcrle", "dcmcjpeg", "dcmcjpls", "dcmconv +td", "dcmconv +tb", "JPEG2000"]
)
def test_compressed_pixels(tmp_path, capfd, command, signed):
    big = np.tile(VOLUMES[0, :2], (1, 8, 6))
    slices = [slice_dataset(pixels, z) for pixels, z in zip(big, Z, strict=False)]
    for ds, pixels in zip(slices, big, strict=True):
        if signed:
            ds.set_pixel_data(pixels, "MONOCHROME2", 16)
            ds.RescaleIntercept = 0
    paths = save(tmp_path, slices)
    for path in paths:
        if command == "JPEG2000":
            _compress_jpeg_2000(path)
        else:
            tool(*command.split(), path, path)
    np.testing.assert_array_equal(read(tmp_path).voxels[0], big)
    paths[0].write_bytes(paths[0].read_bytes()[:-40])
    with pytest.raises(DataError, match=f"{paths[0].name}.*truncated"):
        read(tmp_path)
    assert capfd.readouterr().err == ""


def _compress_jpeg_2000(path):
    ds, writer = dcmread(path), sitk.ImageFileWriter()
    writer.SetImageIO("GDCMImageIO")
    writer.SetFileName(f"{path}.dcm")
    writer.UseCompressionOn()
    writer.SetCompressor("JPEG2000")
    writer.Execute(sitk.GetImageFromArray(ds.pixel_array))
    packed = dcmread(f"{path}.dcm")
    path.with_suffix(".dcm").unlink()
    assert packed.file_meta.TransferSyntaxUID == uid.JPEG2000Lossless
    ds.file_meta.TransferSyntaxUID = uid.JPEG2000Lossless
    ds["PixelData"], ds.BitsStored, ds.HighBit = packed["PixelData"], 16, 15
    ds.save_as(path)


def _item(**tags):
    item = Dataset()
    item.update(tags)
    return [item]


@pytest.mark.parametrize("compress", [None, "dcmcjpeg"])
def test_enhanced_multi_frame(tmp_path, compress):
    order = np.random.default_rng(0).permutation(24)
    frames = VOLUMES[:4].reshape(24, 5, 7)[order]
    ds = slice_dataset(frames, 0, SOPClassUID=uid.EnhancedCTImageStorage)
    del ds.ImagePositionPatient, ds.ImageOrientationPatient, ds.PixelSpacing, ds.RescaleIntercept
    ds.SharedFunctionalGroupsSequence = _item(
        PixelMeasuresSequence=_item(PixelSpacing=[2, 1.5]),
        PlaneOrientationSequence=_item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        PixelValueTransformationSequence=_item(RescaleIntercept=-1024, RescaleSlope=1),
    )
    ds.PerFrameFunctionalGroupsSequence = [
        _item(
            PlanePositionSequence=_item(ImagePositionPatient=[-10, 20, Z[n % 6]]),
            RespiratorySynchronizationSequence=_item(
                NominalPercentageOfRespiratoryPhase=PHASES[n // 6]
            ),
        )[0]
        for n in order
    ]
    (path,) = save(tmp_path, [ds])
    if compress:
        tool(compress, path, path)
    assert_volumes(read(path))


def test_each_slice_has_its_own_rescale(load):
    slices = volume(0)
    slices[1].RescaleIntercept = -1000
    slices[2].RescaleSlope = 0.5
    expected = VOLUMES[0].astype(np.float32)
    expected[1] += 24
    expected[2] = (expected[2] + 1024) / 2 - 1024
    np.testing.assert_array_equal(load(slices).voxels[0], expected)


def test_values_beyond_int16_are_not_wrapped(load):
    slices = volume(0)
    slices[3].set_pixel_data(np.full((5, 7), 60000, np.uint16), "MONOCHROME2", 16)
    voxels = load(slices).voxels[0]
    assert (voxels[3] == 60000 - 1024).all()
    np.testing.assert_array_equal(voxels[:3], VOLUMES[0, :3])


def test_padding_is_air_and_spare_bits_are_ignored(load):
    slices, expected = volume(0), VOLUMES[0].copy()
    stored = expected + 1024
    stored[0, 0, 0], stored[1, 0, :2], expected[0, 0, 0], expected[1, 0, :2] = (
        -2000,
        3000,
        -1000,
        -1000,
    )
    stored[2] |= 0x4000
    for ds, pixels in zip(slices, stored, strict=True):
        ds.set_pixel_data(pixels, "MONOCHROME2", 16)
    slices[1].add_new("PixelPaddingValue", "SS", 3000)
    slices[2].BitsStored, slices[2].HighBit = 12, 11
    slices[3].add_new("PixelPaddingValue", "SS", int(stored[3, 2, 2]))
    np.testing.assert_array_equal(load(slices).voxels[0], expected)


def test_rounded_positions_are_evenly_spaced(load):
    slices = [slice_dataset(VOLUMES[0, 0], round(0.625 * n, 1)) for n in range(41)]
    assert load(slices).grid.spacing[2] == 0.625


def _sorted_from_cine(slices):
    times = np.array([[10 * (z < 3) + (n + z // 3) % 4 / 2 for z in range(6)] for n in range(4)])
    for ds, seconds in zip(slices, times.flat, strict=True):
        ds.AcquisitionTime, ds.AcquisitionNumber = clock(500 + seconds), int(seconds // 10)
    return times


@pytest.mark.parametrize("make", [phases, one_series])
def test_a_sorted_scan_keeps_its_acquisition_times(load, make):
    slices = make()
    times = _sorted_from_cine(slices)
    tags = load(slices).tags
    np.testing.assert_array_equal(tags.times, times)
    np.testing.assert_array_equal(tags.acquisitions, times // 10)
    assert (tags.started, tags.thickness) == (500, 2.5)


@pytest.mark.parametrize("seconds", [lambda n: n // 6 * 20.5 + n % 6 / 10, lambda n: n % 6 * 5.5])
def test_times_of_reconstruction_or_of_the_couch_alone_are_not_kept(load, seconds):
    slices = phases()
    for n, ds in enumerate(slices):
        ds.AcquisitionTime = clock(seconds(n))
    assert load(slices).tags.times is None


def _ge(ds, position, seconds):
    ds.AcquisitionTime = "100000"
    ds.private_block(0x19, "OTHER", create=True).add_new(0x24, "DS", 7)
    ds.private_block(0x19, "GEMS_ACQU_01", create=True).add_new(0x24, "DS", 1.25 + seconds)
    ds.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian


def _ge_restarting(ds, position, seconds):
    _ge(ds, position, seconds % 10)
    ds.AcquisitionTime = clock(36000 + 10 * position)


def _over_midnight(ds, position, seconds):
    ds.AcquisitionDateTime = f"2026010{1 + position}{clock(86395 + seconds)}+0100"


def _series_a_position(ds, position, seconds):
    timed(ds, position, seconds)
    ds.SeriesInstanceUID, ds.SeriesDescription = f"1.2.9.{position}", f"Cine {position}"
    ds.InstanceNumber = ds.InstanceNumber - 15 * position


def _series_a_frame(ds, position, seconds):
    timed(ds, position, seconds)
    ds.SeriesInstanceUID = f"1.2.9.{2 * seconds:.0f}"


def _numbered_frame_by_frame(ds, position, seconds):
    timed(ds, position, seconds)
    ds.InstanceNumber = int(seconds % 10 * 200 + ds.ImagePositionPatient[2] + 40)


def assert_cine(scan, frames=(5, 4)):
    counts = np.repeat(frames[::-1], 3)
    assert scan.grid == GRID
    np.testing.assert_array_equal(scan.levels, np.repeat(range(6), counts))
    expected = np.concatenate([VOLUMES[:count, level] for level, count in enumerate(counts)])
    np.testing.assert_array_equal(scan.pixels, expected)


@pytest.mark.parametrize(
    "stamp",
    [
        timed,
        _ge,
        _ge_restarting,
        _over_midnight,
        _series_a_position,
        _series_a_frame,
        _numbered_frame_by_frame,
    ],
)
def test_cine_times(load, stamp):
    scan = load(cine((5, 4), stamp))
    assert_cine(scan)
    assert scan.times.tolist() == [10, 10.5, 11, 11.5] * 3 + [0, 0.5, 1, 1.5, 2] * 3
    assert scan.started == (86395 if stamp is _over_midnight else 36000)


@pytest.mark.parametrize("tags", [{}, {"AcquisitionTime": "1000"}, {"AcquisitionTime": "100000"}])
def test_cine_without_times_has_an_order(load, tags):
    scan = load(cine((5, 4), lambda ds, *_: ds.update(tags)))
    assert_cine(scan)
    assert scan.times is None


def _without(slices, *indices):
    return [ds for index, ds in enumerate(slices) if index not in indices]


def _changed(slices, indices, **tags):
    for index in indices:
        slices[index].update(tags)
    return slices


def _with_copy(slices, index):
    return [*slices, *_changed([copy.deepcopy(slices[index])], [0], SOPInstanceUID="1.2.5")]


def _shifted(slices, indices, by):
    for index in indices:
        slices[index].ImagePositionPatient[2] += by
    return slices


TILTED = [1, 0, 0, 0, 0.996195, 0.087156]
BAD = {
    r"phase 25% is missing the slice at z = -25 mm": lambda: _without(phases(), 8),
    r"phase 0% is missing the slice at z = -17.5 mm": lambda: _without(phases(), 5),
    r"phase 0% is missing the slices at z = -25, -22.5": lambda: _without(phases(), 2, 3),
    r"is missing the slice at z = -22.5": lambda: _without(phases(), 3, 9, 15, 21),
    r"the series is missing the slice at z = -27.5": lambda: _without(volume(0), 1),
    r"volume 2 is missing the slice at z = -30": lambda: _without(one_series(), 12),
    r"doubled slice: phase 50% .* z = -27.5": lambda: _with_copy(phases(), 13),
    r"doubled slice: volume 1": lambda: _with_copy(one_series(), 8),
    r"doubled slice: the series": lambda: _with_copy(volume(0), 1),
    r"doubled slice: phase 75%": lambda: phases() + phases()[18:],
    r"25.0%' is on another grid": lambda: _changed(phases(), range(6, 12), PixelSpacing=[2, 2]),
    r"phase 0% is on another grid": lambda: _shifted(phases(), range(6), 1.0),
    r"phase 75% is on another grid": lambda: _shifted(phases(), range(18, 24), 2.5),
    r"unevenly spaced slices: 3.5 mm": lambda: _shifted(volume(0), (4, 5), 1.0),
    r"tilted or oblique, by 5 degrees": lambda: phases(ImageOrientationPatient=TILTED) + volume(9),
    r"is not axial": lambda: volume(0, ImageOrientationPatient=[1, 0, 0, 0, 0, -1]),
    r"no valid PixelSpacing": lambda: _changed(phases(), [3], PixelSpacing=[0, 1]),
    r"2 patients": lambda: _changed(phases(), range(6), PatientID="OTHER"),
    r"two 4D CTs: .*Abdomen": lambda: phases() + phases("Abdomen {}%"),
    r"two 4D CTs: .*'CT'": lambda: phases() + cine(stamp=timed),
    r"different studies": lambda: _changed(phases(), range(12), StudyInstanceUID="1.2.4"),
    r"no one 4D CT": lambda: volume(0, "Head")[:3] + volume(0, "Thorax"),
    r"no CT slices in DICOM, only: MR": lambda: volume(0, SOPClassUID=uid.MRImageStorage),
    r"frame is missing the slice at z = -20": lambda: _without(cine(stamp=timed), 4),
    r"frame is missing the slice at z = -30": lambda: _without(cine(), 15),
    r"missing every slice at z = -20": lambda: _without(cine(stamp=timed), 1, 4, 7, 10),
    r"doubled slice: this cine frame": lambda: _with_copy(cine(stamp=timed), 4),
    r"doubled slice: this cine": lambda: _with_copy(cine(), 4),
    r"tells the repeats apart": lambda: _changed(cine(), range(24), InstanceNumber=None),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_the_place_and_the_cause(tmp_path, load, message):
    with pytest.raises(DataError, match=message) as caught:
        load(BAD[message]())
    assert str(caught.value).startswith(str(tmp_path))
    assert "PHANTOM" not in str(caught.value)


def test_a_file_cut_anywhere_is_never_skipped(tmp_path):
    last = save(tmp_path, volume(0)[:2])[-1]
    whole = last.read_bytes()
    for length in (*range(0, len(whole), 3), len(whole) - 1):
        last.write_bytes(whole[:length])
        with pytest.raises(DataError, match=f"{last.name}: .*truncated"):
            read(tmp_path)


def test_a_missing_phase_is_a_warning(load, caplog):
    assert load(phases(names=(0, 20, 60, 80))).phases == (0, 20, 60, 80)
    assert "phases seem to be missing: 40%" in caplog.text


def test_missing_slices_are_interpolated_on_request(load, caplog):
    # The phantom is linear in z, so interpolation is exact.
    assert_volumes(load(_without(phases(), 8, 9), fill_gaps=True))
    assert "z = -25, -22.5 mm" in caplog.text


def test_one_slice_is_not_taken_for_its_series(tmp_path):
    with pytest.raises(DataError, match="single DICOM slice"):
        read(save(tmp_path, volume(0))[0])


def test_the_wrong_kind_is_named(tmp_path):
    save(tmp_path, cine())
    assert isinstance(read_as(tmp_path, Image, SliceScan), SliceScan)
    with pytest.raises(DataError, match="is a cine scan; this needs an image"):
        read_as(tmp_path, Image)


@pytest.mark.parametrize(
    ("scan", "series", "index", "phases"),
    [("popi-4dct", "30", 3, tuple(range(0, 100, 10))), ("4d-lung-113", "ct_phase40", 0, (40,))],
)
def test_real_scans_match_simpleitk(real_data, scan, series, index, phases):
    image, expected = read(real_data / scan), itk_series(real_data / scan / series)
    assert image.phases == phases
    assert image.grid.origin == pytest.approx(expected.GetOrigin())
    assert image.grid.spacing == pytest.approx(expected.GetSpacing())
    np.testing.assert_array_equal(image.voxels[index], sitk.GetArrayFromImage(expected))


def test_a_wrong_slice_thickness_is_not_trusted(real_data, tmp_path):
    shutil.copytree(real_data / "popi-4dct" / "00", tmp_path / "00")
    tags = read(tmp_path).tags
    assert (tags.thickness, tags.helical) == (None, True)
