"""fourdct info"""

import json

import click

from fourdct.cli.common import output_option, standard
from fourdct.cli.signal_options import TraceOptions, trace_options


@click.command("info")
@click.argument("source", metavar="INPUT")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@output_option("text")
@trace_options
@standard
def command(source: str, as_json: bool, output: str | None, trace: TraceOptions) -> None:
    """Say what a file or folder holds.

    Prints its kind, grid and history, how its DICOM files were grouped, and what was left out.
    All of it is read, so this also checks it. INPUT may be - for standard input.

    \b
    Example:
      fourdct info 4dct/
    """
    from fourdct.io import check_target, read, write_text
    from fourdct.summary import format_summary, summarise

    check_target(output, [source], str)
    facts = summarise(read(source, **vars(trace)))
    write_text(json.dumps(facts, indent=2) + "\n" if as_json else format_summary(facts), output)
