"""What the shell is offered on Tab."""

import pytest
from click.shell_completion import ShellComplete

from fourdct.cli.main import COMMANDS, fourdct


def offered(line):
    *words, partial = line.split(" ")
    items = ShellComplete(fourdct, {}, "fourdct", "").get_completions(words, partial)
    return [item.value if item.type == "plain" else f"<{item.type}>" for item in items]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_completes_its_files(command):
    assert offered(f"{command} -o ") == ["<file>"]
    assert command == "simulate" or offered(f"{command} 4d") == ["<file>"]


def test_other_words():
    assert offered("mc") == ["mc-recon"]
    assert offered("mc-recon m.npz --sta") == ["--state"]
    assert offered("mc-recon m.npz --state mid") == ["mid-position"]
    assert offered("recon-fdk cbct --air ") == offered("track m.npz --points ") == ["<file>"]
    assert offered("convert a --volume ") == offered("convert a --threads ") == []
