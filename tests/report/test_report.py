"""report: the still, the film, the charts and the command."""

import io
import json
import re
from dataclasses import replace
from functools import partial

import dicom_files
import numpy as np
import pytest
import report_cases as case
from PIL import Image as Bitmap
from PIL import ImageSequence
from report_cases import BALL, GRID, blobs, grey, patient

from fourdct import DataError, Grid, Image, OptionError, Signal, write
from fourdct.data import Registered, ScanLink, SliceTags, Source, SpiralFrames, Timeline
from fourdct.io.dicom.context import Context
from fourdct.report import charts, cuts
from fourdct.report.build import make_report
from fourdct.report.redact import Redactor
from fourdct.report.scene import set_scene
from fourdct.report.trace import breathing
from fourdct.report.tumour import follow


def scene_of(image, before=None, phase=None):
    return set_scene(image, before, None, phase, None)


def lines_of(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def check_picture(picture, phase, panes):
    """The ball is round, and lies where it should within the body, in mm from the body's edges."""
    pixels = np.asarray(picture.convert("RGB"), float).min(axis=2)
    bodies, balls = blobs(pixels > grey(case.SOFT_HU) / 2), blobs(pixels > 190)
    assert len(bodies) == len(balls) == 2 * panes
    for number, (body, ball) in enumerate(zip(bodies, balls, strict=True)):
        axis, place = number % 2, case.ball_at(phase)
        mm = 120 / (body[0].stop - body[0].start)
        assert (body[1].stop - body[1].start) * mm == pytest.approx((156, 111)[axis], abs=1.5)
        down, across = ((part.start + part.stop) / 2 for part in ball)
        assert (body[1].stop - across) * mm == pytest.approx(GRID.box[axis, 1] - place[axis], abs=1)
        assert (down - body[0].start) * mm == pytest.approx(GRID.box[2, 1] - place[2], abs=1)


def test_a_still_has_the_head_up_and_the_left_and_back_on_the_right():
    still = make_report(patient(), tumour=[BALL], phase="50", form="png")
    check_picture(Bitmap.open(io.BytesIO(still)), 50, panes=1)


def test_a_film_plays_both_images_each_on_its_own_grid():
    before = patient(GRID.resized((80, 40, 60)))
    film = make_report(patient(), before=before, tumour=[BALL], phase="0%", form="gif")
    frames = ImageSequence.Iterator(Bitmap.open(io.BytesIO(film)))
    for frame, phase in zip(frames, case.PHASES, strict=True):
        check_picture(frame, phase, panes=2)


def test_volumes_are_paired_by_phase_and_the_worst_comes_first():
    four = patient(phases=(0, 25, 50, 75))
    scene = scene_of(four, patient(phases=(45, 95), artifact=True))
    assert [pane.shown for pane in scene.panes] == [(1, 0, 0, 1), (0, 1, 2, 3)]
    assert scene_of(patient(), patient(artifact=True)).frame == case.ARTIFACT_PHASE
    assert [p.shown for p in scene_of(four.volume(0), patient()).panes] == [(0, 1), (0, 0)]
    with pytest.raises(DataError, match="no phases to pair"):
        scene_of(four, replace(patient(), phases=None))
    with pytest.raises(DataError, match="wholly outside"):
        scene_of(four, patient(replace(GRID, origin=(0, 0, 500))))
    with pytest.raises(OptionError, match="has only 0%, 25%"):
        scene_of(four, phase="10")


def test_the_score_chart_has_the_artifact_at_its_phase_and_table_position():
    figure = charts.score_chart(scene_of(patient(), patient(artifact=True)), str)
    mesh = figure.axes[0].collections[0]
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    middle = mesh.get_coordinates()[row : row + 2, column : column + 2].mean(axis=(0, 1))
    assert middle.tolist() == [case.ARTIFACT_PHASE, case.ARTIFACT_Z]
    assert [case.ARTIFACT_PHASE, case.ARTIFACT_Z] in figure.axes[0].lines[0].get_xydata().tolist()
    assert case.ARTIFACT_Z not in figure.axes[1].lines[0].get_ydata()


def test_the_residual_chart_for_slabs_spirals_and_registrations():
    motion = case.motion()
    figure = charts.residual_chart(motion)
    medians, edges, _ = figure.axes[0].patches[0].get_data()
    assert (medians.tolist(), edges.tolist()) == ([10, 14], [-92, -52, 28])
    assert lines_of(figure)["Not explained"].tolist() == [[-72, 77]]

    first = np.minimum(np.arange(30), 21)
    seen = np.column_stack([first, first + 3])
    spiral = Timeline(np.array([[0, 30, 0, 24]]), case.TIMES, seen=seen)
    figure = charts.residual_chart(replace(motion, acquisition=SpiralFrames(spiral)))
    assert lines_of(figure)["Not explained"].tolist() == [[GRID.centres(2)[4], 77]]

    columns = np.array([[0, 1], [-8, 4], [90, 80], [20, 60], [1, 1]])
    found = Registered(
        motion.timeline, motion.scan, GRID, GRID.box, *columns, np.array([False, True])
    )
    figure = charts.residual_chart(replace(motion, acquisition=found))
    assert lines_of(figure)["Failed"].tolist() == [[4, 60]]


def test_the_trace_is_put_on_the_scans_clock_and_binned(caplog):
    found = breathing(case.trace(delay=100), -100, [patient()], case.motion(), None)
    assert found.peaks == pytest.approx([4, 8, 12, 16, 20], abs=0.05)
    assert found.unexplained.tolist() == [case.TIMES[5]] and not caplog.records
    samples = np.searchsorted(found.signal.times, [4.1, 4.9, 5.1, 6.9, 7.1])
    assert found.bins[samples].tolist() == [0, 0, 1, 1, 0]
    breathing(case.trace(delay=2), None, [patient()], case.motion(), None)
    assert "disagree with the trace" in caplog.text
    with pytest.raises(DataError, match="does not cover the scan"):
        breathing(case.trace(delay=100), None, [patient()], case.motion(), None)
    with pytest.raises(OptionError, match="needs a clock"):
        breathing(case.trace(), 1, [patient()], None, None)


def test_a_trace_with_a_time_of_day_needs_the_scans():
    signal, motion = case.trace(delay=5, started=995), case.motion(ScanLink("elsewhere"))
    scan = replace(patient(), tags=SliceTags(started=1000))
    assert breathing(signal, None, [patient()], motion, scan).peaks[0] == pytest.approx(4, abs=0.05)
    with pytest.raises(OptionError, match="time of day"):
        breathing(signal, None, [patient()], motion, None)


def test_the_tumour_is_marked_only_where_its_place_is_known(caplog):
    image = patient(phases=(0, 25, 50))
    paths = follow([BALL], case.motion(), image)
    assert paths.marks(image, 2) == pytest.approx(case.ball_at(50)[None], abs=0.01)
    assert not len(paths.marks(image, 1))
    shift = lines_of(charts.path_chart(paths, str))["z (superior)"][:, 1]
    assert shift == pytest.approx(-12 * np.cos(np.arange(10) * np.pi / 5), abs=0.01)
    about_isocentre = patient(replace(GRID, origin=(-79, -58, -58)))
    assert not len(follow([BALL], case.motion(), about_isocentre).marks(about_isocentre, 0))
    assert "not marked" in caplog.text


def test_cuts_keep_within_the_limit_and_crowd_about_the_tumour(monkeypatch):
    monkeypatch.setattr(cuts, "MOST_BYTES", 60_000)
    grid = Grid((120, 120, 12), (1, 1, 3), (0, 0, 0))
    noise = np.random.default_rng(0).integers(-1000, 300, (2, *grid.shape), np.int16)
    views = cuts.pack_views(set_scene(Image(noise, grid), None, np.array([31, 77, 9]), None, None))
    assert 50_000 < sum(len(cut) for view in views for cut in view["panes"][0]["cuts"]) <= 60_000
    for view, centre in zip(views[:2], (77, 31), strict=True):
        gaps, first = np.diff(view["places"]), view["first"]
        assert view["places"][first] == centre and gaps[first] < gaps.max() <= 16
        assert (view["panes"][0]["columns"], view["panes"][0]["rows"]) == (60, 12)


@pytest.mark.parametrize(
    ("voxels", "units", "window"),
    [
        (np.zeros((1, 1, 1, 1)), "HU", [0.5, 1]),
        (np.arange(24).reshape(1, 2, 3, 4) / 1000, "1/mm", [-225, 1550]),
        (np.arange(24).reshape(2, 4, 3, 1), "mm", [11.5, 23]),
    ],
)
def test_any_image_gets_a_page(voxels, units, window):
    grid = Grid(voxels.shape[:0:-1], (1, 1, 1), (0, 0, 0))
    page = make_report(Image(voxels.astype(np.float32), grid, units=units)).decode()
    assert json.loads(re.search('json">(.*?)</script>', page)[1])["window"] == window


def test_a_trace_without_breaths_is_still_drawn(caplog):
    flat = breathing(Signal(np.arange(9.0), np.ones(9)), None, [patient()], None, None)
    assert "no whole breath" in caplog.text
    assert len(charts.trace_chart(flat, str).axes) == 1


def test_the_patients_name_is_hidden_in_other_text():
    def said(text, name, number):
        source = Source(dicom=Context({"PatientName": name, "PatientID": number}))
        return Redactor([source], name_patient=False)(text).replace("[patient]", "#")

    assert said("/ct/müller_JO/mrn0042 jobs", "MÜLLER^Jo", "0042") == "/ct/#_#/mrn# jobs"
    assert said("LiWei/ list --bins 10", "Li^Wei", "10") == "#/ list --bins 10"
    assert said("fourdct a\n\udcff", "fourdct^research", "fourdct") == r"fourdct a\n\udcff"


def test_the_command_names_the_patient_only_if_asked(fourdct, tmp_path):
    folder = tmp_path / "Quixote_ID4711"
    dicom_files.save(folder, dicom_files.phases("Quixote {}%", PatientName="QUIXOTE^<i>Don"))
    page = fourdct("report", folder).stdout.decode()
    assert not re.search("(?i)quixote|ID4711", page) and "[patient]_[patient]" in page
    page = fourdct("report", folder, "--patient-name").stdout.decode()
    assert "Patient: QUIXOTE &lt;i&gt;Don (ID ID4711)" in page


def test_the_command_writes_by_ending_and_refuses_bad_use(fourdct, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(replace(patient(), labels=("$\\bad$", "漢")), "image.npz")
    write(case.motion(), "motion.npz")
    write(case.trace(), "trace.csv")
    write(Image(np.int16(patient(phases=(25,)).voxels > 0), GRID), "mask.npz")
    run = partial(fourdct, "report")
    run("image.npz", "--motion=motion.npz", "--signal=trace.csv", "--mask=mask.npz", "-o", "a.PNG")
    still = Bitmap.open("a.PNG")
    assert still.format == "PNG" and still.height > still.width
    for code, message, *options in (
        (2, ".html, .png or .gif", "-o", "a.pdf"),
        (2, "not both", "--point=0,0,0", "--mask=mask.npz"),
        (2, "give one point", "--point=0,0,0", "--point=1,1,1"),
        (2, "LEVEL,WIDTH", "--window=40,0"),
        (2, "standard input", "--before=-", "--motion=-"),
        (1, "lies outside", "--point=0,0,900"),
        (1, "this needs", "--before=motion.npz"),
        (1, "also an input", "--before=a.PNG", "-o", "a.PNG"),
    ):
        assert message in run("image.npz", "-o", "b.html", *options, code=code).stderr
    assert not (tmp_path / "b.html").exists()
