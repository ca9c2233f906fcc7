"""report's page, as headless Chromium shows it."""

import io
from dataclasses import replace

import numpy as np
import pytest
import report_cases as case
from browser import Browser, find_chromium
from PIL import Image as Bitmap
from report_cases import BALL, GRID, blobs, grey, patient

from fourdct.data.check import Check, Finding
from fourdct.report.build import make_report

pytestmark = pytest.mark.skipif(not find_chromium(), reason="needs Chromium")
MARKUP = "</script><img src=x><!-- $title & \"q\" 'é'"
CORONAL_BEFORE, CORONAL_AFTER, SAGITTAL_BEFORE, SAGITTAL_AFTER, _, AXIAL_AFTER = range(6)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium = Browser(tmp_path_factory.mktemp("profile"))
    yield chromium
    chromium.close()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    before = replace(patient(artifact=True, name="before"), labels=(MARKUP, "exhale"))
    motion = case.motion()
    finding = Finding("passing", "review", (-20, 50, -78), (20, 20, 20), MARKUP, phases=(50,))
    motion = replace(motion, check=Check((finding,), (), motion.deformation.fingerprint))
    inputs = {"motion": motion, "signal": case.trace(), "tumour": [BALL]}
    path.write_bytes(make_report(patient(name=MARKUP), before=before, command="last", **inputs))
    return path


@pytest.fixture
def page(browser, path):
    browser.open(path)
    yield browser
    assert not browser.errors


def seen(page, number):
    """(row, column, RGB) of one pane, from the screen."""
    page.run("scrollTo(0, 0)")
    box = page.box("canvas", number)
    clip = {key: box[key] for key in ("x", "y", "width", "height")} | {"scale": 1}
    return np.asarray(Bitmap.open(io.BytesIO(page.screenshot(clip=clip))).convert("RGB"), float)


def ball_in(page, number):
    """Its centre across and up in mm, if the scale is the same both ways; or None."""
    pixels = seen(page, number).min(axis=2)
    if not (found := blobs(pixels > 190)):
        return None
    down, across = ((part.start + part.stop) / 2 * 120 / len(pixels) for part in found[0])
    return GRID.box[number // 2, 0] + across, GRID.box[2, 1] - down


def test_the_views_have_the_right_sides_and_shape_in_each_phase(page):
    assert page.text("figcaption") == ["Before: exhale", "After: 50%"] * 3
    assert page.text(".picture b") == [*"RLSI"] * 2 + [*"APSI"] * 2 + [*"RLAP"] * 2
    left, right, top, bottom = (page.box(".picture b", number) for number in range(4))
    assert left["x"] < right["x"] and top["y"] < bottom["y"]
    page.click("#marks")
    for frame, panes in enumerate(((CORONAL_BEFORE, SAGITTAL_AFTER), (CORONAL_AFTER,))):
        page.slide(phase=frame)
        for number in panes:
            place = case.ball_at(case.PHASES[frame])
            assert ball_in(page, number) == pytest.approx(place[[number // 2, 2]], abs=1)


def test_the_window_and_slice_sliders(page):
    page.slide(level=-250, width=400)
    assert np.median(seen(page, CORONAL_AFTER)) == pytest.approx(grey(-300, -250, 400), abs=1)
    page.click("#presets button")
    assert np.median(seen(page, CORONAL_AFTER)) == pytest.approx(grey(-300, -600, 1500), abs=1)
    page.slide(sagittal=5, level=-225)
    assert page.text(".view output") == ["y = -10.0 mm", "x = -60.0 mm", "z = -14.0 mm"]
    assert ball_in(page, SAGITTAL_AFTER) is None
    page.click("canvas", CORONAL_AFTER, across=121 / 160)
    assert page.text(".view output")[1] == "x = 50.0 mm"


def test_artifacts_and_the_tumour_are_marked(page):
    before, after = seen(page, CORONAL_BEFORE), seen(page, CORONAL_AFTER)
    mm, row = 120 / len(before), round((GRID.box[2, 1] - case.ARTIFACT_Z) / 120 * len(before))
    red = [
        (image[..., 0] - image[..., 1])[row - 1 : row + 2, -4].max() for image in (before, after)
    ]
    assert red[0] > 80 and red[1] == 0
    columns = np.flatnonzero((after[..., 2] - after[..., 0] > 60).any(axis=0))
    assert GRID.box[0, 0] + columns[[0, -1]].mean() * mm == pytest.approx(BALL[0], abs=1)


def test_the_axial_view_has_the_front_on_top_and_the_targets_contour(page):
    page.slide(phase=0)
    page.click("canvas", CORONAL_AFTER, across=121 / 160, down=54 / 120)
    pixels = seen(page, AXIAL_AFTER)
    green = np.argwhere(pixels[..., 1] - pixels[..., ::2].max(axis=2) > 40) * 120 / len(pixels)
    assert green.mean(axis=0)[::-1] + GRID.box[:2, 0] == pytest.approx(BALL[:2], abs=1.5)
    assert np.ptp(green, axis=0) == pytest.approx([2 * case.RADIUS] * 2, abs=3)


def test_a_click_on_a_finding_goes_there_and_the_difference_shows_the_change(page):
    assert page.text("#verdict strong") == ["Check: review."]
    assert page.text("#findings button")[0].endswith(MARKUP)
    page.slide(phase=0)
    page.click("#findings button")
    assert page.text(".view output") == ["y = 50.0 mm", "x = -20.0 mm", "z = -78.0 mm"]
    assert page.text("#phase-value") == ["50%"]
    page.click("#difference")
    red, _, blue = seen(page, AXIAL_AFTER).T
    assert np.median((red - blue)[: len(red) // 3]) > 150
    assert np.median((red - blue)[len(red) // 2 :]) == 0


def test_it_plays_and_a_row_of_scores_shows_its_volume(page):
    page.click("tr[data-frame]")
    assert page.text("#phase-value") == ["0%"]
    page.run("""window.names = new Promise((done) => {
        const output = document.getElementById("phase-value"), names = [];
        new MutationObserver(() => names.push(output.value) == 2 && done([...names]))
            .observe(output, {childList: true, characterData: true, subtree: true});
    }), 0""")
    page.click("#play")
    assert page.run("names") == ["50%", "0%"] and page.text("#play") == ["Pause"]


def test_the_sections_are_there_offline_and_text_stays_text(page, path):
    assert [url for url in page.requests if not url.startswith("data:")] == [path.as_uri()]
    assert page.run("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 6
    assert page.text("h1") == [MARKUP] and page.text("#scores td")[0] == MARKUP
    assert page.text("pre") == [f"made before\nmade {MARKUP}\nlast"]
    assert page.text("#tumour td")[2:6] == ["50.0, -10.0, -14.0", "0.0", "0.0", "24.0"]
    assert "4 whole breaths of 4.0 s" in page.text("#trace p")[0]
    assert "z = -90.0 to -54.0 mm at 5.50 s" in page.text("#fit li")[0]
    assert "does not explain 1 of the slabs" in page.text("#warnings")[0]
    page.slide(phase=0)
    assert page.text("figcaption")[0] == f"Before: {MARKUP}"


def test_one_volume_alone(browser, tmp_path):
    path = tmp_path / "one.html"
    path.write_bytes(make_report(patient().volume(1), tumour=[BALL]))
    browser.open(path)
    assert ball_in(browser, 0) == pytest.approx(case.ball_at(50)[[0, 2]], abs=1)
    assert browser.run("document.getElementById('play').disabled")
    assert browser.text("h2") == ["Artifact scores", "How it was made"]
