"""batch.mk and `fourdct batch`, with a stand-in for the fourdct command."""

import csv
import json
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from planning_cases import MIDDLE, ball_contours, save_structure_set

from fourdct import Grid, Image, write
from fourdct.batch.summary import row_for

SCRIPTS = Path(__file__).parents[2] / "scripts"
ODD = "=a b'\"$(touch x) `y` <i>%:#é\n"
STAND_IN = r"""#!/usr/bin/env bash
command=$1 input=$2 arguments="$*"
until [[ $1 == -o ]]; do shift; done
echo "$command $2" >>calls
[[ -e $input && $arguments == *"--threads 3" ]] || exit 9
if [[ $command == fit-motion-model && -e $input/bad ]]; then
    printf 'a note\nError: a slice is missing\n' >&2; exit 1
fi
[[ $command == mc-recon && -e kill ]] && rm kill && kill -KILL 0
case $command:$2 in
    info:*/scan.json) cat "$input/scan.json" >"$2" ;;
    info:*) cat motion.json >"$2" ;;
    artifact-score:*) cat scores.json >"$2" ;;
    mc-recon:*) rm -rf "$2"; mkdir "$2"; cp breath.json "$2/.." ;;
    itv:*) mkdir "$2"; printf %s "$arguments" >"$2/../asked"; cp target.csv "$2/.." ;;
    *) printf %s "$arguments" >"$2"; [[ ! -e $input/odd ]] || echo 'warning: a <b>cough' >&2 ;;
esac
"""

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="needs make")


@pytest.fixture(scope="module")
def answers(fourdct, tmp_path_factory):
    """What the real commands print, for the stand-in to copy."""
    folder = tmp_path_factory.mktemp("answers")
    voxels = np.random.default_rng(0).normal(0, 20, (1, 12, 16, 16)).astype(np.float32)
    write(Image(voxels, Grid((16, 16, 12), (8, 8, 3), (0, 0, 0))), image := folder / "a.npz")
    fixtures = Path(__file__).parents[1] / "fixtures"
    fourdct("artifact-score", image, "-o", folder / "scores.json")
    for name, given in {
        "sorted": image,
        "cine": "slices-v1.npz",
        "motion": "motion-v1.npz",
    }.items():
        fourdct("info", fixtures / given, "--json", "-o", folder / f"{name}.json")
    breath = {"tidal_volume_ml": 480, "whole_lungs": True, "diaphragm_mm": 11.5}
    (folder / "breath.json").write_text(json.dumps(breath))
    header = "structure,itv_ml,amplitude_x,amplitude_y,amplitude_z"
    (folder / "target.csv").write_text(f"{header}\nGTVn,9,0,1,1\nGTVp,4.5,0,3,4\n")
    (folder / "fourdct").write_text(STAND_IN)
    return folder


@pytest.fixture
def clinic(answers, tmp_path):
    return shutil.copytree(answers, tmp_path / "a clinic")


def admit(clinic, name, *marks, kind="sorted"):
    folder = clinic / "it's $in" / name
    folder.mkdir(parents=True)
    shutil.copy(clinic / f"{kind}.json", folder / "scan.json")
    for mark in marks:
        (folder / mark).touch()
    return folder


def make(clinic, *arguments, **environment):
    """Gives the run, and the calls that it made."""
    (clinic / "calls").write_text("")
    command = ["make", "-f", SCRIPTS / "batch.mk", "-j2", "-k", "PATIENTS=it's $in", "THREADS=3"]
    command += [f"PYTHON={sys.executable}", "FOURDCT=bash ./fourdct", *arguments]
    environment = {k: v for k, v in os.environ.items() if "MAKE" not in k} | environment
    done = subprocess.run(
        command, cwd=clinic, env=environment, capture_output=True, start_new_session=True
    )
    return done, (clinic / "calls").read_text().splitlines()


def summary(clinic):
    with (clinic / "results/summary.csv").open(newline="", encoding="utf-8") as file:
        return {row["patient"]: row for row in csv.DictReader(file)}


def test_odd_names_a_bad_patient_and_a_changed_scan(clinic):
    odd, bad = admit(clinic, ODD, "odd"), admit(clinic, "bad", "bad")
    rois = dict.fromkeys(("Lung", "GTVp", "gtv $(touch x)"), ball_contours(MIDDLE, 4))
    save_structure_set(admit(clinic, "cine", kind="cine") / "RS", rois)
    assert make(clinic)[0].returncode == 2
    rows = summary(clinic)
    statuses = {name: row["status"] for name, row in rows.items()}
    assert statuses == {f"'{ODD}": "check", "bad": "failed", "cine": "done"}
    assert rows["bad"]["messages"] == "motion.npz: a slice is missing"
    explained = json.loads((clinic / "motion.json").read_text())["explained"]
    assert float(rows["cine"]["explained"]) == pytest.approx(explained, abs=1e-3)
    assert (rows["cine"]["artifacts_before"], rows["cine"]["artifacts_after"]) == ("", "0")
    first, second = (clinic / "results" / rows[name]["report"] for name in (f"'{ODD}", "cine"))
    assert f"--before {odd}/ " in first.read_text() and "--before" not in second.read_text()
    added = "tidal_volume_ml", "diaphragm_mm", "target", "target_amplitude_mm", "itv_ml"
    assert [rows["cine"][column] for column in added] == ["480", "11.5", "GTVp", "5.0", "4.5"]
    assert rows[f"'{ODD}"]["target"] == ""
    assert "/RS --roi=GTVp --roi=gtv $(touch x) --ct" in (clinic / "results/cine/asked").read_text()
    assert not (clinic / "x").exists()

    parser, texts, links = HTMLParser(), [], []
    parser.handle_data = texts.append
    parser.handle_starttag = lambda tag, given: links.extend(v for k, v in given if k == "href")
    parser.feed((clinic / "results/index.html").read_text())
    assert {ODD, "a <b>cough"} <= set(texts)
    assert len(links) == 3 and all((clinic / "results" / link).exists() for link in links)

    # The earlier results of a scan that has since gone bad must not pass for its own.
    (bad / "bad").rename(odd / "bad")
    _, calls = make(clinic)
    assert not any("results/cine" in call for call in calls)
    statuses = {name: row["status"] for name, row in summary(clinic).items()}
    assert statuses == {f"'{ODD}": "failed", "bad": "done", "cine": "done"}


def test_it_resumes_after_a_kill(clinic):
    admit(clinic, "p1")
    (clinic / "kill").touch()
    assert make(clinic)[0].returncode == -9
    assert row_for(clinic / "results/p1")["status"] == "unfinished"
    done, calls = make(clinic)
    assert done.returncode == 0, done.stderr
    assert [call.split()[0] for call in calls] == ["mc-recon", "artifact-score", "report"]


def test_a_task_of_an_array_does_its_own_patient(clinic):
    for name in ("added", "p1", "p2"):
        admit(clinic, name, "my trace")
    done, _ = make(clinic, "task", "TRACE=my trace", SLURM_ARRAY_TASK_ID="2", SUBMITTED="p1 p2")
    assert done.returncode == 0, done.stderr
    assert os.listdir(clinic / "results") == ["p2"]
    assert "/p2/my trace " in (clinic / "results/p2/motion.npz").read_text()
    # The job that sums up inherits the list, but is no task of the array.
    make(clinic, "summary", "TRACE=my trace", SUBMITTED="p1 p2")
    assert "p2,done" in (clinic / "results/summary.csv").read_text()


def test_the_command_hands_a_users_words_to_slurm_as_they_are(clinic, fourdct_process):
    admit(clinic, "p1")
    (sbatch := clinic / "bin/sbatch").parent.mkdir()
    sbatch.write_text('#!/bin/sh\nprintf "%s\\n" "$@" "$FIT_OPTIONS" "$ROI" >>asked; echo 7\n')
    sbatch.chmod(0o755)
    odd = "$(shell touch x) `touch x`; #"
    options = "--sbatch-options", f"--comment '{odd}'", "--fit-options", f"'{odd}'", "--roi", odd
    paths = {"PATH": f"{sbatch.parent}:{os.environ['PATH']}"}
    start = "batch", "it's $in", "-o", "my results", "--slurm"
    fourdct_process(*start, *options, cwd=clinic, env=os.environ | paths)
    asked = (clinic / "my results/asked").read_text().splitlines()
    assert (asked.count(odd), asked.count(f"'{odd}'")) == (4, 2)
    assert {"--array=1-1", "--dependency=afterany:7"} <= set(asked)
    assert not list(clinic.rglob("x"))


@pytest.mark.parametrize(
    ("setting", "cause"),
    [("RESULTS=a b", "plain name"), ("RESULTS=.", "inside"), ("PATIENTS=no", "no such folder")],
)
def test_folders_that_cannot_work_are_refused(clinic, setting, cause):
    admit(clinic, "p1")
    done, calls = make(clinic, setting)
    assert (done.returncode, calls) == (2, []) and cause in done.stderr.decode()
