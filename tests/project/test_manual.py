"""Every example in the manual and in --help works, and every link leads somewhere."""

import re
import signal
from pathlib import Path

import pytest
import quick
from kill_mid_write import exit_code_of
from manual import PAGES, ROOT, Clinic, blocks, examples, is_batch, stages

from fourdct.cli.main import COMMANDS

HELP = dict(zip(("fourdct", *COMMANDS), examples(ROOT / "docs/commands.md"), strict=True))


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    with quick.as_defaults():
        yield Clinic(tmp_path_factory.mktemp("clinic"))


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("command", HELP)
def test_the_examples_in_help(clinic, command):
    assert any(f"{command} " in line for line in HELP[command])
    clinic.run_block(HELP[command])


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.stem != "commands"], ids=lambda page: page.stem
)
def test_a_page(clinic, page):
    for lines in examples(page):
        clinic.run_block(lines)
    for code in blocks(page, "python"):
        clinic.lay_out(re.findall(r'"(.+?)"', re.sub(r".*write\(.*", "", code)))
        exec(code, {})
    prose = re.sub(r"`[^`\n]*`", "", page.read_text())
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / (target or page.name)
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def one_of_each_output(lines):
    """Keeps one line, the last, of those that share a command and the ending of its output."""
    found = {}
    for line in (line for line in lines if " -o " in line and " | " not in line):
        if is_batch(line):
            continue
        (words,) = stages(line)
        found[words[1], Path(words[words.index("-o") + 1]).suffix] = line
    return list(found.values())


WRITERS = one_of_each_output(
    [
        *(line for command in COMMANDS for line in reversed(HELP[command])),
        "fourdct fit-motion-model ungated/ -o m.npz",
        "fourdct register-2d3d fluoro/ --reference hold/ -o m.npz",
        "fourdct bin-reference raw/ --signal rpm.vxp -o bins.npz",
        "fourdct info 4dct/ -o facts.txt",
    ]
)


@pytest.mark.parametrize("line", [*WRITERS, "fourdct convert truebeam/ -o cbct/"])
def test_a_kill_in_the_middle_of_writing_leaves_no_output(clinic, line):
    (words,) = stages(line)
    clinic.run_block([line])  # So that the kernels are compiled, and only the output is written.
    clinic.lay_out(words)
    target = Path(words[words.index("-o") + 1])
    if target.exists():
        target.rename("whole")
    assert exit_code_of([*words, "--threads", "1"]) == -signal.SIGKILL
    assert not target.exists()
    assert list(Path().glob(".fourdct-*.tmp")), "it was killed before it began to write"
