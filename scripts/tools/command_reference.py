"""Writes the command reference from --help, or checks that it is up to date."""

import difflib
import sys
from pathlib import Path

import click

from fourdct.cli.main import COMMANDS, fourdct
from fourdct.io import write_text

WIDTH = 100


def help_of(*words: str) -> str:
    """At a fixed width, whatever the terminal's."""
    settings = fourdct.context_settings
    context = click.Context(fourdct, info_name="fourdct", terminal_width=WIDTH, **settings)
    for word in words:
        command = fourdct.get_command(context, word)
        assert command is not None
        context = click.Context(command, context, word)
    return f"```text\n{context.get_help()}\n```\n"


def reference() -> str:
    parts = ["# Commands\n", "`make commands` writes this page from `--help`.\n", help_of()]
    for name in COMMANDS:
        parts += [f"## {name}\n", help_of(name)]
    return "\n".join(parts)


@click.command(help=__doc__)
@click.argument("page", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--check", is_flag=True, help="Write nothing, and exit with 1 if the page differs.")
def main(page: Path, check: bool) -> None:
    wanted = reference()
    if not check:
        write_text(wanted, page)
    elif (found := page.read_text("utf-8") if page.exists() else "") != wanted:
        old, new = found.splitlines(keepends=True), wanted.splitlines(keepends=True)
        sys.stdout.writelines(difflib.unified_diff(old, new, str(page), "--help"))
        sys.exit(f"{page} is out of date; run `make commands`")


if __name__ == "__main__":
    main()
