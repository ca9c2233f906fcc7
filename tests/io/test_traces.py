import io
import random
from contextlib import suppress

import click
import numpy as np
import pytest
from click.testing import CliRunner
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, RespiratoryWaveformStorage

from fourdct import read
from fourdct.breathing.cycles import end_inhales
from fourdct.cli.signal_options import signal_options
from fourdct.data import Signal
from fourdct.errors import DataError, OptionError
from fourdct.io.tables.moments import read_moments
from fourdct.io.traces.load import format_trace, read_trace

TIMES = np.arange(200) / 10
BREATH = np.cos(TIMES * np.pi / 2).round(3)


def table(header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]).encode()


def vxp():
    valid = np.where(np.isin(np.arange(200), [50, 51]), -1, -2 * (TIMES > 15))
    beam = 1 - ((TIMES >= 3) & (TIMES < 18))
    header = (
        "[Header]\nVersion=1.5\nData_layout=amplitude,phase,timestamp,validflag,ttlin,mark\n"
        "Total_study_time=19.9\nSamples_per_second=10\nScale_factor=10.0\n[Data]"
    )
    stamps = 5000 + np.arange(200) * 100
    marks = np.where(BREATH == 1, "Z", "")
    return table(header, -BREATH, TIMES % 6, stamps, valid, beam, marks).replace(b"\n", b"\r\n")


def waveform(kind=RespiratoryWaveformStorage):
    unit, channel, group, dataset = Dataset(), Dataset(), Dataset(), Dataset()
    unit.CodeValue = "mm"
    channel.ChannelSensitivity, channel.ChannelSensitivityCorrectionFactor = 0.002, 0.5
    channel.ChannelBaseline, channel.ChannelSensitivityUnitsSequence = 7, [unit]
    group.NumberOfWaveformChannels, group.NumberOfWaveformSamples = 1, len(TIMES)
    group.SamplingFrequency, group.MultiplexGroupTimeOffset = 10, 250
    group.WaveformBitsAllocated, group.WaveformSampleInterpretation = 16, "SS"
    group.ChannelDefinitionSequence = [channel]
    stored = np.rint(BREATH * 1000).astype("<i2")
    stored[7] = -32768
    group.add_new("WaveformPaddingValue", "OW", stored[7].tobytes())
    group.add_new("WaveformData", "OW", stored.tobytes())
    dataset.SOPClassUID, dataset.SOPInstanceUID = kind, "1.2.3"
    dataset.AcquisitionDateTime, dataset.WaveformSequence = "20240102100001.5", [group]
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    file = io.BytesIO()
    dataset.save_as(file, enforce_file_format=True)
    return file.getvalue()


def test_vxp_is_turned_over_scaled_and_loses_untracked_samples():
    signal = read_trace(vxp(), "a.vxp")
    np.testing.assert_allclose(signal.times, np.delete(TIMES, [50, 51]))
    np.testing.assert_allclose(signal.values, 10 * np.delete(BREATH, [50, 51]))
    assert (signal.units, signal.beam_on.tolist()) == ("mm", [[3, 18]])
    assert "samples left out for lost tracking: 2" in signal.source.notes
    swapped = read_trace(vxp(), "a.vxp", invert=True, invert_beam=True)
    assert (swapped.values[0], swapped.beam_on.tolist()) == (-10, [[0, 3], [18, 19.9]])
    assert "cut short" in str(read_trace(vxp()[:2000], "a.vxp").source.notes)


@pytest.mark.parametrize("start", [0, 132], ids=["whole", "no preamble"])
def test_waveform_is_calibrated_and_knows_its_time_of_day(start):
    signal = read_trace(waveform()[start:], "a.dcm")
    np.testing.assert_allclose(signal.times, np.delete(TIMES, 7))
    np.testing.assert_allclose(signal.values, np.delete(BREATH, 7) + 7)
    assert (signal.units, signal.started) == ("mm", 36001.75)


NOISE = np.random.default_rng(0).normal(0, 100, 200).round(1)
TABLES = {
    "no header": (table("", TIMES, BREATH), {}),
    "milliseconds": (table("", TIMES * 1000, BREATH), {}),
    "stated unit": (table("belt,t [min]", BREATH, TIMES / 60), {}),
    "row numbers": (table("", range(200), TIMES, BREATH), {}),
    "newest first": (table("time,belt", TIMES[::-1], BREATH[::-1]), {}),
    "Unix time": (table("timestamp,belt", 1.7e12 + TIMES * 1000, BREATH), {}),
    "stopwatch": (table("time,belt", [f"00:{t:04.1f}" for t in TIMES], BREATH), {}),
    "short names under a title": (table("Belt\nt,v", TIMES, BREATH), {}),
    "lone column": (table("", BREATH), {"rate": 10}),
    "useless times": (table("time,belt", TIMES // 1, BREATH), {"rate": 10}),
    "one column breathes": (table("time,a,b,c", TIMES, NOISE, BREATH, 50 * TIMES), {}),
    "by name": (table("time,amplitude,Belt (V)", TIMES, NOISE, BREATH), {"column": "BELT"}),
    "by number": (table("", TIMES, 2 * BREATH, -BREATH), {"column": "3", "invert": True}),
}


@pytest.mark.parametrize("layout", TABLES)
def test_table_layouts_give_the_same_trace(layout):
    content, options = TABLES[layout]
    signal = read_trace(content, "a.csv", **options)
    np.testing.assert_allclose([signal.times, signal.values], [TIMES, BREATH], atol=1e-6)
    assert signal.started is None


def test_time_of_day_runs_across_midnight():
    clock = [
        f"31 Jan 2024 11:59:{50 + t:04.1f} PM" if t < 10 else f"2024-02-01T00:00:{t - 10:04.1f}"
        for t in TIMES
    ]
    signal = read_trace(table("when,belt", clock, BREATH), "a.csv")
    np.testing.assert_allclose(signal.times, TIMES, atol=1e-6)
    assert signal.started == 86390


def test_marker_is_followed_along_its_breathing_without_faulty_rows():
    position = np.outer(BREATH, [-0.6, 0, 0.8]) + np.outer(TIMES, [0, 0.1, 0]) + 100
    stamps = TIMES * 1000
    stamps[[30, 31, 90]], position[120] = [1.0, 1.2, 9e6], 0
    signal = read_trace(table("Frame,Timestamp,x,y,z", range(200), stamps, *position.T), "m.csv")
    kept = np.delete(np.arange(200), [30, 31, 90, 120])
    np.testing.assert_allclose(signal.times, TIMES[kept])
    np.testing.assert_allclose(signal.values - signal.values[0], BREATH[kept] - 1, atol=0.05)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("", BREATH), "--signal-rate"),
        (table("time,belt", range(200), BREATH), "steps by 1"),
        (table("time (s),belt", TIMES // 1, BREATH), "180 of 200 times"),
        (table("time", TIMES), "no column of breathing"),
        (table("time (s),belt", TIMES * 1e4, BREATH), "check their unit"),
        (table("time,belt,beam", TIMES, BREATH, TIMES), "line 3: '0.1' in column 'beam'"),
        (vxp().replace(b"5100", b"5l00"), "line 9: '5l00'"),
        (vxp()[:60], r"without a \[Data\]"),
        (waveform()[:-50], "incomplete"),
        (waveform(CTImageStorage), "CT Image Storage, not a Respiratory"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_trace_is_refused_with_its_cause(content, cause):
    with pytest.raises(DataError, match=f"^bad.*{cause}"):
        read_trace(content, "bad")


def test_overrides_that_would_be_ignored_are_refused():
    with pytest.raises(OptionError, match="--signal-column"):
        read_trace(vxp(), "a.vxp", column="2")
    with pytest.raises(OptionError, match="--signal-invert-beam"):
        read_trace(waveform(), "a.dcm", invert_beam=True)


@pytest.mark.parametrize("beam_on", [[[2.0, 5.0], [7.0, 18.9]], [[-1.0, 18.8]]])
def test_a_written_trace_reads_back(beam_on):
    signal = Signal((TIMES - 1).round(1), BREATH, "mm", np.array(beam_on), started=86395.25)
    again = read_trace(format_trace(signal).encode(), "a.csv")
    np.testing.assert_allclose([again.times, again.values], [signal.times, signal.values])
    assert (again.units, again.beam_on.tolist(), again.started) == ("mm", beam_on, 86395.25)


def test_signal_options_read_the_trace_and_need_it(tmp_path):
    @click.command()
    @signal_options
    def command(signal):
        trace = signal.read()
        print(trace and (trace.times[-1].item(), trace.values[0].item(), signal.offset))

    (tmp_path / "a.txt").write_bytes(table("", BREATH))
    given = ["--signal-rate=10", "--signal-invert", "--signal-offset=0"]
    run = CliRunner().invoke
    assert run(command, [f"--signal={tmp_path}/a.txt", *given]).stdout == "(19.9, -1.0, 0.0)\n"
    assert run(command).stdout == "None\n"
    for option in given:
        result = run(command, [option])
        assert result.exit_code == 2
        assert f"{option.partition('=')[0]} needs --signal" in result.stderr


def mutations(content, count):
    rng = random.Random(0)
    pieces = [*(bytes([byte]) for byte in b',;\t"\n\r-.:#0 9e\0\xff'), b"nan", b"1e29", b"[Data]"]
    for _ in range(count):
        mutant = bytearray(content[: rng.choice([rng.randrange(300), len(content)])])
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(mutant) + 1)
            mutant[at : at + rng.choice([0, 1, 1, 8])] = rng.choice(pieces)
        yield bytes(mutant)


FUZZED = {
    "vxp": vxp()[:400],
    "waveform": waveform(),
    "marker": b'"Frame";"Timestamp";"x";"y";"z"\n0;0;1,5;2;3\n6;100;1;2,5;4\n12;200;1;2;5\n',
    "clock": b"time,belt,beam\n10:00:00.0,1.5,0\n10:00:00.1,2,1\n10:00:00.2,1,0\n",
    "bare": b"0.0 1\n0.1 2\n0.2 3\n",
    "moments": b"phase,z\n%,mm\n10,5\n20,7\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FUZZED)
def test_a_damaged_file_raises_only_data_errors(kind):
    refused = 0
    for mutant in mutations(FUZZED[kind], 250):
        with suppress(DataError):
            read_moments(mutant)
        try:
            assert np.isfinite(read_trace(mutant, "bad").values).all()
        except DataError as error:
            assert str(error).startswith("bad")
            refused += 1
    assert refused > 25


def test_real_rpm_trace(real_data):
    signal = read_trace(real_data / "traces" / "rpm.vxp", "rpm.vxp")
    assert signal.times[-1] == pytest.approx(152.9, abs=0.1)
    assert np.median(np.diff(signal.times)) == pytest.approx(1 / 25)
    np.testing.assert_allclose(signal.beam_on, [[42.108, 146.698]])
    peaks = end_inhales(signal)
    assert len(peaks) == 24
    np.testing.assert_allclose(peaks[:3], [3.2, 9.1, 15.0], atol=0.3)


def test_real_marker_traces(real_data):
    paths = sorted((real_data / "traces" / "markers").iterdir())
    assert len(paths) == 27
    for path in paths:
        signal = read_trace(path, path.name)
        assert signal.times[-1] == pytest.approx(int(path.name.split("-")[4]), abs=1), path
        assert 0.09 < np.diff(signal.times).min() <= np.diff(signal.times).max() < 0.35, path
        assert np.corrcoef(signal.values, read_trace(path, "", column="z").values)[0, 1] > 0.8


@pytest.mark.parametrize("version", ["1.4", "1.7"])
def test_rpms_dat(version):
    header = f"CRC = 1\nVERSION = {version}\n0.0,0.0\n#TRUE#\n0.3,0.7\n0\n0\n0\n0\n0"
    others, ones = [NOISE, NOISE] * (version == "1.7"), np.ones(200, int)
    columns = TIMES % 6, 500 + 100 * np.arange(200), 0 * ones, range(200), ones - (TIMES >= 3), ones
    signal = read_trace(table(header, -BREATH, *others, *columns), "a.dat")
    np.testing.assert_allclose([signal.times, signal.values], [TIMES, 10 * BREATH])
    assert signal.beam_on.tolist() == [[3, 19.9]]
    with pytest.raises(DataError, match=r"RPM \.dat file of version '9'"):
        read_trace(table(header.replace(version, "9"), BREATH), "a.dat")


def test_nuls_may_end_a_cell_but_not_lie_inside_one(tmp_path):
    path, content = (
        tmp_path / "a.txt",
        table("Name:, text" + "\0" * 300 + "\nt,belt\0", TIMES, BREATH),
    )
    for encoded in (content, table("t,belt", TIMES, BREATH).decode().encode("utf-16-le")):
        path.write_bytes(encoded)
        np.testing.assert_array_equal(read(path).values, BREATH)
    path.write_bytes(
        b"Name: Ann\0\0 Lee\n" + table("t,belt", TIMES, BREATH).replace(b"\n", b"\n\0")
    )
    np.testing.assert_array_equal(read(path).values, BREATH)
    with pytest.raises(DataError, match="not a text file"):
        read_trace(content.replace(b"0.988", b"0.\0\0008"), "a.txt")


@pytest.mark.parametrize(
    "rival",
    [
        TIMES % 4 * 90,
        np.floor(TIMES % 4),
        np.cumsum(NOISE),
        np.cos(7.5 * TIMES).round(3),
        BREATH / 5,
    ],
    ids=["phase", "flag", "random walk", "heartbeat", "a lesser axis"],
)
def test_the_column_that_looks_most_like_breathing_is_chosen_and_named(rival):
    drifting = BREATH + TIMES / 4 + NOISE / 2000
    signal = read_trace(table("", TIMES, rival, drifting, np.arange(200)), "a.csv")
    np.testing.assert_array_equal(signal.values, drifting)
    assert "column 3, of 3 that hold values; it looks most like" in signal.source.notes[-1]
